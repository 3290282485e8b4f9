import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from fem_isp.contraction.discretisation.element import hermite_element
from fem_isp.contraction.discretisation.space import HermiteSpace
from fem_isp.geometry.grid import Grid, bisection
from fem_isp.geometry.spline import Spline


def randomise(function):
    function.x.array[:] = np.random.default_rng(MPI.COMM_WORLD.rank).standard_normal(function.x.array.size)
    function.x.scatter_forward()


def jumps(space):
    """The squared jumps of a random function's value and gradient, summed over all inner faces."""
    u = fem.Function(space)
    randomise(u)
    # A random function's jump cannot vanish at even one point a face, and few points compile quickly.
    form = fem.form((ufl.jump(u) ** 2 + ufl.jump(ufl.grad(u)) ** 2) * ufl.dS(degree=2))
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form))


@pytest.mark.parallel([1, 3])
def test_the_element_is_c1_across_every_face_where_lagrange_is_not():
    for dimension in (2, 3):
        kept = np.ones((3, 4, 2)[:dimension], dtype=bool)
        kept[0, 0] = False
        grid = Grid(tuple(np.linspace(0, 1 + n, n + 1) * (1 + k) for k, n in enumerate(kept.shape)), kept)
        # Faces between ranks need ghost cells.
        ghosted = grid.mesh(MPI.COMM_WORLD, mesh.GhostMode.shared_facet)
        assert jumps(fem.functionspace(ghosted, hermite_element(dimension))) < 1e-20
        if dimension == 2:
            assert jumps(fem.functionspace(ghosted, ("Lagrange", 3))) > 1


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_tabulation_and_the_spline_reproduce_a_cubic(dimension):
    grid = Grid.whole(*(np.linspace(-1, k + 1, 3 + k) for k in range(dimension)))
    space = HermiteSpace(grid, MPI.COMM_SELF)
    function = fem.Function(space.function_space)

    def cubic(x):
        return np.prod([x[k] ** 3 - (k + 1) * x[k] for k in range(dimension)], axis=0)

    function.interpolate(cubic)
    points = np.random.default_rng(0).uniform(-1, 1, (30, dimension))
    coefficients = function.x.array[space.dofs]
    assert space.tabulate(points) @ coefficients.ravel() == pytest.approx(cubic(points.T))
    slope = cubic(points.T) / (points[:, 0] ** 3 - points[:, 0]) * (3 * points[:, 0] ** 2 - 1)
    along_x = (1, 0, 0)[:dimension]
    assert space.tabulate(points, derivative=along_x) @ coefficients.ravel() == pytest.approx(slope)
    by_vertex = coefficients[np.argsort(space.vertices)].reshape(*grid.vertex_shape, -1)
    assert Spline.from_hermite(grid.axes, by_vertex).at(points) == pytest.approx(cubic(points.T))


@given(st.lists(st.integers(8, 12), min_size=2, max_size=3), st.integers(1, 8))
def test_each_rank_gets_a_box_of_about_its_share_of_the_cells(shape, ranks):
    cells = np.argwhere(np.ones(shape))
    owners = bisection(cells, ranks)
    for rank in range(ranks):
        mine = cells[owners == rank]
        assert len(mine) == np.prod(np.ptp(mine, axis=0) + 1)
        assert len(mine) == pytest.approx(len(cells) / ranks, rel=0.35)
