"""What is said of a scan is what its traces show."""

from dataclasses import replace

import numpy as np
import pytest
from exact import gaussian_recording
from scan_family import judged

import fem_isp
from fem_isp import Refinement
from fem_isp.geometry.image import grid_points
from fem_isp.scans import summary
from fem_isp.scans.focusing.reading import Reading


def codes_of(result):
    return [finding["code"] for finding in result.report["findings"]]


def blobs(sensors, t, centres, width, noise=0.01):
    """Exact waves at a speed of 1, in the dimension of the centres."""
    padded = np.pad(sensors, ((0, 0), (0, len(centres[0]) - sensors.shape[1])))
    pressure = sum(gaussian_recording(padded, padded, t, centre, width).pressure for centre in centres)
    pressure += noise * np.abs(pressure).max() * np.random.default_rng(0).standard_normal(pressure.shape)
    return fem_isp.Recording(sensors=sensors, t=t, pressure=pressure)


def test_a_speed_that_nothing_singles_out_is_warned_of():
    """In steel the whole record is so short that plain pressure fits it at any speed near water's."""
    centres = [(3e-3, 1e-3, 0), (-2e-3, -4e-3, 0), (-1e-3, 5e-3, 0)]
    steel = blobs(fem_isp.ring_sensors(64, 0.012)[0], 5850 * np.arange(400) / 3.9e7, centres, 7e-4)
    scan, codes = judged(replace(steel, t=steel.t / 5850), "auto")
    assert (
        scan.speed == pytest.approx(5850, rel=0.01) or "unsure" in summary.choices(scan)["sound speed"].reason
    )
    assert codes


def test_a_broad_source_has_its_plain_fit_for_evidence():
    scan, codes = judged(
        blobs(fem_isp.ring_sensors(32)[0], np.linspace(0, 2, 81), [(0.1, 0.2)], 0.25), "auto"
    )
    assert scan.is_speed_fitted and scan.speed == pytest.approx(1, abs=0.005) and not codes


@pytest.mark.parametrize(
    ("unit", "speed", "fires_late", "given", "warns"),
    [
        (1, 1500, False, None, True),
        (1, 1500, True, None, False),
        (1, 1500, False, 1500, False),
        (1e3, 1500, True, None, False),
        (1, 1540, True, None, True),
    ],
)
def test_a_late_spike_does_not_make_water_faster_than_it_can_be(scan, unit, speed, fires_late, given, warns):
    """A ``unit`` of 1000 gives millimetres and microseconds. In the last case, neither time suits water."""
    recording, late = scan(32, speed=speed, spike=False), 8 if speed == 1500 else 14
    t, pressure = recording.t, np.roll(recording.pressure, late * fires_late, axis=1)
    since = np.maximum(t - t[late], 0)
    pressure += 4 * np.ptp(pressure) * np.sin(2e7 * since) * np.exp(-since / 1.5e-7)
    recording = replace(recording, sensors=unit * recording.sensors, t=unit**2 * t, pressure=pressure)
    found, codes = judged(recording, given)
    assert bool(found.reading.delay) == fires_late and unit * found.speed == pytest.approx(speed, abs=10)
    assert codes == ["unsure-firing"] * warns


def test_a_late_firing_reaches_the_fit_even_if_nothing_else_shows_an_instrument(scan):
    recording = scan(24, speed=1500, spike=False)
    since = np.maximum(recording.t - 1.5e-6, 0)
    spike = 4 * np.ptp(recording.pressure) * np.sin(2e7 * since) * np.exp(-since / 1.5e-7)
    late = replace(recording, pressure=np.roll(recording.pressure, 30, axis=1) + spike)
    found = judged(fem_isp.condition(late, mute=0, band=(0, 4e5)), 1500)[0]
    assert found.reading.delay == pytest.approx(1.5e-6, abs=6e-8) and found.is_measured


def test_the_region_and_the_resolution_are_those_of_a_given_speed_and_not_of_a_better_one(scan, monkeypatch):
    speeds, find = [], Reading.source_region
    monkeypatch.setattr(Reading, "source_region", lambda *given: speeds.append(given[2]) or find(*given))
    found = judged(scan(32, phase=90), 1400)[0]
    assert speeds == [1400] and found.better_speed == pytest.approx(1480, abs=5)
    assert (found.found.focus.resolution or np.inf) > 1.5e-3


def test_an_impulse_response_leaves_waves_in_the_plane_flat():
    recording = blobs(fem_isp.ring_sensors(32)[0], np.linspace(0, 2, 200), [(0.2, 0.1), (-0.2, -0.3)], 0.03)
    response = np.exp(-(np.linspace(-3, 3, 15) ** 2)) * np.cos(np.linspace(-3, 3, 15))
    pressure = np.array([np.convolve(trace, response, "same") for trace in recording.pressure])
    sensors = judged(replace(recording, pressure=pressure, impulse_response=response))[0].sensors
    assert not sensors.in_3d and sensors.phase == 0


def test_a_band_that_the_grid_ends_is_not_blamed_on_the_noise(scan):
    free, coarse = (
        summary.choices(judged(scan(24, phase=90), resolution=r)[0])["band"] for r in (None, 6e-4)
    )
    assert "noise" in free.reason and "grid" in coarse.reason and "noise" not in coarse.reason


def test_a_region_that_cuts_off_a_part_of_the_source_is_warned_of(scan, monkeypatch):
    cut = np.array([[-4e-3, 0.5e-3], [-4e-3, 4e-3]])
    monkeypatch.setattr(Reading, "source_region", lambda *arguments: (cut, False))
    settings = Refinement(iterations=8, resolution=1.5e-4, delays=False)
    assert "source-outside-region" in codes_of(fem_isp.reconstruct(scan(64, phase=90), refinement=settings))


@pytest.mark.parametrize("height", [1.6, 0.4])
def test_a_target_near_the_end_of_a_long_cylinder_is_named(height):
    ring = fem_isp.ring_sensors(16)[0]
    sensors = np.array([(*place, z) for z in np.linspace(-2, 2, 11) for place in ring])
    recording = blobs(sensors, np.linspace(0, 4.5, 90), [(0.2, -0.1, 0), (-0.2, 0.2, height)], 0.25)
    result = fem_isp.reconstruct(recording, refinement=Refinement(iterations=10, resolution=0.15))
    assert ("source-outside-region" in codes_of(result)) == (height > 1)


@pytest.mark.parametrize(
    ("pitches", "rows", "dimension"),
    [(3.3, 8, 3), (6, 8, 3), (3.3, 3, 3), (20, 3, 3), (1.5, 2, 3), (6, 2, 3), (40, 2, 2)],
)
def test_a_probe_swept_in_wide_steps_covers_an_area(tmp_path, pitches, rows, dimension):
    """But two that stand far apart face each other, across a source in their plane."""
    sensors = grid_points((np.arange(48.0), pitches * np.arange(rows), np.zeros(1)))
    sensors[:, :2] += np.random.default_rng(0).normal(0, 0.02, (len(sensors), 2))
    np.savez(tmp_path / "swept.npz", sensors=sensors, t=np.arange(20.0), pressure=np.eye(len(sensors), 20))
    assert fem_isp.read(tmp_path / "swept.npz").dimension == dimension


def test_a_fit_whose_misfit_still_falls_at_its_limit_has_not_converged(scan):
    result = fem_isp.reconstruct(scan(24, phase=90), refinement=Refinement(iterations=25, resolution=1.5e-4))
    history = result.report["refinement"]["history"]
    assert 0.02 < 1 - history[-1] / history[-6] < 0.1 and not result.converged
