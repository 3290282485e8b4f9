"""Where open sensors look, in 2D and in 3D. The waves are those of Gaussian balls, in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from exact import gaussian_recording
from scan_family import judged

import fem_isp
from fem_isp.geometry.image import grid_points
from fem_isp.scans import summary
from fem_isp.scans.summary import scan_report
from fem_isp.traces.filters import filtered

LINE = np.column_stack([np.linspace(-0.5, 0.5, 48), np.zeros(48)])
CONVEX_NORMALS = -np.column_stack([np.sin(LINE[:, 0]), np.cos(LINE[:, 0])])
CONVEX = -CONVEX_NORMALS - (0, 1)


def heard(sensors, centres, width=0.02, duration=2.0, samples=200):
    t, padding = np.linspace(0, duration, samples), (0, 3 - sensors.shape[1])
    solid = np.pad(sensors, ((0, 0), padding))
    pressure = sum(gaussian_recording(solid, solid, t, np.pad(c, padding), width).pressure for c in centres)
    pressure += 0.01 * pressure.max() * np.random.default_rng(0).standard_normal(pressure.shape)
    return fem_isp.Recording(sensors=sensors, t=t, pressure=pressure, sound_speed=1.0)


def assert_shown(scan, centres):
    centres = np.array(centres)
    assert ((centres > scan.region[:, 0]) & (centres < scan.region[:, 1])).all()
    axes = tuple(np.arange(*ends, scan.resolution) for ends in scan.region)
    assert (scan.backprojection.at(centres) > 0.15 * scan.backprojection.on_axes(axes).max()).all()


@pytest.mark.parametrize("turn", [0, 30, 90])
def test_a_line_looks_as_deep_as_its_record_hears(turn):
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    rotation = np.array([[cos, sin], [-sin, cos]])
    centres = np.array([(0.1, 1.6), (-0.15, 0.5)]) @ rotation
    recording = replace(heard(LINE @ rotation, centres), normals=np.tile([0, -1], (48, 1)) @ rotation)
    scan = judged(recording)[0]
    assert_shown(scan, centres)
    side = summary.choices(scan)["side"]
    assert side.value == pytest.approx(rotation[1], abs=0.01) and "mirror" in side.reason


@pytest.mark.parametrize("depths", [(0.5, 0.7), (0.4, 3.5)])
def test_a_long_record_of_short_waves_is_still_focused(depths, monkeypatch):
    """A grid over all that it hears is too coarse for any frequency that its sensors pass."""
    monkeypatch.setattr("fem_isp.scans.focusing.view._POINTS", 48**2)
    centres = list(zip((0.1, -0.1), depths, strict=True))
    recording = heard(LINE, centres, 0.008, duration=6, samples=1200)
    passed = filtered(recording.pressure, recording.t, lambda f: np.exp(-(((f - 30) / 8) ** 2)))
    passed += 0.01 * passed.max() * np.random.default_rng(1).standard_normal(passed.shape)
    scan, codes = judged(replace(recording, pressure=passed))
    assert scan.found.focus.speed == pytest.approx(1, abs=0.01) and not codes
    assert depths[1] < scan.region[1, 1] < depths[1] + 1


def test_a_line_finds_a_source_beyond_its_end():
    assert_shown(judged(heard(LINE, centres := [(0.75, 0.8)]))[0], centres)


@pytest.mark.parametrize("normals", [None, CONVEX_NORMALS], ids=["concave by default", "convex normals"])
@pytest.mark.parametrize("way", [1, -1], ids=["convex", "concave"])
def test_a_curved_probe_looks_to_the_side_that_focuses(normals, way):
    centres = [(0.08, 0.5 * way), (-0.15, 0.75 * way)]
    scan, codes = judged(replace(heard(CONVEX, centres, duration=1.5, samples=150), normals=normals))
    assert_shown(scan, centres)
    assert scan_report(scan)["side"][1] * way > 0.9 and not codes


def test_a_wide_arc_finds_a_source_near_its_sensors():
    centres = [(-0.84, 0.05), (0.1, 0.1)]
    assert_shown(judged(heard(fem_isp.ring_sensors(128, degrees=270)[0], centres))[0], centres)


@pytest.mark.parametrize("count", [24, 48, 64])
def test_a_sparse_ring_does_not_take_points_off_its_middle_for_echoes(count):
    centres = [(0.25, 0.08), (-0.17, -0.33), (-0.08, 0.42), (0.55, -0.4)]
    recording = heard(fem_isp.ring_sensors(count)[0], centres, 0.04, samples=160)
    assert_shown(judged(fem_isp.condition(recording, mute=0.05), phase=0.5)[0], centres)


@pytest.mark.parametrize("dead", [24, 33])
def test_a_ring_with_a_long_dead_stretch_still_looks_at_its_whole_inside(scan, dead):
    recording = scan(48, phase=90)
    recording.pressure[:dead] = np.nan
    found = judged(recording, 1480)[0]
    assert (found.region * [-1, 1] > 2e-3).all() and not scan_report(found)["probe"]


def test_a_volume_is_backprojected_in_the_units_of_p(monkeypatch):
    monkeypatch.setattr("fem_isp.scans.focusing.view._POINTS", 16**3)
    sphere = fem_isp.sphere_sensors(400)[0]
    for sensors in (sphere, sphere[:200]):
        image = fem_isp.backproject(
            heard(sensors, [(0, 0, 0)], 0.035), region=(-0.15, 0.15) * 3, resolution=0.015
        )
        assert image.at(np.zeros((1, 3))) == pytest.approx(1, rel=0.06)


def test_a_simulation_in_a_closed_box_is_left_to_the_contraction():
    box = fem_isp.box_sensors([-1] * 3, [1] * 3, 6)[0]
    assert judged(heard(box, [(0.1, 0, 0)], 0.2, 3.0, 60))[0] is None


def test_a_bowl_with_inverted_polarity_is_calibrated_and_fitted(monkeypatch):
    monkeypatch.setattr("fem_isp.scans.focusing.view._POINTS", 24**3)
    centres = [(0.06, -0.04, 0.0), (-0.07, 0.05, 0.05)]
    recording = heard(fem_isp.sphere_sensors(200)[0][100:], centres, 0.03, 1.4, 140)
    settings = fem_isp.Refinement(nonnegative=True, resolution=0.025, iterations=20)
    result = fem_isp.reconstruct(replace(recording, pressure=-recording.pressure), refinement=settings)
    assert result.report["scan"]["phase"] == 180 and result.report["refinement"]["model"] == "closed form"
    points = grid_points(result.image.axes)
    truth = sum(np.exp(-np.sum((points - c) ** 2, axis=1) / (2 * 0.03**2)) for c in centres)
    fit, backprojection = (
        np.linalg.norm(result.stages[name].values.ravel() - truth) / np.linalg.norm(truth)
        for name in ("refinement", "backprojection")
    )
    assert fit < min(0.2, backprojection / 2)
