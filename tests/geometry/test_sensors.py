import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fem_isp.geometry.sensors import box_sensors, ring_sensors, sphere_sensors
from fem_isp.runtime.errors import InputError


def test_an_interval_has_a_sensor_at_each_end():
    sensors, normals = box_sensors(2, 5, 10)
    assert_array_equal(sensors, [[2], [5]])
    assert_array_equal(normals, [[-1], [1]])


def test_a_rectangles_corners_stand_twice():
    sensors, normals = box_sensors([0, 1], [2, 4], 5)
    assert (len(sensors), len(np.unique(sensors, axis=0))) == (20, 16)
    assert_array_equal(normals[(sensors == [2, 1]).all(axis=1)], [[1, 0], [0, -1]])


def test_a_cubes_sensors_are_the_centres_of_face_cells():
    sensors, normals = box_sensors([-1] * 3, [1] * 3, 2)
    assert_array_equal(np.sort(np.abs(sensors)), [[0.5, 0.5, 1]] * 24)
    assert_array_equal(normals, np.trunc(sensors))


def test_a_ring_does_not_repeat_its_start_and_an_arc_has_both_ends():
    assert_allclose(ring_sensors(4, 2, [1, 1])[0], [[3, 1], [1, 3], [-1, 1], [1, -1]])
    assert_allclose(ring_sensors(3, degrees=180)[1], [[1, 0], [0, 1], [-1, 0]], atol=1e-15)


def test_a_sphere_is_balanced_about_its_centre():
    sensors, normals = sphere_sensors(500, 2, [1, 2, 3])
    assert_allclose(np.linalg.norm(normals, axis=1), 1)
    assert_allclose(sensors, 2 * normals + [1, 2, 3])
    assert_allclose(normals.mean(axis=0), 0, atol=1e-3)


@pytest.mark.parametrize(
    ("layout", "arguments", "cause"),
    [
        (box_sensors, ([0, 0], [1, 0], 4), "below its upper"),
        (box_sensors, ([0, 0], [1, 1, 1], 4), "below its upper"),
        (box_sensors, ([0, 0], [1, np.nan], 4), "finite"),
        (box_sensors, ([0, 0], [1, 1], 1), "at least 2"),
        (box_sensors, ([0] * 3, [1] * 3, 10_000), "limit of 1,048,576"),
        (ring_sensors, (2.5,), "whole number"),
        (ring_sensors, (8, -1), "radius"),
        (ring_sensors, (8, 1, None, 400), "360 degrees"),
        (sphere_sensors, (8, 1, [0, 0]), "3 coordinates"),
        (sphere_sensors, (8, 1, "middle"), "centre"),
    ],
)
def test_bad_arguments_are_named(layout, arguments, cause):
    with pytest.raises(InputError, match=cause):
        layout(*arguments)
