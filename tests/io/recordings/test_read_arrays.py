"""Recordings as named arrays, saved as people save them."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saving import (
    CLEAN,
    NORMALS,
    PRESSURE,
    SENSORS,
    T,
    assert_clean,
    notes_of,
    save_hdf5,
    save_npz,
    save_v4,
    save_v6,
    save_v7,
    save_v73,
)

from fem_isp.io.recordings.read import read
from fem_isp.runtime.errors import InputError


@pytest.mark.parametrize("save", [save_npz, save_v6, save_v7, save_v73])
@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        (CLEAN, {}),
        ({"Sensors": SENSORS.T, "T": T[:, None], "PRESSURE": PRESSURE.T}, {}),
        (CLEAN | {"sensors": np.insert(SENSORS, 2, 0.3, axis=1), "pressure": PRESSURE[..., None]}, {}),
        ({"sensor_data": PRESSURE, "dt": 1e-6, "T": 2e-5}, {"sensors": SENSORS.T}),
        ({"sensor_data": PRESSURE, "Fs": 1e6, "x": SENSORS[:, 0], "y": SENSORS[:, 1]}, {}),
        ({"rf": PRESSURE, "positions": SENSORS}, {"variable": "rf", "sampling_rate": 1e6}),
        (CLEAN | {"sensors": SENSORS * 1e3, "t": T * 1e6}, {"length_unit": "mm", "time_unit": "µs"}),
        (CLEAN | {"sensors": SENSORS * 1e3, "length_unit": "mm"}, {}),
    ],
)
def test_the_way_of_saving_does_not_matter(load, save, arrays, options):
    assert_clean(load(arrays, save, **options))


@pytest.mark.parametrize("save", [save_v6, save_v7, save_v73])
def test_k_wave_structs(load, save):
    workspace = {"sensor_data": {"p": PRESSURE, "p_max": PRESSURE[:, 0]}, "sensor": {"mask": SENSORS.T}}
    recording = load(workspace | {"t_array": T, "medium": {"sound_speed": 1500}, "title": "a scan"}, save)
    assert_clean(recording)
    assert recording.sound_speed == 1500


def test_positions_in_a_file_of_their_own(tmp_path):
    np.save(tmp_path / "traces.npy", PRESSURE.T)
    np.save(tmp_path / "a.npy", np.hstack([SENSORS, NORMALS]))
    save_npz(tmp_path / "b.npz", {"sensors": SENSORS, "normals": NORMALS})
    save_v7(tmp_path / "c.mat", {"xy": np.hstack([SENSORS, NORMALS]).T})
    for name in ("a.npy", "b.npz", "c.mat"):
        recording = read(tmp_path / "traces.npy", sensors=tmp_path / name, sampling_rate=1e6)
        assert_clean(recording)
        np.testing.assert_allclose(recording.normals, NORMALS)


def test_counts_are_recognised_in_any_type(load):
    counts = np.rint(100 * PRESSURE + 2048)
    assert load(CLEAN | {"pressure": counts.astype(">u2")}).raw_counts
    assert load(CLEAN | {"pressure": counts}, save_v7).raw_counts
    assert not load(CLEAN).raw_counts


def test_a_square_array_needs_its_layout(load):
    square = CLEAN | {"t": T[:8], "pressure": PRESSURE[:, :8].T, "normal_derivative": 2 * PRESSURE[:, :8].T}
    with pytest.raises(InputError, match=r"square.*`layout="):
        load(square)
    recording = load(square, layout="time-first")
    np.testing.assert_array_equal(recording.pressure, PRESSURE[:, :8])
    np.testing.assert_array_equal(recording.normal_derivative, 2 * PRESSURE[:, :8])


def test_two_sensors_on_a_line(load):
    recording = load({"sensors": [-1, 1], "normals": [-1, 1], "t": T, "pressure": PRESSURE[:2]}, save_v7)
    assert recording.sensors.tolist() == recording.normals.tolist() == [[-1], [1]]


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        ({"rf": PRESSURE}, {"variable": "r"}, "named r,.*`variable`.*rf"),
        ({"pressure": PRESSURE, "t": T}, {}, "`sensors`"),
        ({"pressure": PRESSURE, "sensors": SENSORS}, {}, "`sampling_rate`"),
        (CLEAN | {"sensors": SENSORS[:7]}, {}, r"\(8, 20\), but there are 7"),
        (CLEAN | {"sensors": np.eye(8)}, {}, "binary mask"),
        (CLEAN | {"t": T[::-1]}, {}, "must increase"),
        (CLEAN | {"t": T[:-1]}, {}, "19 times"),
        (CLEAN | {"pressure": PRESSURE + 1j}, {}, "real numbers"),
        (CLEAN | {"pressure": np.ones((9, 20, 3))}, {}, "does not fit 8 sensors"),
        (CLEAN | {"sensors": 1e3 * SENSORS, "sound_speed": 1500}, {}, "`length_unit`"),
        (CLEAN | {"sensors": 1e3 * SENSORS, "t": 1e6 * T}, {"length_unit": "mm"}, "`time_unit`"),
        (CLEAN, {"layout": "time-first"}, "check `layout`"),
        (CLEAN, {"frame": 1}, "`frame=1` is out of range"),
        (CLEAN, {"length_unit": "furlong"}, "`length_unit` must be"),
        (CLEAN, {"sampling_rate": 0}, "`sampling_rate` must be"),
    ],
)
@pytest.mark.parametrize("save", [save_npz, save_v7])
def test_a_fault_is_named(load, save, arrays, options, cause):
    with pytest.raises(InputError, match=cause):
        load(arrays, save, **options)


def test_reading_npz_imports_nothing_slow(tmp_path):
    save_npz(tmp_path / "scan.npz", CLEAN)
    script = (
        "import sys, fem_isp.io.recordings.read as r;"
        "r.read(sys.argv[1]);"
        "print({'scipy', 'h5py', 'dolfinx', 'ufl'} & sys.modules.keys())"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script, tmp_path / "scan.npz"], text=True) == "set()\n"
    )


@pytest.mark.parametrize("save", [save_npz, save_v4, save_v7, save_v73, save_hdf5])
def test_the_only_plausible_array_is_the_traces(load, save):
    beside = {
        "xy": SENSORS,
        "c0": 1500 * np.ones((9, 9)),
        "window": np.ones(20),
        "title": "a scan",
        "Fs": 1e6,
    }
    recording = load({"rf": PRESSURE} | beside, save, ring=0.01, layout="sensors-first")
    assert_clean(recording)
    assert "taken from rf" in notes_of(recording)


def test_one_refusal_lists_all_that_is_missing(load):
    with pytest.raises(
        InputError, match=r"`variable`, from a, b\).*`sensors`, `ring` or `line`.*`sampling_rate`"
    ):
        load({"a": PRESSURE, "b": PRESSURE, "c": 3})


@pytest.mark.parametrize("save", [save_v6, save_v7, save_v73, save_hdf5])
@pytest.mark.parametrize("path", ["study.day2.scan.rf", "/study/day2/scan/rf", "day2/scan/rf"])
def test_nested_traces_take_the_nearest_metadata_and_none_of_another_scan(load, save, path):
    other = {"rf": -PRESSURE, "t": 2 * T, "t0": 1e-6, "c0": 1400}
    study = {"day1": {"scan": other}, "day2": {"scan": {"rf": PRESSURE}, "fs": 1e6}, "fs": 5e6}
    recording = load({"study": study, "probe": {"sensors": SENSORS}}, save, variable=path)
    assert_clean(recording)
    assert recording.sound_speed is None


def test_a_name_as_typed_comes_first(load):
    arrays = {"t": T, "T": 2 * T, "sensors": SENSORS, "s": {"p_1": PRESSURE, "P1": -PRESSURE}}
    assert_clean(load(arrays, save_v7, variable="s/p_1"))
    assert_array_equal(load(arrays, save_v7, variable="P1").pressure, -PRESSURE)


def test_attributes_of_the_traces_and_their_groups_count_but_not_another_arrays(load):
    arrays = {"g/pressure": PRESSURE, "g/pressure@fs": "1000000.0", "@fs": 7, "@positions": SENSORS}
    recording = load(arrays | {"g@SpeedOfSound": 1480, "recon": T, "recon@t0": 1e-6}, save_hdf5)
    assert_clean(recording)
    assert recording.sound_speed == 1480


@pytest.mark.parametrize("name", ["t0", "t_start", "StartTime"])
def test_a_start_time_is_applied(load, name):
    arrays = {"pressure": PRESSURE, "sensors": SENSORS, "time_unit": "us", name: 3}
    assert_allclose(load(arrays | {"dt": 1}).t, T + 3e-6)
    assert_allclose(load(arrays, sampling_rate=1e6).t, T + 3e-6)


@pytest.mark.parametrize(
    "extra",
    [
        {"t0": 2e-6, "t": T},
        {"start_time": 1.7e9},
        {"trigger_delay": 2e-6},
        {"t0_us": 2},
        {"t0": T[:8]},
        {"tgc": T},
    ],
)
def test_what_is_not_applied_is_named(load, extra):
    recording = load({"pressure": PRESSURE, "sensors": SENSORS, "fs": 1e6} | extra)
    assert_clean(recording)
    assert next(iter(extra)) in notes_of(recording)


@pytest.mark.parametrize("placeholder", [0, -1, np.nan, "N/A", []])
def test_a_placeholder_speed_is_absent(load, placeholder):
    assert load(CLEAN | {"sound_speed": placeholder}, save_v7).sound_speed is None


def test_stray_names_change_nothing(load):
    stray = {"band": [700, 900], "format_version": 9, "time": [0, 0.1, 0.2], "raw_counts": 1}
    recording = load({"pressure": PRESSURE, "sensors": SENSORS, "fs": 1e6} | stray, save_v7)
    assert_clean(recording)
    assert recording.band is None and not recording.raw_counts


def test_a_speed_map_is_named(load):
    recording = load(CLEAN | {"medium": {"sound_speed": 1500 + np.eye(9)}}, save_v7)
    assert recording.sound_speed is None and "medium.sound_speed is a speed map" in notes_of(recording)


def test_patatos_own_file_needs_no_options(reference_data):
    own, plain = (read(reference_data / "measured" / name) for name in ("patato.hdf5", "mouse.npz"))
    for name in ("sensors", "t", "impulse_response"):
        assert_allclose(getattr(own, name), getattr(plain, name), rtol=1e-12)
    with h5py.File(reference_data / "measured/patato.hdf5") as file:
        assert_array_equal(read(file.filename, wavelength=1).pressure, file["raw_data"][0, 1])
    assert (own.sound_speed, own.impulse_response.argmax()) == (1468, 1014)


def test_rival_values_are_not_chosen_between(load):
    arrays = {
        "scan": {"rf": PRESSURE},
        "sensors": SENSORS,
        "a": {"fs": 1e6, "c0": 1480},
        "b": {"fs": 2e6, "c0": 1480},
    }
    with pytest.raises(InputError, match=r"`sampling_rate`.*could be a\.fs or b\.fs"):
        load(arrays, save_v7)
    recording = load(arrays, save_v7, sampling_rate=1e6, variable="scan")
    assert_clean(recording)
    assert recording.sound_speed == 1480


def test_an_unusable_extra_does_not_cost_the_recording(load):
    extras = {
        "start_time": np.datetime64("2020-01-01"),
        "channel_names": np.array(["a"], object),
        "irf": np.eye(3),
    }
    recording = load(CLEAN | extras | {"wavelength": {"nm": 700}}, sensors=SENSORS)
    assert_clean(recording)
    assert notes_of(recording).count("is ignored") == 3
