"""Scans from the recording to the result."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from exact import distance, error, ring_recording
from scipy.ndimage import gaussian_filter

import fem_isp
from fem_isp import Refinement, cli
from fem_isp.refinement.stage import RefinementStage
from fem_isp.workflow import deferred

QUICK = Refinement(iterations=15, resolution=1.5e-4)


def test_a_sparse_ring_full_of_echoes_beats_its_backprojection(scan, likeness):
    result = fem_isp.reconstruct(scan(24, phase=-90, clutter=0.75, noise=0.05))
    assert result.report["source"] == "refinement" and result.converged
    fit, backprojection = (likeness(result.stages[name]) for name in ("refinement", "backprojection"))
    assert fit > max(0.9, backprojection + 0.02)


def test_the_command_and_python_take_a_bare_sinogram_alike(scan, likeness, tmp_path, capsys):
    volts = scan(32, phase=90).pressure
    scipy.io.savemat(path := tmp_path / "ring.mat", {"sinogram": (volts / volts.max() * 3e4).astype("i2")})
    geometry = [str(path), "--ring", "0.015", "--sampling-rate", "2e7", "--no-plot", "--out", str(tmp_path)]
    assert cli.main(["inspect", *geometry]) == 0
    inspected = capsys.readouterr().out
    assert cli.main(["reconstruct", "--refine-iterations", "15", "--resolution", "1.5e-4", *geometry]) == 0
    printed = capsys.readouterr()
    for flag in (
        "--mute",
        "--no-remove-offset",
        "--sound-speed",
        "--phase",
        "--spreading",
        "--band",
        "--region",
    ):
        assert flag in inspected and flag in printed.err
    assert "thickness" in printed.out

    result = fem_isp.reconstruct(fem_isp.read(path, ring=0.015, sampling_rate=2e7), refinement=QUICK)
    assert likeness(result.image) > 0.9
    assert json.loads((tmp_path / "report.json").read_text())["scan"] == result.report["scan"]
    for file, image in {"source": result.image, "backprojection": result.stages["backprojection"]}.items():
        assert distance(fem_isp.read_image(tmp_path / f"{file}.npz", "p").values, image.values) < 1e-9


def test_each_scan_of_a_batch_gets_its_own_calibration(scan):
    first, second = scan(24, speed=1450, phase=90), scan(24, speed=1530)
    solver = fem_isp.Solver(refinement=(settings := replace(QUICK, iterations=3)))
    solver.solve(first)
    together, alone = solver.solve(second), fem_isp.reconstruct(second, refinement=settings)
    assert together.report["settings"]["sound_speed"] == pytest.approx(1530, abs=3)
    assert distance(together.image.values, alone.image.values) < 1e-9


def test_the_users_choices_override_the_datas(scan, likeness):
    recording = fem_isp.condition(scan(32, phase=90), band=(1e5, 2e6))
    region = (-0.004, 0.004, -0.003, 0.005)
    result = fem_isp.reconstruct(
        recording, refinement=replace(QUICK, phase=-90, region=region, prior="smooth")
    )
    assert [axis[k] for axis in result.image.axes for k in (0, -1)] == pytest.approx(region)
    assert result.report["refinement"]["prior"] == "smooth"
    assert likeness(result.image) < -0.8


@pytest.mark.parametrize(("delays", "model"), [(True, "closed form"), (False, "marching")])
def test_a_speed_map_takes_the_sensors_phase_too(scan, likeness, delays, model):
    axes = (np.array([-0.015, 0.015]),) * 2
    wave = fem_isp.WaveEquation(sound_speed=fem_isp.Image(axes, [[1480, 1480], [1480, 1480.1]]))
    settings = Refinement(iterations=5, resolution=5e-4, delays=delays)
    result = fem_isp.reconstruct(scan(32, phase=90), wave, refinement=settings)
    assert result.report["refinement"]["model"] == model
    assert likeness(result.image) > 0.8


def test_a_fit_that_fails_leaves_the_backprojection(scan, likeness, monkeypatch, tmp_path):
    def fail(*arguments, **options):
        raise fem_isp.DivergenceError("it blew up")

    monkeypatch.setattr(RefinementStage, "run", fail)
    result = fem_isp.reconstruct(scan(phase=90), refinement=Refinement(delays=False))
    assert result.report["source"] == "backprojection" and not result.converged
    assert any("only a backprojection" in warning and "it blew up" in warning for warning in result.warnings)
    result.save(tmp_path)
    assert likeness(fem_isp.Result.load(tmp_path).image) > 0.8


def test_fine_detail_goes_to_the_refinement_and_the_contraction_waits_until_it_is_read(monkeypatch):
    monkeypatch.setattr(deferred, "_CELLS", 6)
    recording, source = ring_recording(width=0.04, count=128, samples=161, noise=0.05, pressure_only=True)
    solver = fem_isp.Solver()
    result = solver.solve(recording)
    assert result.report["source"] == "refinement" and error(result.image, source) < 0.05
    assert solver.ksp.getConvergedReason() > 0
    solver.close()
    asked = fem_isp.reconstruct(recording, contraction=fem_isp.Contraction(cells=6))
    assert asked.report["source"] == "contraction"
    assert distance(result.solution.x.array, asked.solution.x.array) < 1e-6
    assert error(result.stages["contraction"], asked.image) < 0.02


@pytest.mark.parametrize(
    ("case", "every", "resolution", "least"), [("ring", 2, 1.5e-4, 0.95), ("sparse", 1, None, 0.88)]
)
def test_a_scanner_made_by_another_program(reference_data, case, every, resolution, least):
    ring = fem_isp.read(reference_data / f"scanner/{case}.mat", ring=0.04, sampling_rate=4e7)
    ring = replace(ring, sensors=ring.sensors[::every], normals=None, pressure=ring.pressure[::every])
    result = fem_isp.reconstruct(ring, refinement=Refinement(resolution=resolution))
    truth = fem_isp.read_image(reference_data / f"scanner/{case}.truth.npz", "p")
    both = (fem_isp.sample(result.image, truth.axes).values, truth.values)
    assert np.corrcoef(*((p - gaussian_filter(p, 0.03 * len(p))).ravel() for p in both))[0, 1] > least
    assert result.report["scan"]["sound_speed"] == pytest.approx(1482, abs=3)
    assert not result.warnings
