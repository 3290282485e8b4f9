"""Each IPASC tag that changes what the traces mean is applied or noted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saving import (
    PRESSURE,
    notes_of,
    save_hdf5,
)

from fem_isp.traces.filters import bandpass

LINE = np.column_stack([1e-3 * np.arange(8), np.zeros(8)])
FRAMES = np.random.default_rng(0).normal(size=(8, 20, 2, 4))
GAIN = np.linspace(1, 6, 20)


@pytest.fixture
def scan(load):
    """Detectors along x. With ``turn=np.transpose``, every array is stored as MATLAB stores it."""

    def save_and_read(traces=PRESSURE, detector=None, turn=np.asarray, options=None, **tags):
        arrays = {
            "binary_time_series_data": traces,
            "meta_data_device/general/field_of_view": [0, 0.007, 0, 0, 0, 0.01],
        }
        arrays |= {f"meta_data/{name}": value for name, value in ({"ad_sampling_rate": 1e6} | tags).items()}
        for index, (x, z) in enumerate(LINE):
            for name, value in ({"detector_position": [x, 0, z]} | (detector or {})).items():
                arrays[f"meta_data_device/detectors/{index}/{name}"] = value
        if turn is np.transpose:
            arrays = {name: v if isinstance(v, str) else np.atleast_2d(v).T for name, v in arrays.items()}
        return load(arrays, save_hdf5, **options or {})

    return save_and_read


def poses(*shifts, angle=0.0):
    return [[shift, 0, 0, 0, angle * index, 0] for index, shift in enumerate(shifts)]


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("gain", [GAIN, np.outer(np.arange(1, 9), GAIN)])
def test_gains_are_undone(scan, gain, turn):
    assert_allclose(
        scan(5 * gain * PRESSURE, turn=turn, time_gain_compensation=gain, overall_gain=5).pressure, PRESSURE
    )


def test_an_offset_is_not_divided_by_the_time_gain_and_a_zero_gain_is_a_gap(scan):
    wave, gain = np.zeros((8, 20)), np.arange(20.0)
    wave[:, 9:12] = [30, -50, 10]
    recording = scan((2048 + wave * gain).astype("u2"), time_gain_compensation=gain)
    assert_allclose(recording.pressure[:, 1:], wave[:, 1:])
    assert np.isnan(recording.pressure[:, 0]).all()


def test_clipped_samples_are_left_out_before_the_time_gain_hides_them(scan):
    gain = np.linspace(1, 6, 200)
    wave = 500 * np.sin(np.outer(np.arange(3, 11), np.arange(200)) / 50)
    recording = scan(np.clip(wave * gain, -2000, 2000), time_gain_compensation=gain)
    assert_allclose(recording.pressure, np.where(np.abs(wave * gain) >= 2000, np.nan, wave))
    assert "clipped samples" in notes_of(recording)


@pytest.mark.parametrize("points", [(1e5, 3e5), (-1, 3e5), (1e5, -1)])
def test_the_band_passes_half_the_power_at_the_filters_points(scan, points):
    band, t = scan(frequency_domain_filter=points).band, np.arange(4000) * 1e-6
    for frequency in (1e5, 3e5):
        passed = bandpass(np.cos(2 * np.pi * frequency * t), t, band)[1000:3000]
        assert 2 * np.mean(passed**2) == pytest.approx(0.5 if frequency in points else 1, abs=0.01)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_pose_moves_the_detectors_and_the_field_of_view(scan, turn):
    moved = scan(
        FRAMES,
        turn=turn,
        options={"frame": 2, "wavelength": 1},
        measurement_spatial_poses=poses(0, 1, 0.02, 3),
    )
    assert_array_equal(moved.pressure, FRAMES[..., 1, 2])
    assert_allclose(moved.sensors, LINE + np.array([0.02, 0]))
    assert_allclose(moved.field_of_view, [[0.02, 0.027], [0, 0.01]])


def test_a_composite_scan_is_joined_unless_it_turns(scan):
    tags = {"scanning_method": "composite_scan", "measurements_per_image": 2, "options": {"frame": 1}}
    joined = scan(FRAMES, measurement_spatial_poses=poses(0, 0.008, 0, 0.008), **tags)
    assert_allclose(joined.sensors[:, 0], 1e-3 * np.arange(16))
    assert_array_equal(joined.pressure, np.vstack([FRAMES[..., 0, 2], FRAMES[..., 0, 3]]))
    turned = scan(FRAMES, measurement_spatial_poses=poses(0, 0, 0, 0, angle=0.1), **tags)
    assert_allclose(turned.sensors, LINE)
    assert "composite scan, but only one" in notes_of(turned) and "pose is not applied" in notes_of(turned)


@pytest.mark.parametrize("traces", [FRAMES[:, :8, 0, 0], np.tile(FRAMES, 2)])
def test_matlabs_order_is_seen_even_where_both_ends_count_the_detectors(scan, traces):
    assert_array_equal(
        scan(traces, turn=np.transpose).pressure, traces.reshape(8, traces.shape[1], -1)[..., 0]
    )


def test_what_is_not_applied_is_named(scan):
    detector = {"frequency_response": [5e6, 3e6], "angular_response": 0.5, "detector_geometry": 1e-4}
    tags = {"element_dependent_gain": GAIN[:8], "pulse_energy": 0.01, "time_gain_compensation": GAIN[:5]}
    tags |= {"frequency_domain_filter": GAIN, "overall_gain": GAIN[:2], "trigger_delay": 1e-6}
    recording = scan(detector=detector | {"detector_orientation": [0, np.pi, 0]}, **tags)
    assert_array_equal(recording.pressure, PRESSURE)
    assert [name for name in (*detector, *tags, "orientation") if name not in notes_of(recording)] == []


@pytest.mark.parametrize("placeholder", [0.0, -1, np.nan, "None", "N/A"])
def test_a_placeholder_counts_as_absent(scan, placeholder):
    names = ["overall_gain", "time_gain_compensation", "element_dependent_gain", "frequency_domain_filter"]
    names += ["measurement_spatial_poses", "measurements_per_image", "pulse_energy", "sizes"]
    recording = scan(**dict.fromkeys(names, placeholder))
    assert_array_equal(recording.pressure, PRESSURE)
    assert (recording.band, recording.notes) == (None, scan().notes)
    assert scan(speed_of_sound=placeholder).sound_speed is None


def test_the_field_of_view_stays_in_metres(scan):
    recording = scan(options={"sensors": np.insert(1e3 * LINE, 1, 0, axis=1), "length_unit": "mm"})
    assert_allclose(recording.sensors, LINE)
    assert_allclose(recording.field_of_view, [[0, 0.007], [0, 0.01]])
