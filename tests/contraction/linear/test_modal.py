import dataclasses
import logging
import re

import numpy as np
import pytest
from exact import Manufactured, distance, error, gaussian_recording, ring_recording
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from ranks import largest_difference

import fem_isp
from fem_isp import Contraction, reconstruct
from fem_isp.contraction.linear import cost
from fem_isp.contraction.linear.mode_factors import ModeFactors, dissection
from fem_isp.contraction.linear.time_modes import share_out

T = np.linspace(0, 2, 61)


def with_gaps(recording):
    pressure = recording.pressure.copy()
    pressure[np.random.default_rng(0).random(pressure.shape) < 0.1] = np.nan
    pressure[3] = np.nan
    return dataclasses.replace(recording, pressure=pressure)


def case(name):
    """A recording, its equation and a number of cells."""
    if name == "pressure alone":
        return ring_recording(noise=0.05, pressure_only=True)[0], None, 6
    if name == "3D":
        return gaussian_recording(*fem_isp.sphere_sensors(100), T[:46:3], (0.1, 0, 0), 0.5), None, 2
    problem = Manufactured(1 if name == "1D" else 2)
    if name == "1D":
        return problem.recording(*fem_isp.box_sensors([-1], [1], 1), T), problem.wave, 12
    return with_gaps(problem.recording(*fem_isp.ring_sensors(100), T)), problem.wave, 8


def solved(name, comm=MPI.COMM_WORLD, **settings):
    recording, wave, cells = case(name)
    settings = Contraction(**{"cells": cells} | settings)
    return reconstruct(recording, wave, contraction=settings, comm=comm, find_causes=False)


@pytest.mark.parametrize("name", ["1D", "disk with gaps", "pressure alone", "3D"])
def test_the_answer_is_the_direct_solvers_to_the_tolerance(name):
    direct = solved(name, petsc_options={"ksp_type": "preonly"}, tolerance=1e-6)
    changes = direct.report["contraction"]["changes"]
    for tolerance in (1e-3, 1e-6) if name != "disk with gaps" else (1e-4,):
        modal = solved(name, linear_solver="modal", tolerance=tolerance)
        assert (modal.report["settings"]["linear_solver"], modal.converged) == ("modal", True)
        assert distance(modal.image.values, direct.image.values) < tolerance
        assert modal.iterations <= np.sum(np.greater(changes, tolerance)) + 4


@pytest.mark.parallel(3)
def test_one_rank_and_three_agree_even_with_more_ranks_than_cells():
    def solve(each, comm):
        return solved(each[0], comm, linear_solver="modal", cells=each[1])

    assert largest_difference(solve, [("disk with gaps", 4), ("1D", 2)]) < 1e-7


@pytest.mark.parallel(2)
def test_ranks_share_the_solution_and_the_modes():
    with fem_isp.Solver(contraction=Contraction(cells=8, linear_solver="modal")) as solver:
        solver.solve(ring_recording()[0])
        local, whole = solver.ksp.getOperators()[0].getSizes()[0]
        modes = solver.ksp.getPC().getPythonContext()
        assert 0.3 < local / whole < 0.7
        assert len(modes._factors) == pytest.approx(len(modes.modes) / 2, abs=0.5)


@given(st.integers(1, 300), st.integers(1, 8), st.integers(1, 64))
def test_every_machine_gets_an_equal_share_of_the_modes(modes, machines, ranks_each):
    counts = np.diff(share_out(modes, machines * ranks_each))
    assert counts.sum() == modes
    assert np.ptp(counts) <= 1 and np.ptp(counts.reshape(machines, -1).sum(axis=1)) <= 1


def test_the_steps_hardly_grow_with_the_mesh_and_the_error_does_not():
    recording, source = ring_recording(noise=0.1, count=128)
    steps, errors = [], []
    for cells in (8, 14):
        result = reconstruct(recording, contraction=Contraction(cells=cells, linear_solver="modal"))
        steps.append(result.report["contraction"]["linear_iterations"][0])
        errors.append(error(result.image, source))
    assert steps[1] <= 1.5 * steps[0] <= 30
    assert errors[1] < errors[0] < 0.03


def test_petsc_options_reach_the_ksp_and_the_modes(capfd):
    options = {"ksp_view": None, "ksp_rtol": 1e-7, "modes_pc_factor_mat_solver_type": "mumps"}
    result = solved("1D", petsc_options=options)
    assert re.search(r"relative=1e-07.*modes in 3 windows.*Kronecker", capfd.readouterr().out, re.S)
    assert result.report["settings"]["linear_solver"] == "modal"
    assert distance(result.image.values, solved("1D").image.values) < 1e-5
    assert not result.warnings


def test_a_stalled_solve_is_an_error_or_gives_way_to_the_direct_solver(monkeypatch, caplog):
    few = {"ksp_max_it": 4}
    with pytest.raises(fem_isp.DivergenceError, match="stalled after 4 steps"):
        solved("1D", linear_solver="modal", petsc_options=few)
    # Solves so loose that each hardly moves u must not pass for convergence either.
    with pytest.raises(fem_isp.DivergenceError, match="did not settle"):
        solved("pressure alone", linear_solver="modal", petsc_options={"ksp_rtol": 0.9})

    monkeypatch.setattr(
        "fem_isp.contraction.planning.solvers.LinearSolvers.ranked", lambda self, *mesh: self.names[::-1]
    )
    with caplog.at_level(logging.INFO, "fem_isp"):
        result = solved("1D", petsc_options=few)
    assert "Turning to the direct solver" in caplog.text
    assert (result.report["settings"]["linear_solver"], result.converged) == ("direct", True)


def test_a_solver_goes_on_after_an_interrupt_within_a_solve(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    recording, wave, _ = case("1D")
    with fem_isp.Solver(
        wave, contraction=Contraction(cells=8, linear_solver="modal"), uncertainty=2
    ) as solver:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(ModeFactors, "apply", interrupt)
            solver.solve(recording)
        first, second = (solver.solve(recording).report["contraction"] for _ in range(2))
    assert first["converged"] and second["factorisation_reused"]
    assert first["linear_iterations"] == second["linear_iterations"]


def test_error_bars_are_the_direct_solvers():
    recording = ring_recording(noise=0.1)[0]
    modal, direct = (
        reconstruct(recording, contraction=Contraction(cells=6, linear_solver=each), uncertainty=4).std.values
        for each in ("modal", "direct")
    )
    assert distance(modal, direct) < 0.03


@given(st.lists(st.integers(1, 9), min_size=1, max_size=3))
def test_the_dissection_orders_each_half_and_then_the_plane_between_them(shape):
    box = np.arange(np.prod(shape)).reshape(shape)
    order = list(dissection(box))
    assert sorted(order) == list(range(box.size))
    if max(shape) > 2:
        along = np.unravel_index(order, shape)[np.argmax(shape)] - max(shape) // 2
        assert (np.diff(np.select([along < 0, along > 0], [0, 1], 2)) >= 0).all()


def test_the_dissection_fills_a_factor_as_the_cost_model_says_and_less_than_a_band():
    line = np.eye(31) + 0.3 * (np.eye(31, k=1) + np.eye(31, k=-1))
    matrix = np.kron(line, line) + np.eye(31**2)
    order = list(dissection(np.arange(31**2).reshape(31, 31)))
    nested, banded = (np.count_nonzero(np.linalg.cholesky(m)) for m in (matrix[order][:, order], matrix))
    assert nested == pytest.approx(cost._dissected(((31, 0), (31, 0)))[0], rel=0.02)
    assert nested < 0.7 * banded
