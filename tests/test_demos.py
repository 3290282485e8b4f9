"""The demos, each held to a figure that does not come from our own code."""

import contextlib
import io
import logging
import re
import runpy
import sys

import numpy as np
import pytest
from commands import ROOT
from mpi4py import MPI

import fem_isp
from fem_isp.io.results import StoredResult


@pytest.fixture
def demo(shared_path, monkeypatch, caplog):
    """Runs a demo on all ranks, and gives each what rank 0 printed."""

    def run(name, *words):
        if name != "sphere":  # A result's own pictures are slow to draw, and have their own tests.
            monkeypatch.setattr(StoredResult, "draw", lambda *_: None)
        monkeypatch.setattr(sys, "argv", [name, "--out", *map(str, (shared_path, *words))])
        with caplog.at_level(logging.ERROR, "fem_isp"), contextlib.redirect_stdout(io.StringIO()) as text:
            runpy.run_path(ROOT / "demos" / f"{name}.py", run_name="__main__")
        return MPI.COMM_WORLD.bcast(text.getvalue())

    return run


def errors(text):
    return [float(found) for found in re.findall(r"error ([\d.]+)%", text)]


@pytest.mark.parametrize(
    ("number", "flags", "published"), [(1, [], 5.4), (3, ["--cells", 11], 34.5), (4, ["--cells", 13], 36.0)]
)
def test_paper_tests_beat_the_papers_errors(demo, shared_path, number, flags, published):
    assert errors(demo("paper_tests", number, *flags))[0] < published
    assert (shared_path / f"test{number}/panels.png").exists()


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_the_papers_recipe_gives_the_reference_traces(reference_data, number):
    clean = runpy.run_path(ROOT / "demos/paper_tests.py")["record"](number, noise=0)
    noisy = fem_isp.read(reference_data / f"paper/test{number}.npz")
    assert clean.sensors == pytest.approx(noisy.sensors)
    for name in ("pressure", "normal_derivative"):
        ours, theirs = getattr(clean, name), getattr(noisy, name)
        assert (np.abs(theirs - ours) <= 0.1001 * np.abs(ours) + 1e-6 * np.abs(ours).max()).all()


@pytest.mark.parallel(2)
def test_the_second_paper_test_on_two_ranks(demo, shared_path):
    assert errors(demo("paper_tests", 2, "--cells", 8))[0] < 7.07
    MPI.COMM_WORLD.barrier()
    assert (shared_path / "test2/panels.png").exists()


def test_carleman_weight(demo):
    text = demo("carleman_weight", "--cells", 8)
    counts = [int(count) for count in re.findall(r"(\d+) iterations", text)]
    assert "λ = 0: no convergence" in text
    assert counts[0] > counts[1] > counts[2]


def test_own_equation(demo):
    assert errors(demo("own_equation", "--cells", 10))[0] < 4


@pytest.mark.parallel(2)
def test_space_time_view(demo, shared_path):
    text = demo("space_time_view", "--cells", 8, "--no-plot")
    assert float(text.split()[-1]) == pytest.approx(1, abs=0.05)
    assert (shared_path / "solution.vtu").exists()


@pytest.mark.parallel(2)
def test_sphere(demo, shared_path):
    assert errors(demo("sphere", "--cells", 4))[0] < 12
    assert (shared_path / "source.png").exists()


def test_own_solver(demo):
    assert float(demo("own_solver").split()[-1]) < 1e-6


def test_own_weight(demo, shared_path):
    ours, theirs = errors(demo("own_weight", "--cells", 8))
    assert max(ours, theirs) < 3
    assert (shared_path / "convergence.png").exists()


def test_acoustics(demo):
    lossless, tissue = errors(demo("acoustics", "--cells", 10))
    assert 2 * tissue < lossless


def test_memory(demo):
    without, with_memory = errors(demo("memory", "--cells", 16))
    assert with_memory < 1 < without


def test_strong_wave(demo, shared_path):
    mild = "--strength", 5, "--width", 0.3, "--growth", 0.8, "--steps", 1
    rival, _, ours = errors(demo("strong_wave", *mild))
    assert ours < 2 < rival and (shared_path / "strong_wave.png").exists()


def test_vessels(demo, shared_path):
    text = demo("vessels", "--width", 0.25, "--strength", 3)
    assert float(re.search(r"recovered: ([\d.]+)%", text)[1]) < 10
    assert (shared_path / "vessels.png").exists()
