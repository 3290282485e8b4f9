"""Faults that show between neighbouring channels, with no model."""

from dataclasses import replace

import numpy as np
import pytest
from exact import gaussian_recording

import fem_isp
from fem_isp.traces.neighbours import Neighbours


def heard(count=64, width=0.12, centre=(0.3, -0.2), noise=0.1):
    t = np.linspace(0, 2, 161)
    return gaussian_recording(*fem_isp.ring_sensors(count), t, centre, width, noise=noise, pressure_only=True)


def compared(recording, pressure=None):
    return Neighbours.of(recording if pressure is None else replace(recording, pressure=pressure), 1.0)


@pytest.mark.parametrize("noise", [0, 0.1, 0.5])
@pytest.mark.parametrize(
    ("count", "centre"), [(64, (0.3, -0.2)), (64, (0, 0)), (64, (0.7, 0)), (12, (0.8, 0))]
)
def test_a_true_wave_shows_no_fault(count, centre, noise):
    neighbours = compared(heard(count, centre=centre, noise=noise))
    assert neighbours.out_of_order.size == neighbours.inverted.size == 0


@pytest.mark.parametrize("duration", [1.4, 1.7, 2])
def test_a_wave_that_the_record_cuts_short_in_the_corners_shows_no_fault(duration):
    grid, normals = fem_isp.box_sensors([-1] * 3, [1] * 3, 10)
    for seed in range(4):
        sensors = grid + (normals == 0) * np.random.default_rng(seed).uniform(-0.07, 0.07, grid.shape)
        t = np.linspace(0, duration, 41)
        recording = gaussian_recording(sensors, normals, t, (0.1, -0.05, 0.08), 0.32, noise=0.02, seed=seed)
        assert compared(recording).out_of_order.size == 0


def test_channels_out_of_order_are_found():
    recording = heard()
    swapped = np.r_[16:32, :16, 32:64]
    assert set(compared(recording, recording.pressure[swapped]).out_of_order) >= {0, 15, 16, 63}
    by_columns = np.lexsort(recording.sensors.T)
    assert compared(recording, recording.pressure[by_columns]).out_of_order.size > 32


@pytest.mark.parametrize("channels", [[7], [3, 40, 41], list(range(10, 35))])
def test_inverted_channels_are_named(channels):
    recording = heard()
    recording.pressure[channels] *= -1
    neighbours = compared(recording)
    assert neighbours.inverted.tolist() == channels and neighbours.out_of_order.size == 0


def test_a_channels_gain_is_measured():
    recording = heard()
    recording.pressure[9] *= 3
    assert compared(recording).gains[9] == pytest.approx(3, rel=0.1)


def test_continuity_follows_the_sensors_density_and_not_the_noise():
    assert compared(heard(128, noise=0.5)).continuity > 0.95
    assert compared(heard(10)).continuity < 0.6
