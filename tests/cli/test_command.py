import dataclasses
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT, run
from exact import distance, ring_recording
from mpi4py import MPI
from saving import save_hdf5

import fem_isp
from fem_isp.cli import main
from fem_isp.cli.arguments import parse
from fem_isp.cli.inputs import equation_from
from fem_isp.runtime.parallel import on_root

WORLD = MPI.COMM_WORLD
INTERVAL = ROOT / "tests/released/ff8c1f5/recording.npz"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    ring_recording(noise=0.05)[0].save(path := tmp_path_factory.mktemp("ring") / "data.npz")
    return path


def command(*words):
    return main([str(word) for word in words])


def image(path):
    return fem_isp.read_image(path, "p").values


def report(folder):
    return json.loads((folder / "report.json").read_text())


@pytest.mark.parallel(2)
def test_simulate_then_reconstruct_on_a_mesh(shared_path, monkeypatch, capsys):
    monkeypatch.chdir(shared_path)
    # The demos draw real pictures on two ranks.
    monkeypatch.setattr("fem_isp.io.results.StoredResult.draw", lambda _, to: (to / "source.png").touch())
    square = (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        "$Nodes\n4\n1 -1 -1 0\n2 1 -1 0\n3 1 1 0\n4 -1 1 0\n$EndNodes\n"
        "$Elements\n2\n1 2 2 1 1 1 2 3\n2 2 2 1 1 1 3 4\n$EndElements\n"
    )
    on_root(WORLD, lambda: Path("square.msh").write_text(square))
    both = ("--model", ROOT / "forms/damping.py", "--domain", "square.msh")
    record = "--out d.npz --truth truth.npz --resolution 0.04 --noise 0.02 --count 96 --samples 61"
    assert command("simulate", *both, *record.split()) == 0
    assert command("reconstruct", "d.npz", "--out", "r", "--cells", 10, "--no-find-causes", *both) == 0
    out, err = capsys.readouterr()
    assert err.count("iteration 1:") == out.count("converged") == (WORLD.rank == 0)
    assert distance(image("r/source.npz"), image("truth.npz")) < 0.03
    assert report(Path("r"))["settings"]["ranks"] == 2
    assert {"source.png", "source.xdmf", "source.vti"} < {path.name for path in Path("r").iterdir()}


def test_flags_reach_the_solver_even_with_a_minus_sign(data, tmp_path):
    flags = "--cells 6 --lambda 1.5 --eta 0.4 --x0 -1e-1 0 --epsilon 1e-3 --start -x --nonlinearity -sin(u)/9"
    more = ("--petsc", "-ksp_rtol 1e-9", "--no-plot", "--no-find-causes")
    assert command("reconstruct", data, "--out", tmp_path, *flags.split(), *more) == 0
    expected = {
        "cells": 6,
        "lambda": 1.5,
        "eta": 0.4,
        "x0": [-0.1, 0],
        "epsilon": 1e-3,
        "nonlinearity": "-sin(u)/9",
    }
    settings = report(tmp_path)["settings"]
    assert {name: settings[name] for name in expected} == expected
    assert settings["petsc_options"]["ksp_rtol"] == "1e-9"


@pytest.mark.parametrize(
    ("flags", "name", "value"),
    [
        ("--ring 0.04", "ring", [0.04]),
        ("--ring 4e-2 270", "ring", [0.04, 270]),
        ("--region -1 1 -2e-1 .5", "region", [-1, 1, -0.2, 0.5]),
        ("--x0 -1 0 --ring 1", "x0", [-1, 0]),
        ("--loss b.npz 0.5", "loss", ["b.npz", "0.5"]),
        ("--movie", "movie", True),
        ("--movie 5", "movie", 5),
    ],
)
def test_a_file_may_follow_a_list_of_numbers(flags, name, value):
    arguments = parse(["reconstruct", *flags.split(), "a.mat", "b.mat", "--out", "r"])
    assert (getattr(arguments, name), arguments.data) == (value, [Path("a.mat"), Path("b.mat")])


def test_refine_keeps_both_results_the_movie_and_no_checkpoint(data, tmp_path):
    flags = "--cells 4 --refine --resolution 0.1 --refine-iterations 10 --region -0.9 0.9 -9e-1 0.9 --no-plot"
    flags += " --movie 3"
    assert command("reconstruct", data, "--out", tmp_path / "r", *flags.split()) == 0
    names = {path.name for path in (tmp_path / "r").iterdir()}
    numbers = {"source.npz", "contraction.npz", "refinement.npz", "report.json"}
    assert names == {*numbers, "source.vti", "wave.pvd", "wave", ".fem_isp.json"}
    assert len(list((tmp_path / "r/wave").iterdir())) == 3
    assert np.array_equal(
        image(tmp_path / "r/source.npz"), image(tmp_path / "r/refinement.npz"), equal_nan=True
    )


def test_a_batch_shares_a_factorisation_and_survives_a_bad_file(data, tmp_path, capsys):
    recording = fem_isp.read(data)
    twice = {name: 2 * getattr(recording, name) for name in ("pressure", "normal_derivative")}
    dataclasses.replace(recording, **twice).save(tmp_path / "twice.npz")
    (tmp_path / "bad.npz").write_bytes(data.read_bytes()[:999])
    files, out = (data, tmp_path / "bad.npz", tmp_path / "twice.npz"), tmp_path / "r"
    assert command("reconstruct", *files, "--out", out, "--cells", 4, "--no-plot") == 1
    assert "bad.npz" in capsys.readouterr().err.split("error:")[1]
    assert report(out / "twice")["contraction"]["factorisation_reused"]
    assert distance(image(out / "twice/source.npz"), 2 * image(out / "data/source.npz")) < 1e-6


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--nonlinearity sin(v)", r"sin\(v\)\n +\^"),
        ("--nonlinearity u_z", "u_z"),
        ("--nonlinearity log(u) --lambda 2", "not finite"),
        ("--coefficient x", "must be positive"),
        ("--sound-speed -3", "must be positive"),
        ("--sound-speed fast", "not a number, a file or auto"),
        pytest.param(f"--sound-speed {'1+' * 200}1", "not a number", id="too long for a file's name"),
        ("--model missing.py", "missing.py"),
        ("--model leaves.py", r"leaves\.py, line 1 failed with SystemExit"),
        ("--cells 900000", "largest that fits is --cells"),
        ("--resolution 1e-12", "raise --resolution"),
        ("--petsc asm", "no option"),
    ],
)
def test_a_fault_gives_one_message_and_keeps_the_result(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    Path("leaves.py").write_text("raise SystemExit")
    shutil.copytree(ROOT / "tests/released/ff8c1f5/result", tmp_path, dirs_exist_ok=True)
    earlier = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert command("reconstruct", INTERVAL, "--out", tmp_path, "--cells", 4, "--quiet", *flags.split()) == 1
    text = capsys.readouterr().err
    assert re.search(message, text)
    assert text.count("error:") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == earlier


@pytest.mark.parallel(2)
@pytest.mark.parametrize("flags", [("--out", INTERVAL / "below"), ("--coefficient", "where(x > 0.9, -1, 1)")])
def test_every_rank_fails_and_one_speaks(shared_path, capsys, flags):
    assert command("reconstruct", INTERVAL, "--out", shared_path, "--quiet", *flags) == 1
    out, err = capsys.readouterr()
    assert not out and len(err.splitlines()) == err.count("error:") == (WORLD.rank == 0)


def test_a_ulimit_is_respected_and_the_advised_mesh_fits_under_it(data, tmp_path):
    def attempt(cells):
        line = f"ulimit -v 1100000; fem-isp reconstruct {data} --out r --cells {cells} --no-plot"
        return run("sh", "-c", line, cwd=tmp_path, OPENBLAS_NUM_THREADS="1")

    largest = int(re.search(r"fits is --cells (\d+)", attempt(36).stderr)[1])
    assert largest > 10
    assert attempt(largest).returncode == 0


def test_inspect_says_what_it_understood(tmp_path, capsys):
    recording = ring_recording(pressure_only=True)[0]
    recording.pressure[5] = np.nan
    dataclasses.replace(recording, t=recording.t * 1e-5, sensors=recording.sensors / 100).save(
        tmp_path / "si.npz"
    )
    assert command("inspect", tmp_path / "si.npz", "--out", tmp_path) == 0
    text = capsys.readouterr().out
    for expected in ("64 in 2D", "closed", "rate of 4e+06", "(--sound-speed overrides)", "1 dead channel"):
        assert expected in text
    assert (tmp_path / "si.inspect.png").exists()


def test_inspect_goes_on_after_a_bad_file_and_says_what_a_speed_is(tmp_path, capsys):
    (tmp_path / "cut.npz").write_bytes(b"PK")
    files = tmp_path / "cut.npz", INTERVAL
    assert command("inspect", *files, "--no-plot", "--coefficient", "1 + exp(-9*x**2)") == 1
    out, err = capsys.readouterr()
    assert err.count("cut.npz") == 1 and "recording.npz" in out
    assert re.search("sound speed: .* at the sensors; .* may vary", out)
    assert command("inspect", files[0], files[0], "--no-plot", "--debug") == 1
    assert capsys.readouterr().err.count("error: " + f"{files[0]}: Traceback") == 2


def test_each_map_may_be_in_hdf5(tmp_path):
    names = ("sound_speed", "westervelt", "loss")
    save_hdf5(path := tmp_path / "maps.h5", {"x": [0, 1]} | {name: [1, len(name)] for name in names})
    flags = [f"--{name.replace('_', '-')}={path}" for name in names]
    equation = equation_from(parse(["inspect", "scan.mat", *flags]))
    assert [equation[name].values[1] for name in names] == list(map(len, names))


def test_help_imports_no_dolfinx():
    done = run("fem-isp", "reconstruct", "--help", PYTHONPROFILEIMPORTTIME="1")
    assert "--nonlinearity" in done.stdout
    assert "argparse" in done.stderr
    assert not re.search(r"dolfinx|petsc|numpy", done.stderr)


def test_without_dolfinx_it_says_how_to_get_it(data):
    hide = "import sys; sys.modules['dolfinx'] = None; from fem_isp.cli import main; sys.exit(main())"
    done = run("python", "-c", hide, "reconstruct", data, "--out", data.parent)
    assert done.returncode == 1
    assert "[binary]" in done.stderr
    assert "Traceback" not in done.stderr
