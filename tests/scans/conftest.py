"""A scanner that hears solid balls, whose waves are known in closed form."""

import numpy as np
import pytest
import scipy.fft

import fem_isp
from fem_isp.geometry.image import grid_points

#: Centre, radius and height, in metres.
BALLS = [((-1.5e-3, 1e-3), 9e-4, 1.0), ((1.6e-3, 0.4e-3), 6e-4, 1.2), ((0.2e-3, -2e-3), 3e-4, 2.0)]


def _scan(sensors=64, *, speed=1480.0, rate=2e7, phase=0.0, clutter=0.0, noise=0.02, spike=True, size=1.0):
    """Volts on an offset. ``clutter`` is the size of the echoes and of a source off the plane."""
    if isinstance(sensors, int):
        sensors = fem_isp.ring_sensors(sensors, 0.015)[0]
    random, t = np.random.default_rng(0), np.arange(round(2e-5 * rate)) / rate
    f = scipy.fft.rfftfreq(4 * t.size, 1 / rate)[1:]
    k = 2 * np.pi * f / speed

    def heard(centre, radius, height, detour=0.0, lift=0.0):
        """A ball sends out (r − ct)/2r, while |r − ct| is below its radius."""
        r = np.hypot(np.linalg.norm(sensors - centre, axis=1), lift)[:, None] + detour
        ball = 1j * (np.sin(k * radius) - k * radius * np.cos(k * radius)) / k**2
        return height * ball * np.exp(-1j * k * r) / r * rate / speed

    direct = sum(heard(*ball) for ball in BALLS)
    stray = sum(
        heard(*ball, 1.7e-3) * np.cos(400 * sensors[:, :1]) - heard(*ball, lift=8e-3) for ball in BALLS
    )
    stray *= clutter * np.linalg.norm(direct) / np.linalg.norm(stray)
    response = (
        np.exp(1j * np.radians(phase) - (f / 2.5e6) ** 2) * f / np.hypot(f, 1e5 + 1e6 * (phase % 180 > 0))
    )
    traces = scipy.fft.irfft(np.pad((direct + stray) * response, ((0, 0), (1, 0))))[:, : t.size]
    peak = np.abs(traces).max()
    traces = size * traces + peak * (noise * random.standard_normal(traces.shape) + 2)
    traces += peak * random.uniform(-0.2, 0.2, (len(sensors), 1))
    traces += spike * 8 * peak * np.sin(2e7 * t) * np.exp(-t / 1.5e-7)
    return fem_isp.Recording(sensors=sensors, t=t, pressure=traces)


def _truth(axes):
    """The balls, integrated through their thickness."""
    points = grid_points(axes)
    chords = (2 * h * np.sqrt(np.maximum(r**2 - np.sum((points - c) ** 2, axis=1), 0)) for c, r, h in BALLS)
    return sum(chords).reshape([axis.size for axis in axes])


def _likeness(image):
    """The correlation with the truth, on a fixed square about the balls."""
    axes = (np.linspace(-3e-3, 3e-3, 61),) * 2
    return np.corrcoef(image.at(grid_points(axes)), _truth(axes).ravel())[0, 1]


@pytest.fixture(scope="session")
def scan():
    return _scan


@pytest.fixture(scope="session")
def truth():
    return _truth


@pytest.fixture(scope="session")
def likeness():
    return _likeness
