from dataclasses import replace

import numpy as np
import pytest
from exact import gaussian_recording
from scipy.ndimage import gaussian_filter1d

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


def test_a_filter_in_the_file_leaves_the_spike_and_the_clipping_to_be_found():
    clean = heard()
    traces = np.minimum(clean.pressure, 0.5) + 9 * np.sin(200 * clean.t) * np.exp(-clean.t / 0.015) * (
        clean.t < 0.1
    )
    traces = np.clip(traces, -0.5, 0.5)
    plain, tagged = (condition(replace(clean, pressure=traces, band=band)) for band in (None, (0, 80)))
    assert tagged.conditioned == ("clipping", "mute")
    np.testing.assert_array_equal(tagged.pressure, plain.pressure)


@pytest.mark.parametrize("first", [0, 7, 40, 75, 110])
def test_a_spike_is_timed_wherever_it_comes_before_the_waves(first, tmp_path):
    clean = heard(duration=2.5)
    pressure = np.roll(clean.pressure, first // 2, axis=1)
    pressure[:, first : first + 3] += (9, -7, 3)
    spiked = replace(clean, pressure=pressure)
    found = condition(spiked)
    assert found.spike_time == condition(spiked, mute=0).spike_time == clean.t[first]
    assert first + 3 <= np.isnan(found.pressure[0]).sum() < first + 20
    condition(found, time_offset=-0.5).save(tmp_path / "scan.npz")
    assert fem_isp.read(tmp_path / "scan.npz").spike_time == clean.t[first] - 0.5


@pytest.mark.parametrize("radius", [0.35, 0.5, 0.65])
@pytest.mark.parametrize("duration", [1.1, 2])
def test_the_rim_of_a_ball_in_the_middle_is_no_spike(radius, duration):
    noise = heard(duration=duration)
    ahead = 1 - noise.t
    pressure = ahead * (np.abs(ahead) < radius) + np.random.default_rng(0).normal(0, 0.002, (48, 400))
    assert condition(replace(noise, pressure=pressure)).spike_time is None


def vessels(seed):
    """A few straight vessels, which some sensors of a sparse ring hardly hear; and the noise alone."""
    random = np.random.default_rng(seed)
    sensors, t = fem_isp.ring_sensors(random.choice([16, 32, 64]))[0], np.linspace(0, 1.5, 600)
    ends = random.uniform(-0.25, 0.25, (random.integers(2, 8), 2, 2))
    points = np.concatenate([np.linspace(a, b, int(400 * np.linalg.norm(b - a))) for a, b in ends])
    arrivals = [np.histogram(np.linalg.norm(points - s, axis=1), 600, (0, 1.5))[0] for s in sensors]
    waves = gaussian_filter1d(np.array(arrivals, dtype=float), 2.5, order=1)
    noise = 10 ** random.uniform(-2.3, -1) * np.abs(waves).max() * random.standard_normal(waves.shape)
    return fem_isp.Recording(sensors=sensors, t=t, pressure=waves + noise), noise


def test_a_sound_channel_is_never_dropped_and_a_deaf_one_is_where_that_is_sure():
    found = 0
    for seed in range(40):
        recording, noise = vessels(seed)
        assert faults(screen(recording))["dead_channels"] == [], seed
        recording.pressure[5] = noise[5]
        dead = faults(screen(recording))["dead_channels"]
        assert dead in ([], [5])
        found += len(dead)
    assert found >= 16
