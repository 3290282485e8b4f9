import re

import numpy as np
import pytest
from exact import distance, gaussian_recording, ring_recording
from mpi4py import MPI

import fem_isp
from fem_isp import Contraction, reconstruct
from fem_isp.contraction.planning import tuning
from fem_isp.contraction.planning.solvers import LinearSolvers
from fem_isp.contraction.planning.unit_domain import UnitDomain
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.runtime import memory

INTERVAL, T = fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 2, 401)


def solvers(dimension=2, *, sensors=None, recordings=1, **settings):
    sensors = sensors or fem_isp.box_sensors([-1] * dimension, [1] * dimension, 67 if dimension == 2 else 16)
    settings = Contraction(**settings)
    layout = UnitDomain(infer_boundary(*sensors), T, fem_isp.WaveEquation(), settings, MPI.COMM_WORLD)
    return LinearSolvers(layout, settings, recordings, 2**40)


@pytest.mark.parametrize(
    ("cells", "circumstances", "best"),
    [
        (16, {}, "direct"),
        (24, {}, "modal"),
        (24, {"recordings": 200, "epsilon": 1e-5}, "direct"),
        (24, {"epsilon": 1e-14}, "direct"),
        (64, {"recordings": 49}, "modal"),
        (5, {"dimension": 3}, "modal"),
        (10, {"dimension": 3}, "tensor"),
        (10, {"sensors": fem_isp.sphere_sensors(300)}, "modal"),
        (64, {"assembly": "space-time"}, "direct"),
        (64, {"petsc_options": {"-mat_mumps_icntl_14": 60}}, "direct"),
        (64, {"petsc_options": {"ksp_type": "preonly"}}, "direct"),
        (64, {"petsc_options": {"ksp_monitor": None}}, "modal"),
    ],
)
def test_the_solver_is_chosen_by_cost_and_by_what_the_options_need(cells, circumstances, best):
    assert solvers(**circumstances).ranked(cells, circumstances.get("epsilon", 1e-4))[0] == best


@pytest.mark.parametrize("name", ["modal", "tensor"])
def test_a_solver_without_a_matrix_is_refused_where_one_is_needed(name):
    with pytest.raises(fem_isp.InputError, match=f"{name}'` forms no matrix"):
        solvers(linear_solver=name, petsc_options={"pc_type": "lu"})


def test_a_long_run_is_announced_with_a_quicker_mesh():
    assert solvers().announcement("modal", 24, 1e-4) is None
    notice = solvers().announcement("modal", 96, 1e-4)
    assert 55 < int(re.search(r"about \d+ minutes.*`cells=(\d+)`", notice)[1]) < 70


@pytest.mark.parametrize("solver", ["direct", "modal"])
def test_a_job_that_cannot_fit_names_the_largest_mesh_that_would(monkeypatch, solver):
    monkeypatch.setattr(memory, "available", lambda comm: 170 * 2**20)

    def run(cells):
        return reconstruct(ring_recording()[0], contraction=Contraction(cells=cells, linear_solver=solver))

    with pytest.raises(fem_isp.MemoryLimitError) as refusal:
        run(100_000)
    largest = int(re.search(r"`cells=(\d+)`", str(refusal.value))[1])
    assert run(largest).converged
    with pytest.raises(fem_isp.MemoryLimitError):
        run(largest + 3)


def test_the_default_mesh_follows_the_data_within_what_the_sensors_hold():
    t = np.linspace(0, 2, 800)
    wavelengths = 20
    needed = tuning.cells_needed(np.sin(np.pi * wavelengths * t)[None], t, 1.0, 2)
    assert 2.5 * wavelengths <= needed <= 3 * wavelengths
    assert [tuning.default_cells(needed, spacing, 2) for spacing in (0.02, 0.05, 0.5)] == [needed, 40, 16]


def test_each_recording_of_a_batch_gets_the_answer_that_it_would_get_alone():
    recordings = [
        gaussian_recording(*INTERVAL, T, (0.1,), width, noise=noise)
        for width, noise in ([(0.3, 0.0), (0.022, 0.0), (0.3, 0.6), (0.3, 0.59), (0.3, 0.0)])
    ]
    with fem_isp.Solver() as solver:
        together = [solver.solve(recording) for recording in recordings]
    for result, recording in zip(together, recordings, strict=True):
        assert distance(result.image.values, reconstruct(recording).image.values) < 1e-9
    assert together[1].report["settings"]["cells"] > together[0].report["settings"]["cells"]
    assert [each.report["contraction"]["factorisation_reused"] for each in together] == [0, 0, 0, 1, 0]
