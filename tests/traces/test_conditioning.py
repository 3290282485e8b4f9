from dataclasses import replace

import numpy as np
import pytest

from fem_isp.io.recordings.read import read
from fem_isp.runtime.errors import InputError
from fem_isp.traces.conditioning import condition, screen
from fem_isp.traces.faults import faults
from fem_isp.traces.filters import bandpass
from fem_isp.traces.recording import Recording


def pulses(duration=2.5):
    """A ring of sensors that hears a pulse from near its edge, in whole counts."""
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    sensors, t = np.column_stack([np.cos(angles), np.sin(angles)]), np.arange(0, duration, 0.01)
    delays = np.linalg.norm(sensors - [0.5, 0], axis=1, keepdims=True)
    return Recording(sensors=sensors, t=t, pressure=np.rint(1000 * np.exp(-(((t - delays) / 0.05) ** 2))))


def with_values(recording, where, value):
    pressure = recording.pressure.copy()
    pressure[where] = value
    return replace(recording, pressure=pressure)


def test_times_shift_before_the_mute():
    result = condition(pulses(), time_offset=-0.1, mute=0.2)
    assert result.t[0] == -0.1
    assert np.isnan(result.pressure[:, :30]).all() and np.isfinite(result.pressure[:, 30:]).all()


def test_a_muted_spike_reaches_neither_filter_nor_offset():
    clean = replace(pulses(), pressure=pulses().pressure + 2048, raw_counts=True)
    spiked = with_values(clean, np.s_[:, :20], 65535)
    first, second = (condition(each, mute=0.2, band=(1, 20)) for each in (clean, spiked))
    np.testing.assert_array_equal(first.pressure, second.pressure)


def test_offsets_go_from_counts_and_from_an_arrays_pressure_unless_kept():
    clean = pulses()
    floats = replace(clean, pressure=clean.pressure + 500 + np.arange(48)[:, None])
    counts = replace(floats, raw_counts=True)
    for each in (counts, floats):
        np.testing.assert_array_equal(condition(each).pressure, clean.pressure)
        np.testing.assert_array_equal(condition(condition(each, remove_offset=False)).pressure, each.pressure)
    with_g = replace(floats, normal_derivative=clean.pressure)
    assert condition(with_g) is with_g
    np.testing.assert_array_equal(condition(with_g, remove_offset=True).pressure, clean.pressure)


@pytest.mark.parametrize("case", ["paper/test1", "paper/test2", "hard/disk", "hard/cube", "ring/water"])
def test_counts_that_rest_at_zero_are_untouched(reference_data, case):
    recording = read(reference_data / f"{case}.npz")
    counts = np.rint(2000 * recording.pressure / np.abs(recording.pressure).max())
    np.testing.assert_array_equal(
        condition(replace(recording, pressure=counts, raw_counts=True)).pressure, counts
    )


@pytest.mark.parametrize("case", ["mouse", "phantom"])
def test_scans_lose_their_offsets_once(reference_data, case):
    once = condition(read(reference_data / f"measured/{case}.npz"), mute=2.5e-6)
    assert np.abs(np.nanmedian(once.pressure, axis=1)).max() < 1
    assert condition(once) is once
    assert faults(screen(once)) == {"dead_channels": [], "missing_samples": 0}


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_the_filter_passes_its_band_without_delay(jitter):
    t = (np.arange(2000) + np.random.default_rng(0).uniform(-jitter, jitter, 2000)) / 1000
    wanted = np.sin(2 * np.pi * 20 * t + 1)
    filtered = bandpass(3 + np.sin(2 * np.pi * t) + wanted + np.sin(2 * np.pi * 150 * t), t, (5, 60))
    np.testing.assert_allclose(filtered[400:-400], wanted[400:-400], atol=0.05 if jitter else 2e-3)


@pytest.mark.parametrize("low", [0, 3])
def test_the_filter_is_a_symmetric_matrix(low):
    t, traces = np.linspace(0, 1, 50), np.random.default_rng(0).normal(size=(2, 3, 50))
    matrix = bandpass(np.eye(50), t, (low, 10))
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-14)
    np.testing.assert_allclose(bandpass(traces, t, (low, 10)), traces @ matrix, atol=1e-13)
    np.testing.assert_allclose(matrix.sum(axis=0), low == 0, atol=1e-13)


def test_gaps_stay_gaps_and_do_not_spread():
    recording = with_values(with_values(pulses(), np.s_[3, 200:210], np.nan), 7, np.nan)
    result = condition(recording, band=(0, 20))
    expected = np.where(np.isnan(recording.pressure), np.nan, bandpass(pulses().pressure, result.t, (0, 20)))
    np.testing.assert_allclose(result.pressure, expected, atol=1e-9)
    assert result.band == (0, 20) and condition(result, band=(0, 20)) is result


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mute": 100}, "leaves nothing"),
        ({"mute": np.nan}, "`mute`"),
        ({"time_offset": np.inf}, "`time_offset`"),
        ({"band": (5, 2)}, "LOW < HIGH"),
        ({"band": (1, 80)}, "only up to 50"),
        ({"band": (0, 1e-3)}, "in Hz"),
        ({"remove_offset": "no"}, "remove_offset"),
    ],
)
def test_a_bad_setting_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        condition(pulses(), **options)


@pytest.mark.parametrize("band", [None, (1, 20)])
def test_dead_channels_and_gaps_are_counted(band):
    recording = with_values(pulses(), [3, 20, 21, 22, 23], 0)
    recording = with_values(with_values(recording, 9, 4095), 30, np.nan)
    recording = with_values(recording, np.s_[1, 100:105], np.nan)
    screened = screen(condition(recording, mute=0.1, band=band))
    assert faults(screened) == {"dead_channels": [3, 9, 20, 21, 22, 23, 30], "missing_samples": 5}
    assert screen(screened) is screened


@pytest.mark.parametrize("every", [1, 8])
def test_a_sensor_that_the_wave_has_not_reached_is_not_dead(every):
    short = pulses(duration=0.9)
    short = replace(short, sensors=short.sensors[::every], pressure=short.pressure[::every])
    assert (np.ptp(short.pressure, axis=1) == 0).any()
    assert faults(screen(short))["dead_channels"] == []


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_traces_that_cannot_be_squared_are_refused(size):
    t = np.linspace(0, 2, 30)
    with pytest.raises(InputError, match="rescale"):
        condition(Recording(sensors=[[-1], [1]], t=t, pressure=size * np.sin([t, 2 * t])))
