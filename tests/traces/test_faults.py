from dataclasses import replace

import numpy as np
import pytest
from exact import gaussian_recording

import fem_isp
from fem_isp.traces.conditioning import condition, screen
from fem_isp.traces.faults import faults


def heard(centre=(0.2, -0.1), noise=0.01, duration=2.0):
    """A ring's traces, with a peak of 1."""
    t = np.linspace(0, duration, 400)
    exact = gaussian_recording(*fem_isp.ring_sensors(48), t, centre, 0.05, pressure_only=True)
    white = np.random.default_rng(0).standard_normal(exact.pressure.shape)
    return replace(exact, pressure=exact.pressure / exact.pressure.max() + noise * white)


@pytest.mark.parametrize("noise", [0, 0.01, 0.2])
@pytest.mark.parametrize(("centre", "duration"), [((0, 0), 2), ((0, 0), 9), ((0.2, -0.1), 2), ((0.8, 0), 1)])
def test_clean_traces_show_no_fault(centre, duration, noise):
    volts = heard(centre, noise, duration)
    counts = replace(volts, pressure=np.rint(300 * volts.pressure), raw_counts=True)
    coarse = replace(volts, pressure=np.rint(12 * volts.pressure) / 12)
    for recording in (volts, counts, coarse):
        assert screen(condition(recording)).notes == ()


@pytest.mark.parametrize(("counts", "own_rails"), [(True, False), (False, False), (False, True)])
def test_clipped_samples_are_left_out_and_counted(counts, own_rails):
    clean = heard()
    traces = np.rint(1000 * clean.pressure) / 1000 if counts else clean.pressure
    rails = 0.4 + own_rails * np.arange(48)[:, None] / 1000
    beyond, scale = (traces >= rails) | (traces <= -0.25), 1000 if counts else 1
    limited = scale * np.clip(traces, -0.25, rails)
    result = condition(replace(clean, pressure=np.rint(limited) if counts else limited, raw_counts=counts))
    np.testing.assert_array_equal(np.isnan(result.pressure), beyond)
    assert f"{beyond.sum()} clipped" in result.notes[0]


def test_a_wave_that_is_truly_flat_is_not_clipped():
    t = np.linspace(0, 2, 200)
    box = fem_isp.Recording(sensors=[[-1], [1]], t=t, pressure=[0.5 * (abs(t - 1) < 0.3)] * 2)
    assert condition(box) is box


def test_a_spike_and_its_tail_are_muted_unless_the_user_says_otherwise():
    clean = heard()
    t = clean.t
    stray = 9 * np.sin(200 * t) * np.exp(-t / 0.015) - 0.5 * np.exp(-t / 0.04)
    spiked = replace(clean, pressure=clean.pressure + stray)
    muted = np.isnan(condition(spiked).pressure).all(axis=0)
    assert np.abs(stray[~muted]).max() < 0.01 and t[muted].max() < 0.4
    assert np.isfinite(condition(condition(spiked, mute=0)).pressure).all()


def test_channels_that_hear_only_noise_are_dead():
    clean, noise = heard(), np.random.default_rng(1).standard_normal((4, 400))
    pressure = clean.pressure.copy()
    pressure[[3, 20, 21, 40]] = noise * np.array([0.01, 0.01, 0.001, 5])[:, None]
    assert faults(screen(replace(clean, pressure=pressure)))["dead_channels"] == [3, 20, 21, 40]
