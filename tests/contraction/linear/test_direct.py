import re

import numpy as np
import pytest
from exact import distance, gaussian_recording, ring_recording
from mpi4py import MPI
from petsc4py import PETSc

import fem_isp
from fem_isp import Contraction, reconstruct
from fem_isp.contraction.linear import direct

SCHWARZ = {
    "mat_type": "aij",
    "pc_type": "asm",
    "pc_asm_type": "basic",
    "pc_asm_overlap": 1,
    "sub_pc_type": "cholesky",
    "sub_pc_factor_mat_solver_type": "mumps",
}


def run(**options):
    return reconstruct(ring_recording(noise=0.05)[0], contraction=Contraction(cells=6, petsc_options=options))


@pytest.mark.parallel(2)
def test_other_solvers_give_the_default_answer():
    default = run()
    assert max(default.report["contraction"]["linear_iterations"]) <= 3
    assert not default.report["contraction"]["fell_back_to_exact_factor"]
    for options, most in (({"ksp_type": "preonly"}, 1), ({"pc_type": "lu"}, 3), (SCHWARZ, 150)):
        result = run(**options)
        assert distance(result.image.values, default.image.values) < 1e-5
        assert max(result.report["contraction"]["linear_iterations"]) <= most


@pytest.mark.parallel(2)
def test_a_fast_factor_that_fails_gives_way_to_the_exact_one():
    recording = ring_recording()[0]
    settings = {"cells": 8, "epsilon": 1e-14}
    result = reconstruct(recording, contraction=Contraction(**settings))
    exact = reconstruct(recording, contraction=Contraction(**settings, petsc_options={"ksp_type": "preonly"}))
    assert result.report["contraction"]["fell_back_to_exact_factor"]
    assert distance(result.image.values, exact.image.values) < 1e-4


def test_an_exact_factor_that_does_not_fit_is_refused_each_time(monkeypatch):
    def refuse(self, cells):
        raise fem_isp.MemoryLimitError("the exact factor does not fit")

    monkeypatch.setattr("fem_isp.contraction.planning.solvers.LinearSolvers.require_double_precision", refuse)
    with fem_isp.Solver(contraction=Contraction(cells=8, epsilon=1e-14)) as solver:
        for _ in range(2):
            with pytest.raises(fem_isp.MemoryLimitError):
                solver.solve(ring_recording()[0])


def test_a_solver_that_fails_or_does_not_exist_is_an_error():
    with pytest.raises(fem_isp.DivergenceError, match="linear solver failed"):
        run(pc_type="none", ksp_max_it=3)
    with pytest.raises(fem_isp.InputError, match="nonsense"):
        run(ksp_type="nonsense")


def test_an_option_that_petsc_never_reads_is_named():
    warnings = run(ksp_rtoll=1e-9, ksp_rtol=1e-9, mat_mumps_icntl_14=60).warnings
    assert [re.findall(r"-(\w+)", warning) for warning in warnings] == [["ksp_rtoll"]]


@pytest.mark.parametrize("solver", ["direct", "modal"])
def test_options_under_the_users_prefix_apply_and_stay(solver):
    database = PETSc.Options("mine_")
    database["ksp_rtol"], database["ksp_max_it"] = 1e-7, 1
    settings = Contraction(
        cells=4, linear_solver=solver, petsc_options_prefix="mine_", petsc_options={"ksp_max_it": 99}
    )
    with fem_isp.Solver(contraction=settings) as each:
        each.solve(ring_recording()[0])
        rtol, _, _, most = each.ksp.getTolerances()
        assert (each.ksp.getOptionsPrefix(), rtol, most) == ("mine_", 1e-7, 99)
    assert database.getAll() == {"ksp_rtol": "1e-07", "ksp_max_it": "1"}
    del database["ksp_rtol"], database["ksp_max_it"]


@pytest.mark.parallel(2)
def test_a_precision_that_mumps_lacks_is_refused_or_given_up(monkeypatch):
    with pytest.raises(fem_isp.InputError, match="precision"):
        run(pc_precision="__float128")
    # As if our own default were the one that is lacking.
    monkeypatch.setitem(direct._FAST_FACTOR, "pc_precision", "__float128")
    result = run()
    assert result.converged and "pc_precision" not in result.report["settings"]["petsc_options"]


@pytest.mark.parallel(2)
def test_no_rank_holds_the_whole_matrix():
    solver = fem_isp.Solver(contraction=Contraction(cells=8))
    solver.solve(ring_recording()[0])
    local, whole = solver.ksp.getOperators()[0].getSizes()[0]
    assert 0.3 < local / whole < 0.7


@pytest.mark.parallel(3)
def test_more_ranks_than_cells_and_a_short_workspace_are_survived():
    in_1d = gaussian_recording(*fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 2, 50), (0.1,), 0.3)
    for recording, settings in (
        (in_1d, Contraction(cells=2)),
        (ring_recording()[0], Contraction(cells=6, petsc_options={"mat_mumps_icntl_14": -50})),
    ):
        serial, parallel = (
            reconstruct(recording, contraction=settings, comm=c) for c in (MPI.COMM_SELF, MPI.COMM_WORLD)
        )
        assert distance(parallel.image.values, serial.image.values) < 1e-6
    assert parallel.report["settings"]["petsc_options"]["mat_mumps_icntl_14"] > 0
