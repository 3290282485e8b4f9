import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshing
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.domain import Domain
from fem_isp.geometry.image import grid_points
from fem_isp.runtime.errors import InputError

WORLD = MPI.COMM_WORLD


def unit_box(comm, cell):
    if cell == "interval":
        return meshing.create_unit_interval(comm, 5)
    if cell in ("triangle", "quadrilateral"):
        return meshing.create_unit_square(comm, 5, 5, meshing.CellType[cell])
    return meshing.create_unit_cube(comm, 3, 3, 3, meshing.CellType[cell])


def triangles(cells, points, degree=1):
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=(len(points[0]),))
    return meshing.create_mesh(MPI.COMM_SELF, np.array(cells), ufl.Mesh(element), np.array(points, float))


@pytest.mark.parallel([1, 2])
def test_boxes_of_every_cell_give_the_same_on_any_number_of_ranks():
    for cell in ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"):
        domain, serial = Domain(unit_box(WORLD, cell)), Domain(unit_box(MPI.COMM_SELF, cell))
        assert_allclose(domain.bounds, [[0, 1]] * domain.dimension, atol=1e-15)
        points = grid_points((np.arange(-2, 13) / 10,) * domain.dimension)
        assert_array_equal(domain.contains(points), ((points >= 0) & (points <= 1)).all(axis=1))
        sensors, normals = domain.sensors(24)
        assert_array_equal(sensors, serial.sensors(24)[0])
        assert_allclose(((sensors - 0.5) * normals).sum(axis=1), 0.5)


def test_a_mesh_in_single_precision_keeps_its_boundary():
    domain = Domain(
        meshing.create_rectangle(MPI.COMM_SELF, [[0.1, 0.1], [0.7, 0.3]], [3, 3], dtype=np.float32)
    )
    assert_array_equal(domain.contains([[0.1, 0.1], [0.7, 0.2], [0.701, 0.2]]), [True, True, False])


def test_a_cavity_is_outside_and_gets_no_sensors():
    square = unit_box(MPI.COMM_SELF, "quadrilateral")
    cells = np.arange(25, dtype=np.int32)
    kept = np.abs(meshing.compute_midpoints(square, 2, cells)[:, :2] - 0.5).max(axis=1) > 0.1
    domain = Domain(meshing.create_submesh(square, 2, cells[kept])[0])
    assert_array_equal(domain.contains([[0.5, 0.5], [0.4, 0.5], [0.4, 0.4], [0.2, 0.5]]), [0, 1, 1, 1])
    sensors, _ = domain.sensors(8)
    assert_allclose(sensors[:4], [[0.25, 0], [0.75, 0], [1, 0.25], [1, 0.75]], atol=1e-12)
    assert_allclose(np.abs(sensors - 0.5).max(axis=1), 0.5)


def test_sensors_spread_evenly_over_a_cube_and_close_it():
    sensors, normals = Domain(unit_box(MPI.COMM_SELF, "tetrahedron")).sensors(300)
    gaps = KDTree(sensors).query(sensors, 2)[0][:, 1] / np.sqrt(6 / 300)
    assert 0.5 < gaps.min() < gaps.max() < 1.3
    assert infer_boundary(sensors, normals).closed


def test_a_curved_side_is_followed_between_its_nodes():
    # The lower side is the parabola y = x² - 1.
    domain = Domain(triangles([range(6)], [[-1, 0], [1, 0], [0, 3], [0.5, 1.5], [-0.5, 1.5], [0, -1]], 2))
    x = np.linspace(-0.9, 0.9, 50)
    assert domain.contains(np.column_stack([x, x**2 - 1])).all()
    assert not domain.contains(np.column_stack([x, x**2 - 1.02])).any()
    assert_allclose(domain.bounds, [[-1, 1], [-1, 3]])


def test_a_flat_mesh_in_space_is_two_dimensional():
    domain = Domain(triangles([[0, 1, 2]], [[0, 0, 7], [2, 0, 7], [0, 1, 7]]))
    assert_allclose(domain.bounds, [[0, 2], [0, 1]])
    assert_array_equal(domain.contains([[1, 0.5], [1, 0.51]]), [True, False])
    with pytest.raises(InputError, match="row of 2 coordinates"):
        domain.contains([[0, 0, 7]])


def test_surfaces_in_space_are_refused():
    corners = [[0, 0, 0], *np.eye(3)]
    with pytest.raises(InputError, match="extends along 3 axes"):
        Domain(triangles([[1, 2, 3]], corners))
    with pytest.raises(InputError, match="no boundary"):
        Domain(triangles([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]], corners))
