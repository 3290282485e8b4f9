import dataclasses
import logging
import re

import numpy as np
import pytest
import ufl
from exact import Manufactured, distance, error, gaussian_recording
from mpi4py import MPI
from radial import radial_recording, radial_source, radial_traces
from ranks import largest_difference

import fem_isp
from fem_isp import Contraction, reconstruct
from fem_isp.contraction.iteration import History, Step
from fem_isp.contraction.linear import tensor_modes

T = np.linspace(0, 2, 41)
CENTRE = np.array([0.1, -0.05, 0.08])


def cube(across, samples=31, noise=0.02):
    sensors = fem_isp.box_sensors([-1] * 3, [1] * 3, across)
    return gaussian_recording(*sensors, np.linspace(0, 2, samples), CENTRE, 0.35, noise=noise)


def tilted_weight(x, t, strength):
    """No product along the axes."""
    return ufl.exp(strength * (x[0] ** 2 + x[1] ** 2 + 0.3 * x[0] * x[1] - 0.5 * t**2))


def level_corner(u, v, on):
    return ufl.conditional(on.x[0] + on.x[1] > 1.2, 30, 0) * (u.value - 0.5) * v.value * on.dx0


def drift(u, v, on):
    """It pairs u_t with v_x, so its matrices along x and t are not symmetric, though their sum is."""
    return 3 * (u.t + u.grad[0]) * (v.t + v.grad[0]) * on.dx


def case(name):
    """A recording, its equation and settings. Those in 2D have a variable c and a nonlinear F."""
    if name == "3D":
        return cube(6, samples=16), None, {"cells": 2}
    if name == "uneven 3D":
        sensors, normals = fem_isp.box_sensors([-1] * 3, [1] * 3, 6)
        sensors = sensors + (normals == 0) * np.random.default_rng(0).uniform(-0.1, 0.1, sensors.shape)
        return gaussian_recording(sensors, normals, T[::2], CENTRE, 0.35), None, {"cells": 2}
    problem, random = Manufactured(2), np.random.default_rng(0)
    sensors, normals = fem_isp.box_sensors([-1, -0.6], [1, 0.6], 24)
    if name == "uneven sensors":
        sensors = sensors + (normals == 0) * random.uniform(-0.03, 0.03, sensors.shape)
    if name == "disk":
        sensors, normals = fem_isp.ring_sensors(40)
    recording = problem.recording(sensors, normals, T)
    if name == "gaps":
        pressure = np.where(random.random(recording.pressure.shape) < 0.1, np.nan, recording.pressure)
        pressure[3] = np.nan
        recording = dataclasses.replace(recording, pressure=pressure)
    hooks = {"weight": tilted_weight, "terms": [level_corner]} if name == "hooks" else {}
    hooks = {"terms": [drift]} if name == "drift" else hooks
    return recording, problem.wave, {"cells": 3 if name in ("disk", "drift") else 4, **hooks}


def solved(name, comm=MPI.COMM_WORLD, **more):
    recording, wave, settings = case(name)
    settings = Contraction(**{"linear_solver": "tensor"} | settings | more)
    return reconstruct(recording, wave, contraction=settings, comm=comm, find_causes=False)


def method(result):
    return result.report["settings"]["petsc_options"]["ksp_type"]


@pytest.mark.parametrize("name", ["gaps", "uneven sensors", "hooks", "drift", "disk", "3D", "uneven 3D"])
def test_the_answer_is_the_direct_solvers(name):
    direct = solved(name, linear_solver="direct", tolerance=1e-6)
    # Capped solves stop once p moves slowly, which is not quite once it has arrived.
    for tolerance, allowed in ((1e-3, 3e-3), (1e-6, 5e-5))[: 1 if name == "disk" else 2]:
        tensor = solved(name, tolerance=tolerance)
        assert (tensor.report["settings"]["linear_solver"], tensor.converged) == ("tensor", True)
        assert distance(tensor.image.values, direct.image.values) < allowed
    # Conjugate residuals need full rows of sensors, and no hook.
    assert method(tensor) == ("cr" if name == "3D" else "cg")


@pytest.mark.parallel(3)
def test_one_rank_and_three_agree_even_with_more_ranks_than_cells():
    cases = [("hooks", 3), ("3D", 3), ("gaps", 2)]
    assert largest_difference(lambda each, comm: solved(each[0], comm, cells=each[1]), cases) < 1e-6


@pytest.mark.parallel(2)
def test_ranks_share_the_vectors_and_the_diagonal():
    with fem_isp.Solver(contraction=Contraction(cells=4, linear_solver="tensor")) as solver:
        solver.solve(cube(12))
        local, whole = solver.ksp.getOperators()[0].getSizes()[0]
        modes = solver.ksp.getPC().getPythonContext()
        assert 0.35 < local / whole < 0.65
        assert len(modes._diagonals[0]) == pytest.approx(len(modes.modes) / 2, abs=0.5)


def first_steps(recording, cells, reduction, **more):
    options = {"ksp_rtol": reduction, **more}
    settings = Contraction(cells=cells, linear_solver="tensor", petsc_options=options, tolerance=10)
    with fem_isp.Solver(contraction=settings, find_causes=False) as solver:
        return solver.solve(recording).report["contraction"]["linear_iterations"][0]


def test_few_steps_are_needed_and_the_unseen_modes_save_many_where_sensors_are_sparse(monkeypatch):
    assert first_steps(cube(10), 3, 1e-4) <= 35
    steps = first_steps(cube(5), 3, 2e-4)
    monkeypatch.setattr(tensor_modes, "_UNSEEN", -1.0)
    with pytest.raises(fem_isp.DivergenceError, match="stalled"):
        first_steps(cube(5), 3, 2e-4, ksp_max_it=round(steps / 0.7))


def test_conjugate_residuals_serve_only_under_the_papers_weight():
    settings = {"cells": 3, "iterations": 1, "tolerance": 10}
    assert [method(solved("rows", **settings, **more)) for more in ({}, {"lambda_": 3})] == ["cr", "cg"]


def profile(r):
    return 2.5 * np.exp(-((r / 0.45) ** 2))


def test_the_radial_wave_is_exact_without_f_and_of_second_order_with_it():
    radii, t = np.array([1.0, 1.6]), np.linspace(0, 2, 11)
    r = radii[:, None]
    exact = ((r - t) * profile(r - t) + (r + t) * profile(r + t)) / (2 * r)
    assert radial_traces(profile, np.zeros_like, radii, t, 200)[0] == pytest.approx(exact, abs=1e-7)
    coarse, medium, fine = (radial_traces(profile, np.sin, radii, t, n)[0] for n in (100, 200, 400))
    assert np.linalg.norm(coarse - medium) / np.linalg.norm(medium - fine) == pytest.approx(4, rel=0.05)


def test_a_nonlinear_wave_in_3d_converges_to_the_exact_source():
    sensors = fem_isp.box_sensors([-1] * 3, [1] * 3, 14)
    recording = radial_recording(*sensors, T, CENTRE, profile, lambda u: -10 * np.sin(u))

    def missed(cells, nonlinearity):
        wave, settings = fem_isp.WaveEquation(nonlinearity), Contraction(cells=cells, linear_solver="tensor")
        result = reconstruct(recording, wave, contraction=settings, find_causes=False)
        return error(result.image, radial_source(CENTRE, profile))

    coarse, fine = (missed(cells, "-10*sin(u)") for cells in (3, 6))
    assert 3 < np.log2(coarse / fine) < 4 and fine < 0.02
    assert missed(4, None) > 0.3


def test_petsc_options_reach_the_ksp_and_a_tolerance_lifts_the_cap(capfd):
    result = solved("gaps", petsc_options={"ksp_view": None, "ksp_rtol": 1e-8}, iterations=1)
    assert re.search(r"relative=1e-08.*the diagonal in.*along each axis", capfd.readouterr().out, re.S)
    assert result.report["contraction"]["linear_iterations"][0] > 20
    assert max(solved("gaps", iterations=1).report["contraction"]["linear_iterations"]) <= 20


def test_a_stalled_solve_is_an_error_or_gives_way_to_the_modal_solver(monkeypatch, caplog):
    with pytest.raises(fem_isp.DivergenceError, match=r"stalled after 2 steps.*linear_solver='modal'"):
        solved("3D", petsc_options={"ksp_max_it": 2})
    monkeypatch.setattr(
        "fem_isp.contraction.planning.solvers.LinearSolvers.ranked",
        lambda self, *mesh: sorted(self.names)[::-1],
    )
    monkeypatch.setattr("fem_isp.contraction.linear.tensor._DEFAULTS", {"ksp_max_it": 2})
    with caplog.at_level(logging.INFO, "fem_isp"):
        result = solved("3D", linear_solver=None)
    assert "Turning to the modal solver" in caplog.text
    assert (result.report["settings"]["linear_solver"], result.converged) == ("modal", True)


def test_the_tail_of_capped_solves_is_not_taken_for_a_slow_contraction():
    def is_slow(change, is_capped):
        return History([Step(*[change * 0.95**n] * 4) for n in range(12)], is_capped=is_capped).is_slow

    assert [is_slow(0.01, False), is_slow(0.01, True), is_slow(0.3, True)] == [True, False, True]
