import numpy as np
import pytest
from numpy.testing import assert_allclose

from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.image import grid_points
from fem_isp.geometry.sensors import box_sensors, ring_sensors, sphere_sensors
from fem_isp.geometry.vectors import norm, unit

POINTS = np.random.default_rng(0).uniform(-1.2, 1.2, (5000, 3))
SPHERE = sphere_sensors(600)[0]
CUBE, CUBE_NORMALS = box_sensors([-1] * 3, [1] * 3, 8)


def ellipsoid():
    axes = np.array([1, 0.7, 0.5])
    return SPHERE * axes, lambda points: norm(points / axes) - 1


def peanut():
    def radius(points):
        return 0.45 + 0.6 * unit(points)[:, 2] ** 2

    return SPHERE * radius(SPHERE)[:, None], lambda points: norm(points) - radius(points)


def torus():
    around, tube = grid_points((np.arange(40) * np.pi / 20, np.arange(16) * np.pi / 8)).T
    radii = 0.7 + 0.3 * np.cos(tube)
    sensors = np.column_stack([radii * np.cos(around), radii * np.sin(around), 0.3 * np.sin(tube)])
    return sensors, lambda points: np.hypot(norm(points[:, :2]) - 0.7, points[:, 2]) - 0.3


@pytest.mark.parametrize("with_normals", [False, True])
@pytest.mark.parametrize("shape", [ellipsoid, peanut, torus])
def test_smooth_surfaces_are_closed_and_know_their_inside(shape, with_normals):
    sensors, level = shape()
    normals = unit(np.column_stack([level(sensors + step) for step in 1e-7 * np.eye(3)]))
    boundary = infer_boundary(sensors, normals if with_normals else None)
    assert boundary.closed
    assert_allclose(boundary.normals, normals, atol=0.07)
    clear = POINTS[np.abs(level(POINTS)) > 0.01]
    assert (boundary.signed_distance(clear) * level(clear) > 0).all()


def test_a_spheres_distances_are_exact_and_its_area_converges_at_second_order():
    errors = []
    for count in (150, 600):
        boundary = infer_boundary(sphere_sensors(count)[0])
        assert_allclose(boundary.signed_distance(POINTS), norm(POINTS) - 1, atol=1e-3)
        errors.append(boundary.shares.sum() / (4 * np.pi) - 1)
    assert 3.5 < errors[0] / errors[1] < 4.5
    assert abs(errors[1]) < 0.006


@pytest.mark.parametrize("normals", [None, CUBE_NORMALS])
def test_a_cube_is_exact_up_to_its_edges(normals):
    boundary = infer_boundary(CUBE, normals)
    assert (boundary.closed, boundary.spacing) == (True, pytest.approx(0.25))
    assert_allclose(boundary.normals, CUBE_NORMALS, atol=1e-9)
    assert_allclose(boundary.shares, 1 / 16, rtol=1e-5)
    assert_allclose(boundary.signed_distance(POINTS), np.abs(POINTS).max(axis=1) - 1, atol=1e-9)


def test_a_cube_with_sensors_on_its_edges_keeps_them_sharp():
    nodes = grid_points((np.linspace(-1, 1, 9),) * 3)
    boundary = infer_boundary(nodes[np.abs(nodes).max(axis=1) == 1])
    assert_allclose(boundary.normals, unit(np.trunc(boundary.points)), atol=1e-9)
    assert ((boundary.signed_distance(POINTS) < 0) == (np.abs(POINTS).max(axis=1) < 1)).all()


def test_randomly_placed_sensors_close_a_sphere_and_a_cube():
    generator = np.random.default_rng(0)
    sphere = infer_boundary(unit(generator.normal(size=(400, 3))))
    cube = infer_boundary(np.where(CUBE_NORMALS, CUBE, generator.uniform(-1, 1, CUBE.shape)), CUBE_NORMALS)
    assert (sphere.closed, cube.closed) == (True, True)
    assert sphere.shares.sum() == pytest.approx(4 * np.pi, rel=0.03)
    assert cube.shares.sum() == pytest.approx(24, rel=0.03)


def cylinder(length):
    ring, heights = ring_sensors(24)[0], np.arange(0, length, 0.25)
    normals = np.tile(np.pad(ring, ((0, 0), (0, 1))), (len(heights), 1))
    return normals + np.repeat(heights, 24)[:, None] * [0, 0, 1], normals, 2 * np.pi * length


@pytest.mark.parametrize(
    ("sensors", "normals", "area"),
    [
        pytest.param(SPHERE[:300], SPHERE[:300], 2 * np.pi, id="hemisphere"),
        pytest.param(CUBE[:64], CUBE_NORMALS[:64], 4, id="plane"),
        pytest.param(CUBE[:128], CUBE_NORMALS[:128], 8, id="facing planes"),
        pytest.param(CUBE[:320], CUBE_NORMALS[:320], 20, id="box without a lid"),
        pytest.param(*cylinder(2), id="cylinder"),
        pytest.param(*cylinder(12), id="long cylinder"),
    ],
)
def test_open_surfaces_have_sensible_normals_and_shares(sensors, normals, area):
    boundary = infer_boundary(sensors)
    assert not boundary.closed
    assert not infer_boundary(sensors, normals).closed
    assert_allclose(boundary.normals, normals, atol=0.02)
    assert boundary.shares.sum() == pytest.approx(area, rel=0.06)


def test_only_a_large_dead_patch_uncovers_the_domain():
    boundary = infer_boundary(SPHERE)
    assert boundary.covered_by(np.random.default_rng(0).random(600) < 0.5)
    assert boundary.covered_by(SPHERE[:, 0] < 0.7)
    assert not boundary.covered_by(SPHERE[:, 0] < 0.5)
