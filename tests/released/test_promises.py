"""Programs written for a release keep working, and the files that it stored keep opening."""

import dataclasses
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from exact import error

import fem_isp
from fem_isp.cli import main

HERE = Path(__file__).parent
STORE = runpy.run_path(HERE / "store.py")
WAVE = fem_isp.WaveEquation(nonlinearity=STORE["FORCE"])

# Oldest first, each with the version of recordings that it brought.
VERSIONS = {"5b3eee7": 1, "ff8c1f5": 2, "0cf5bbe": 3}
RELEASES = [HERE / name for name in VERSIONS]


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def load(path):
    return json.loads(path.read_text())


def paths_in(report, above=()):
    for key, value in report.items():
        yield (*above, key)
        # Which timings and PETSc options there are depends on the run.
        if isinstance(value, dict) and key not in ("timings", "petsc_options"):
            yield from paths_in(value, (*above, key))


def test_every_call_that_worked_still_binds(release):
    today = STORE["signatures"]()
    for name, then in load(release / "signatures.json").items():
        now = today[name]
        by_position = [[p[0] for p in parameters if p[1]] for parameters in (then, now)]
        assert by_position[1][: len(by_position[0])] == by_position[0], name
        assert {p[0] for p in then} <= {p[0] for p in now}, name
        assert {p[0] for p in now if not p[2]} <= {p[0] for p in then if not p[2]}, name


def test_every_flag_stays(release, capsys):
    for command, flags in load(release / "flags.json").items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert set(flags) <= set(STORE["flags_in"](capsys.readouterr().out))


def test_a_recording_opens_whole(release):
    recording = fem_isp.read(release / "every_field.npz")
    with np.load(release / "every_field.npz") as stored:
        assert stored["format_version"] == VERSIONS[release.name]
        for name in set(stored) - {"format_version"}:
            np.testing.assert_array_equal(getattr(recording, name), stored[name], err_msg=name)


def test_a_result_opens_whole(release):
    with np.load(release / "result/source.npz") as stored:
        for name in ("p", "p_std"):
            image = fem_isp.read_image(release / "result/source.npz", name)
            np.testing.assert_array_equal([*image.axes, image.values], [stored["x"], stored[name]])


def test_a_result_loads(release):
    result = fem_isp.Result.load(release / "result")
    assert {"format_version": 1, **result.report} == load(release / "result/report.json")
    for name, image in {"source": result.image, **result.stages}.items():
        np.testing.assert_array_equal(image.values, np.load(release / f"result/{name}.npz")["p"])
    assert set(result.stages) == {"contraction", "refinement"}
    np.testing.assert_array_equal(result.std.values, np.load(release / "result/source.npz")["p_std"])
    assert error(fem_isp.sample(result.source, result.image.axes), STORE["SOURCE"]) < 0.02


def test_a_checkpoint_resumes(release, tmp_path):
    settings = fem_isp.Refinement(**STORE["REFINEMENT"])
    shutil.copytree(release / "unfinished", tmp_path, dirs_exist_ok=True)
    recording = fem_isp.read(release / "recording.npz")
    result = fem_isp.reconstruct(recording, WAVE, refinement=settings, checkpoint=tmp_path)
    assert result.report["refinement"]["resumed_at"] == 4
    assert error(result.image, STORE["SOURCE"]) < 0.02


def test_the_command_writes_every_file_and_key(release, tmp_path):
    flags = f"--cells 8 --refine --draws 4 --no-plot --nonlinearity={STORE['FORCE']}"
    assert main(["reconstruct", str(release / "recording.npz"), "--out", str(tmp_path), *flags.split()]) == 0
    for stored in (release / "result").glob("*.npz"):
        assert set(np.load(stored)) <= set(np.load(tmp_path / stored.name))
    then, now = (set(paths_in(load(folder / "report.json"))) for folder in (release / "result", tmp_path))
    assert not then - now
    assert error(fem_isp.read_image(tmp_path / "source.npz", "p"), STORE["SOURCE"]) < 0.02


def test_a_scan_is_reported_with_every_key(tmp_path):
    assert main(["reconstruct", str(RELEASES[-1] / "scan.npz"), "--out", str(tmp_path), "--no-plot"]) == 0
    # The first release had no scans, and the others stored the same one.
    for release in RELEASES[1:]:
        then, now = load(release / "scan_report.json"), load(tmp_path / "report.json")
        assert then["scan"]
        assert not set(paths_in(then)) - set(paths_in(now))
    image = fem_isp.read_image(tmp_path / "source.npz", "p")
    assert image.at(np.array([[0.001, 0]]))[0] > 0.9 * np.nanmax(image.values)


def test_a_program_gets_its_functions_and_solver():
    numbers = []
    settings = fem_isp.Contraction(cells=12, start="paper", monitor=lambda n, change, p: numbers.append(n))
    for assembly in ("separated", "space-time"):
        numbers.clear()
        solver = fem_isp.Solver(WAVE, contraction=dataclasses.replace(settings, assembly=assembly))
        result = solver.solve(fem_isp.read(RELEASES[0] / "recording.npz"))
        assert numbers == list(range(result.iterations + 1))
        assert solver.ksp.getConvergedReason() > 0
        assert solver.forms.iterate in solver.forms.L.coefficients()
        solver.close()
        x = np.linspace(-1, 1, 41)
        assert error(fem_isp.sample(result.source, [x]), STORE["SOURCE"]) < 0.02
        at_start = fem_isp.sample(result.solution, [x, np.array([0, 1.0])]).values[:, 0]
        assert error(fem_isp.Image([x], at_start), STORE["SOURCE"]) < 0.02


def test_anything_false_still_asks_for_the_default_settings():
    recording = fem_isp.simulate("exp(-9*x**2)", False, sensors=[[-1], [1]], t=np.linspace(0, 2, 41))
    assert fem_isp.reconstruct(recording, False, contraction=False, checkpoint=False).converged
