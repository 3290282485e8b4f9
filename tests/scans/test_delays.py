"""Travel times along straight rays, on a slice of the family that benchmarks/delays.py runs in full."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from exact import distance, gaussian_recording
from mpi4py import MPI
from scan_family import body_scan, good_scan, judged

import fem_isp
from fem_isp import Refinement
from fem_isp.geometry.image import grid_points
from fem_isp.scans import summary
from fem_isp.scans.findings import large_misfit
from fem_isp.scans.focusing.rays import Rays

QUICK = Refinement(iterations=4, resolution=1.5e-4)


@cache
def body():
    """A faster body in an oval ring, with one dead sensor."""
    found = body_scan(55, count=128)
    found.recording.pressure[5] = np.nan
    return found


@pytest.mark.parametrize("dimension", [2, 3])
def test_rays_integrate_a_linear_field_exactly_and_stop_at_its_edge(dimension):
    box = np.array([[-1.0, 1.0]] * dimension)
    rays, end = Rays(box / 2, box, 400), np.eye(dimension)[0]
    lengths = np.linalg.norm(end - rays.nodes, axis=1)
    expected = lengths * (2 + (rays.nodes[:, 1] + end[1]) / 2)
    assert rays.integrals(end) @ (2 + rays.points[:, 1]) == pytest.approx(expected, rel=0.01)
    beyond = rays.integrals(rays.nodes + 9 * end).sum(axis=1)
    assert beyond == pytest.approx(1 - rays.nodes[:, 0], rel=1e-5)
    along_an_edge = Rays(box, box, 1).integrals(box[:, 0] + 2 * end).sum(axis=1)[0]
    assert along_an_edge == pytest.approx(2)


def test_a_body_in_an_oval_ring_is_found_drawn_and_saved(tmp_path):
    truth = body()
    result, flat = (
        fem_isp.reconstruct(truth.recording, refinement=replace(QUICK, delays=d)) for d in (True, False)
    )
    found, scan = result.report["scan"]["delays"], flat.report["scan"]
    assert found["kept"] == "body" and found["ovalness"] == pytest.approx(truth.ovalness, abs=3e-5)
    speeds = found["water_speed"], found["tissue_speed"]
    assert speeds == pytest.approx((truth.water, truth.tissue), rel=found["uncertainty"])
    assert result.report["scan"]["sound_speed"] == pytest.approx(scan["sound_speed"], rel=3e-3)
    assert scan["delays"] is None and flat.sound_speed is None
    for name, image in result.stages.items():
        assert truth.likeness(image) > truth.likeness(flat.stages[name]) + 0.1

    result.save(tmp_path, plot=False)
    loaded = fem_isp.Result.load(tmp_path)
    assert np.nanmin(loaded.sound_speed.values) == pytest.approx(found["water_speed"], abs=3)
    assert any("scale may be" in panel.get_title() for panel in loaded.plot().axes)


def test_a_given_map_goes_through_the_same_rays():
    truth = body_scan(42, count=64)
    result = fem_isp.reconstruct(
        truth.recording, fem_isp.WaveEquation(sound_speed=truth.speeds), refinement=QUICK
    )
    assert result.report["scan"]["delays"] == {"kept": "map"} and truth.likeness(result.image) > 0.75
    assert result.report["scan"]["better_sound_speed"] is None


def test_a_map_that_does_not_focus_the_scan_is_warned_of(scan):
    recording = scan(24, phase=90)
    fast = fem_isp.Image((np.array([-0.015, 0.015]),) * 2, [[1560, 1560], [1560, 1561]])
    found, codes = judged(recording, fast, delays=True)
    assert codes == ["better-speed"] and found.better_speed == pytest.approx(1480, abs=5)
    assert large_misfit(found, 0.5, "").code == "scan-misfit"
    shuffled = replace(recording, pressure=np.random.default_rng(0).permutation(recording.pressure))
    assert judged(shuffled, fast, delays=True)[1] == ["no-focus"]


@pytest.mark.parametrize(("offset", "fastest", "warns"), [(0, 1, False), (1, 1, False), (1, 1.2, True)])
def test_a_map_is_marched_for_a_simulation_but_not_for_a_digitiser(offset, fastest, warns):
    """Neither has a laser's spike or a turned phase. The map's fast corner is outside the ring."""
    ring = np.pad(fem_isp.ring_sensors(24)[0], ((0, 0), (0, 1)))
    heard = gaussian_recording(ring, ring, np.linspace(0, 2, 200), (0.1, 0, 0), 0.025).pressure
    heard = heard / heard.max() + offset * np.random.default_rng(0).normal(2, 0.1, (24, 1))
    values = np.ones((21, 21))
    values[-1, -1] = fastest + 0.01
    speeds = fem_isp.Image((np.linspace(-1, 1, 21),) * 2, values)
    recording = fem_isp.Recording(sensors=ring[:, :2], t=np.linspace(0, 2, 200), pressure=heard)
    scan, codes = judged(recording, speeds, delays=True)
    assert summary.scan_report(scan)["delays"] == ({"kept": "map"} if offset else None)
    assert scan.is_measured == offset and codes == ["bent-rays"] * warns


def test_a_map_in_3d_focuses_a_point_within_a_faster_ball(monkeypatch):
    """From the ball's centre, rays are straight. Below the sensors' rim, a delay looks like a shift."""
    monkeypatch.setattr("fem_isp.scans.focusing.view._POINTS", 16**3)
    bowl, t, centre = fem_isp.sphere_sensors(128)[0][64:], np.linspace(0, 1.4, 140), (0.05, -0.03, 0)
    heard = gaussian_recording(bowl, bowl, t + 0.5 * (1 - 1 / 1.08), centre, 0.03).pressure
    axes = (np.linspace(-1, 1, 61),) * 3
    inside = np.linalg.norm(grid_points(axes) - centre, axis=1).reshape(61, 61, 61) < 0.5
    wave = fem_isp.WaveEquation(sound_speed=fem_isp.Image(axes, 1 + 0.08 * inside))
    settings = Refinement(iterations=6, resolution=0.02, region=(-0.15, 0.15) * 3, phase=1)
    result = fem_isp.reconstruct(
        fem_isp.Recording(sensors=bowl, t=t, pressure=heard), wave, refinement=settings
    )
    assert result.report["scan"]["delays"] == {"kept": "map"}
    for image in result.stages.values():
        assert grid_points(image.axes)[np.nanargmax(image.values)] == pytest.approx(centre, abs=0.015)


def test_water_that_cannot_be_is_doubted():
    recording = body_scan(1045).recording
    scan, codes = judged(replace(recording, t=1.08 * recording.t), delays=True)
    assert "no such speed" in summary.choices(scan)["water speed"].reason and codes == ["unusual-water"]


def test_a_given_speed_that_the_medium_cannot_have_is_kept_and_warned_of():
    scan, codes = judged(body().recording, 1430, delays=True)
    assert scan.sinogram.delays is None and scan.speed == 1430 and codes == ["better-speed"]


def test_an_oval_ring_in_uniform_water_gets_no_tissue():
    truth = body_scan(57)
    scan, codes = judged(truth.recording, delays=True)
    assert not codes and "no such speed" not in summary.choices(scan)["water speed"].reason
    medium, focus = scan.found.medium, scan.found.one_speed
    assert medium.speeds is None and medium.numbers["ovalness"] == pytest.approx(truth.ovalness, abs=3e-5)

    # Had one speed scored no more than chance, only the delays would speak for it.
    chance = replace(focus, scores=focus.scores / focus.height, broad=0 * focus.broad)
    said = summary.choices(replace(scan, found=replace(scan.found, one_speed=chance)))
    assert "only with the delays" in said["sound speed"].reason


def test_delays_that_make_discs_agree_but_sharpen_nothing_are_not_kept():
    medium = judged(good_scan(52, count=64).recording, delays=True)[0].found.medium
    assert medium.agreement["body"] > 1.5 * medium.agreement["one_speed"] and medium.delays is None


@pytest.mark.parallel(2)
def test_ranks_find_the_same_delays():
    serial, parallel = (
        fem_isp.backproject(body().recording, comm=c) for c in (MPI.COMM_SELF, MPI.COMM_WORLD)
    )
    assert distance(parallel.values, serial.values) < 1e-4
