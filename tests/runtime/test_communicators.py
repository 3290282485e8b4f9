"""With most of MPI's communicators taken, a few dozen results stand for many hundreds."""

import contextlib
import gc

import numpy as np
import pytest
from dolfinx import mesh
from exact import error, gaussian, gaussian_recording
from mpi4py import MPI

import fem_isp
from fem_isp.runtime import communicators

SETTINGS = fem_isp.Contraction(cells=6)
# Open MPI has 65,000, which would take too long to use up.
MOST = 4096


@pytest.fixture
def _few_left():
    gc.collect()
    taken = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < MOST:
            taken.append(MPI.COMM_SELF.Dup())
    if len(taken) == MOST:
        for each in taken:
            each.Free()
        pytest.skip("this MPI has communicators to spare")
    for _ in range(200):
        taken.pop().Free()
    yield
    for each in taken:
        each.Free()


def recording(half_width=1.0):
    layout = fem_isp.box_sensors([-half_width], [half_width], 1)
    return gaussian_recording(*layout, np.linspace(0, 2, 30), (0.0,), 0.3)


@pytest.mark.parallel(2)
@pytest.mark.usefixtures("_few_left")
def test_kept_solvers_and_results_of_every_shape_give_way_and_come_back():
    kept = []
    for number in range(14):
        solver = fem_isp.Solver(contraction=SETTINGS, find_causes=False)
        kept.append((solver, result := solver.solve(recording(1 + number / 100))))
        assert result.source is result.source
        assert result.solution.x.array.any()
    solver, result = kept[0]
    assert error(fem_isp.sample(result.source, result.image.axes), gaussian((0.0,), 0.3)) < 0.03
    assert solver.solve(recording()).converged


@pytest.mark.parallel(2)
@pytest.mark.usefixtures("_few_left")
def test_functions_that_the_user_keeps_share_a_mesh_but_not_their_values(monkeypatch):
    monkeypatch.setattr(communicators, "_UNSHARED", 2)
    solver, kept = fem_isp.Solver(contraction=SETTINGS, find_causes=False), []
    for size in range(1, 23):
        data = recording()
        data.pressure[:] *= size
        data.normal_derivative[:] *= size
        result = solver.solve(data)
        kept.append((result.source, result.solution))
    for functions, axes in zip(zip(*kept, strict=True), ([[0, 0.1]], [[0, 0.1], [0, 0.1]]), strict=True):
        peaks = [fem_isp.sample(function, np.array(axes)).values.max() for function in functions[::7]]
        assert peaks == pytest.approx([1, 8, 15, 22], rel=0.03)


@pytest.mark.usefixtures("_few_left")
def test_running_out_all_the_same_is_an_error_with_a_remedy():
    kept = [mesh.create_unit_interval(MPI.COMM_SELF, 1) for _ in range(30)]
    with pytest.raises(fem_isp.FemIspError, match="keep fewer meshes"):
        fem_isp.reconstruct(recording(), contraction=SETTINGS)
    kept.clear()
