"""What holds in every dimension."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.sensors import box_sensors, ring_sensors, sphere_sensors
from fem_isp.runtime.errors import InputError

LAYOUTS = {
    "interval": box_sensors(0, 1, 1),
    "rectangle": box_sensors([0, 0], [2, 1], 9),
    "ring": ring_sensors(30),
    "arc": ring_sensors(30, degrees=200),
    "cube": box_sensors([0] * 3, [1] * 3, 4),
    "sphere": sphere_sensors(80),
}
layouts = st.sampled_from(sorted(LAYOUTS)).map(LAYOUTS.get)
generators = st.integers(0, 1000).map(np.random.default_rng)


@given(layouts, generators)
def test_the_order_of_the_sensors_changes_nothing(layout, generator):
    sensors = layout[0]
    order = generator.permutation(len(sensors))
    plain, shuffled = infer_boundary(sensors), infer_boundary(sensors[order])
    assert (shuffled.closed, shuffled.spacing) == (plain.closed, plain.spacing)
    assert_array_equal(shuffled.normals, plain.normals[order])
    assert_array_equal(shuffled.shares, plain.shares[order])


@given(layouts, generators, st.floats(-9, 6))
def test_a_similarity_carries_the_boundary_along(layout, generator, exponent):
    sensors, scale = layout[0], 10.0**exponent
    dimension = sensors.shape[1]
    turn = np.linalg.qr(generator.normal(size=(dimension, dimension)))[0]
    shift = generator.uniform(-100, 100, dimension)
    plain, moved = infer_boundary(sensors), infer_boundary(scale * (sensors @ turn + shift))
    assert moved.closed == plain.closed
    assert moved.spacing == pytest.approx(scale * plain.spacing)
    assert_allclose(moved.normals, plain.normals @ turn, atol=1e-6)
    assert_allclose(moved.shares, scale ** (dimension - 1) * plain.shares, rtol=1e-5)
    if plain.closed:
        points = generator.uniform(-1, 2, (20, dimension))
        distances = moved.signed_distance(scale * (points @ turn + shift))
        assert_allclose(distances / scale, plain.signed_distance(points), atol=1e-6)


@given(st.integers(1, 3), st.integers(1, 70), generators, st.booleans())
def test_any_cloud_gets_unit_normals_and_positive_shares(dimension, count, generator, on_lattice):
    cloud = generator.normal(size=(count, dimension))
    boundary = infer_boundary(cloud.round() if on_lattice else cloud)
    assert_allclose(np.linalg.norm(boundary.normals, axis=1), 1)
    assert ((boundary.shares > 0) & np.isfinite(boundary.shares)).all()


@pytest.mark.parametrize("name", LAYOUTS)
def test_given_normals_are_kept_unless_they_point_inward(name):
    sensors, normals = LAYOUTS[name]
    assert_allclose(infer_boundary(sensors, 3 * normals).normals, normals)
    with pytest.raises(InputError, match="point inward"):
        infer_boundary(sensors, -normals)


def test_two_sensors_bound_an_interval():
    boundary = infer_boundary([[5.0], [1.0]])
    assert (boundary.closed, boundary.spacing) == (True, 4)
    assert_array_equal(boundary.normals, [[1], [-1]])
    assert_array_equal(boundary.shares, [1, 1])
    assert_allclose(boundary.signed_distance([[0], [1], [2.5], [7]]), [1, 0, -1.5, 2])
    assert boundary.covered_by([True, True])
    assert not boundary.covered_by([True, False])


def test_one_sensor_has_no_inside():
    boundary = infer_boundary([[3.0]])
    assert not boundary.closed
    assert not boundary.covered_by([True])
    with pytest.raises(InputError, match="do not surround"):
        boundary.signed_distance([[0.0]])


@pytest.mark.parametrize(
    ("sensors", "normals", "cause"),
    [
        (np.zeros((0, 2)), None, "sensors must be at least 1"),
        (np.eye(4), None, "shape"),
        ([[0, np.nan]], None, "finite"),
        ([["a", "b"]], None, "numbers"),
        (np.eye(2), [[1, 0]], "2 sensors, but 1 normals"),
        (np.eye(2), [[1, 0], [0, 0]], "sensor 1 is zero"),
    ],
)
def test_bad_input_is_named(sensors, normals, cause):
    with pytest.raises(InputError, match=cause):
        infer_boundary(sensors, normals)


@pytest.mark.parametrize(
    ("case", "measure"), [("paper/test1", 8), ("hard/disk", 2 * np.pi), ("hard/cube", 24)]
)
def test_reference_layouts_are_closed(reference_data, case, measure):
    recording = np.load(reference_data / f"{case}.npz")
    boundary = infer_boundary(recording["sensors"])
    assert boundary.closed
    assert boundary.shares.sum() == pytest.approx(measure, rel=1e-4)
    assert np.mean((boundary.normals * recording["normals"]).sum(axis=1) > 0.9999) > 0.97


@pytest.mark.parametrize(
    ("case", "closed", "degrees"),
    [("ring/water", True, 360), ("measured/mouse", False, 270), ("measured/phantom", False, 120)],
)
def test_reference_rings_have_radial_normals(reference_data, case, closed, degrees):
    sensors = np.load(reference_data / f"{case}.npz")["sensors"]
    radii = np.linalg.norm(sensors, axis=1)
    boundary = infer_boundary(sensors)
    assert boundary.closed == closed
    assert boundary.shares.sum() == pytest.approx(np.radians(degrees) * radii.mean(), rel=0.005)
    assert ((boundary.normals * sensors).sum(axis=1) / radii).min() > np.cos(np.radians(2))
