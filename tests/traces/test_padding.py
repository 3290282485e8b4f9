"""Seeded families of recordings with padding, and with silence that is data."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import fem_isp
from fem_isp.traces.conditioning import condition, screen
from fem_isp.traces.faults import faults

SEEDS = range(12)


def balls(seed, *, sharp=False, count=64):
    """Waves from one to three balls, with a peak of 1, and with true silence before and after them."""
    random = np.random.default_rng(seed)
    sensors, t = fem_isp.ring_sensors(count)[0], np.linspace(0, 2, 300)
    pressure = np.zeros((count, t.size))
    for centre in random.uniform(-0.3, 0.3, (seed % 3 + 1, 2)) * (seed % 4 > 0):
        ahead = (np.linalg.norm(sensors - centre, axis=1, keepdims=True) - t) / random.uniform(0.05, 0.15)
        pressure += ahead * (np.abs(ahead) < 1 if sharp else np.exp(-(ahead**2)) * (np.abs(ahead) < 5))
    recording = fem_isp.Recording(sensors=sensors, t=t, pressure=pressure / pressure.max(), sound_speed=1)
    return recording, random


def with_noise(seed):
    """White or smooth noise, in volts or in counts on an offset."""
    recording, random = balls(seed)
    noise = gaussian_filter1d(random.standard_normal(recording.pressure.shape), 2 if seed % 2 else 0.1)
    pressure = recording.pressure + 10 ** random.uniform(-2, -1) * noise
    return replace(recording, pressure=np.rint(2048 + 1500 * pressure) if seed % 3 else pressure), random


@pytest.mark.parametrize("sharp", [False, True])
def test_the_silence_of_a_clean_wave_is_data(sharp):
    for seed in SEEDS:
        clean, random = balls(seed, sharp=sharp)
        exact, uniform = clean.pressure, random.uniform(-1, 1, clean.pressure.shape)
        for pressure in (exact, exact * (1 + 0.1 * uniform), np.rint(50 * exact + 0.8 * uniform)):
            assert "padding" not in condition(replace(clean, pressure=pressure)).conditioned, seed


@pytest.mark.parametrize("mode", ["constant", "edge"])
def test_the_rest_of_a_buffer_is_missing_and_counted(mode):
    for seed in SEEDS:
        recording, random = with_noise(seed)
        kept = random.integers(170, 280)
        padded = replace(
            recording, pressure=np.pad(recording.pressure[:, :kept], ((0, 0), (0, 300 - kept)), mode)
        )
        found = condition(padded)
        assert np.isnan(found.pressure[:, kept:]).all() and np.isfinite(found.pressure[:, : kept - 5]).all()
        assert faults(found)["missing_samples"] >= 64 * (300 - kept)
        assert found.spike_time is None and condition(found) is found


def test_a_record_with_white_noise_may_fade_out_before_its_padding():
    for seed in (0, 6, 12, 18):
        recording = with_noise(seed)[0]
        fade = np.sin(np.pi / 2 * np.clip((240 - np.arange(300)) / 20, 0, 1)) ** 2
        found = condition(replace(recording, pressure=recording.pressure * fade))
        assert np.isnan(found.pressure).all(axis=0).tolist() == (fade == 0).tolist()


@pytest.mark.parametrize("kind", ["ragged", "one board", "lost block"])
def test_zeros_anywhere_are_missing_and_leave_the_offsets_to_be_removed(kind):
    for seed in SEEDS:
        recording, random = with_noise(seed)
        samples = np.arange(300)
        padding = {
            "ragged": samples >= random.integers(150, 240, (64, 1)),
            "one board": (samples >= 180) & (np.arange(64) < 32)[:, None],
            "lost block": np.tile((samples >= 200) & (samples < 245), (64, 1)),
        }[kind]
        found = condition(replace(recording, pressure=np.where(padding, 0, recording.pressure)))
        np.testing.assert_array_equal(np.isnan(found.pressure), padding)
        assert abs(np.nanmedian(found.pressure)) < 50


@pytest.mark.parametrize("step", [2, 4])
def test_channels_of_zeros_have_no_say_in_the_spike_or_the_offsets(step):
    recording = with_noise(2)[0]
    recording.pressure[:, 3:6] += (9000, -7000, 3000)
    whole = condition(recording)
    found = condition(replace(recording, pressure=recording.pressure * (np.arange(64) % step == 0)[:, None]))
    assert (found.conditioned, found.spike_time) == (("mute", "offset"), recording.t[3])
    assert abs(np.isnan(found.pressure[0]).sum() - np.isnan(whole.pressure[0]).sum()) <= 3


def test_zeros_may_come_first_and_differ_in_length():
    recording, random = with_noise(0)
    samples, lengths = np.arange(300), random.integers(10, 60, (2, 64, 1))
    padding = (samples < lengths[0]) | (samples >= 300 - lengths[1])
    found = condition(replace(recording, pressure=np.where(padding, 0, recording.pressure)))
    np.testing.assert_array_equal(np.isnan(found.pressure), padding)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("half_width", [8, 16])
def test_channels_of_zeros_are_dead_with_those_that_fade_into_them(noisy, half_width):
    away = np.abs(np.arange(64) - 40) - half_width
    for seed in (0, 3, 6, 9):
        recording = with_noise(seed)[0] if noisy else balls(seed)[0]
        faded = replace(recording, pressure=recording.pressure * np.clip(away[:, None] / 3, 0, 1) ** 4)
        assert faults(screen(faded))["dead_channels"] == np.flatnonzero(away < 3).tolist()


def test_a_wall_on_which_the_pressure_is_zero_is_not_dead():
    recording = with_noise(0)[0]
    pressure = recording.pressure * (np.arange(64) >= 16)[:, None]
    pressure[30] = 0
    walled = replace(recording, pressure=pressure, normal_derivative=recording.pressure)
    assert faults(screen(walled))["dead_channels"] == [30]
