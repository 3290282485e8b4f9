import h5py
import numpy as np
import pytest

from fem_isp.io.recordings.read import read
from fem_isp.runtime.errors import InputError

TRACES = np.random.default_rng(0).normal(size=(12, 30, 2, 3))
NAME = "binary_time_series_data"


@pytest.fixture
def scan(tmp_path):
    """A line array along x that looks along y."""
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file[NAME] = TRACES
        file["meta_data/ad_sampling_rate"] = 4e7
        file["meta_data/speed_of_sound"] = "None"
        for index in range(12):
            detector = file.create_group(f"meta_data_device/detectors/detection_element_{index}")
            detector["detector_position"] = [index * 1e-3, 0, 0]
            detector["detector_orientation"] = [0, 1, 0]
    return tmp_path / "scan.h5"


def test_detectors_sort_by_number_and_their_orientation_gives_the_plane(scan):
    recording = read(scan)
    np.testing.assert_allclose(recording.sensors[:, 0], np.arange(12) * 1e-3)
    assert (recording.axis_names, recording.sound_speed, recording.normals) == (("x", "y"), None, None)


def test_wavelength_and_frame(scan):
    first = read(scan)
    np.testing.assert_array_equal(first.pressure, TRACES[..., 0, 0])
    assert "`wavelength`" in first.notes[0] and "`frame`" in first.notes[1]
    np.testing.assert_array_equal(read(scan, wavelength=1, frame=2).pressure, TRACES[..., 1, 2])
    with pytest.raises(InputError, match="`frame=3` is out of range"):
        read(scan, frame=3)


def test_a_missing_rate_can_be_given(scan):
    with h5py.File(scan, "a") as file:
        del file["meta_data/ad_sampling_rate"]
    with pytest.raises(InputError, match="`sampling_rate`"):
        read(scan)
    assert read(scan, sampling_rate=1e6).t[1] == 1e-6


@pytest.mark.parametrize(
    ("kind", "cause"),
    [("link", "link"), ("storage", "other files"), ("virtual", "other files"), ("huge", "limit")],
)
def test_other_files_and_huge_arrays_are_not_loaded(scan, tmp_path, kind, cause):
    other = str(tmp_path / "other.h5")
    with h5py.File(other, "w") as file:
        file["data"] = TRACES
    with h5py.File(scan, "a") as file:
        del file[NAME]
        if kind == "link":
            file[NAME] = h5py.ExternalLink(other, "data")
        elif kind == "storage":
            file.create_dataset(NAME, (12, 30), "f8", external=[(other, 0, 2880)])
        elif kind == "virtual":
            layout = h5py.VirtualLayout(TRACES.shape, "f8")
            layout[...] = h5py.VirtualSource(other, "data", TRACES.shape)
            file.create_virtual_dataset(NAME, layout)
        else:
            file.create_dataset(NAME, (12, 10**10), "f8", chunks=(1, 100))
    with pytest.raises(InputError, match=cause):
        read(scan)


def test_the_mouse_is_the_same_in_both_formats(reference_data):
    ipasc, npz = read(reference_data / "ipasc/mouse.hdf5"), read(reference_data / "measured/mouse.npz")
    for name in ("sensors", "t", "pressure", "sound_speed", "raw_counts"):
        np.testing.assert_allclose(getattr(ipasc, name), getattr(npz, name), rtol=1e-12)
    np.testing.assert_allclose(ipasc.field_of_view, [[-0.0125, 0.0125]] * 2)


def test_a_line_array_takes_its_plane_from_the_field_of_view(reference_data):
    recording = read(reference_data / "ipasc/simpa_line_array.hdf5")
    assert (recording.pressure.shape, recording.axis_names) == ((128, 2058), ("x", "z"))
    np.testing.assert_allclose(recording.field_of_view, [[-0.0192, 0.0192], [0, 0.025]])


def test_a_file_without_its_last_axis(reference_data):
    path = reference_data / "ipasc/pacfish_sample.hdf5"
    recording = read(path, wavelength=1)
    with h5py.File(path) as file:
        np.testing.assert_allclose(
            recording.pressure, file[NAME][:, :, 1] / file["meta_data/overall_gain"][()]
        )
    assert (recording.dimension, recording.sound_speed) == (3, 1540)
