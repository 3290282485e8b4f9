import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_isp
from fem_isp.geometry.boundary import infer_boundary, is_on_a_box
from fem_isp.geometry.enclosure import enclose
from fem_isp.geometry.visibility import visibility

FACED = np.array([[-1.0, 1], [0, 2]])


def enclosure(sensors, live=None, region=None):
    live = np.ones(len(sensors), bool) if live is None else live
    return enclose(infer_boundary(sensors), live, FACED, None if region is None else np.array(region, float))


@settings(max_examples=15)
@given(st.floats(110, 340), st.floats(0, 6.28), st.floats(1e-3, 1e2))
def test_an_arc_is_closed_by_its_circle_in_any_units(degrees, turn, radius):
    angles, centre = turn + np.radians(np.linspace(0, degrees, 120)), radius * np.array([3.0, -1.0])
    found = enclosure(centre + radius * np.c_[np.cos(angles), np.sin(angles)])
    assert found.support == pytest.approx(centre[:, None] + [-radius, radius], rel=1e-6, abs=1e-6 * radius)
    assert found.coverage == pytest.approx(degrees / 360, abs=0.05)
    points = centre + radius * np.random.default_rng(0).uniform(-1.5, 1.5, (200, 2))
    expected = np.linalg.norm(points - centre, axis=1) - radius
    assert found.signed_distance(points) == pytest.approx(expected, abs=0.01 * radius)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_box_that_lacks_a_side_is_closed_by_its_box(dimension):
    sensors, normals = fem_isp.box_sensors([-1] * dimension, [1] * dimension, 16)
    found = enclosure(sensors[normals[:, -1] < 0.5])
    assert "box on which" in found.description and found.gap == pytest.approx(2, abs=0.2)
    assert found.support == pytest.approx(np.array([[-1, 1]] * dimension), abs=0.07)


def test_dead_sensors_leave_a_gap_in_any_outline():
    angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    found = enclosure(np.c_[np.cos(angles), 0.6 * np.sin(angles)], live=np.cos(angles) < 0.7)
    assert "outline" in found.description and 0.7 < found.coverage < 0.85
    assert np.sign(found.signed_distance([[0.9, 0], [0, 0.7]])).tolist() == [-1, 1]


def test_a_convex_array_encloses_the_box_that_it_faces():
    sensors, outward = fem_isp.ring_sensors(40, degrees=110)
    assert "face" in enclose(infer_boundary(sensors, -outward), np.ones(40, bool), FACED, None).description


@pytest.mark.parametrize(("degrees", "shape"), [(5, "face"), (80, "face"), (95, "circle")])
def test_a_nearly_flat_arc_encloses_the_box_that_it_faces(degrees, shape):
    assert shape in enclosure(fem_isp.ring_sensors(64, degrees=degrees)[0]).description


def test_a_wavy_line_encloses_the_box_that_it_faces():
    x = np.linspace(-1, 1, 60)
    assert "face" in enclosure(np.c_[x, 0.1 * np.sin(9 * x)]).description


@pytest.mark.parametrize(("inset", "expected"), [(0.015, True), (0.025, False)])
def test_sensors_are_on_a_box_within_a_hundredth_of_its_width(inset, expected):
    sensors = fem_isp.box_sensors([-1, -1], [1, 1], 9)[0]
    assert is_on_a_box(np.vstack([sensors, [0, 1 - inset]])) == expected


def test_a_region_reaches_through_the_gap_but_not_behind_the_sensors():
    lower_half = -fem_isp.ring_sensors(64, degrees=180)[0]
    found = enclosure(lower_half, region=[[-1, 1], [-1, 1.5]])
    assert np.sign(found.signed_distance([[0.9, 1.4], [0, -0.9], [0.9, -0.9]])).tolist() == [-1, -1, 1]
    # A convex probe looks the other way.
    assert enclosure(lower_half, region=[[-1, 1], [-3, -1.2]]).signed_distance([[0, -2]]) < 0


def seen(sensors, point, travel=10.0):
    axes = tuple(np.linspace(x - 0.01, x + 0.01, 3) for x in point)
    return visibility(infer_boundary(sensors), np.ones(len(sensors), bool), travel, axes, both_ways=False)[
        (1,) * len(point)
    ]


@pytest.mark.parametrize(
    ("degrees", "point", "travel", "angle"),
    [
        (120, (0, 0), 10, 120),
        (180, (0, 0.5), 10, 180),
        (180, (0, -0.5), 10, 2 * np.degrees(np.arctan(2))),
        (180, (0, 0), 0.9, 0),
    ],
)
def test_the_visibility_is_the_angle_that_the_array_subtends(degrees, point, travel, angle):
    arc = fem_isp.ring_sensors(200, degrees=degrees)[0]
    assert seen(arc, point, travel) == pytest.approx(angle / 180, abs=0.02)


def test_a_cap_sees_its_solid_angle():
    sphere = fem_isp.sphere_sensors(2000)[0]
    assert seen(sphere[sphere[:, 2] > 0.5], (0, 0, 0)) == pytest.approx(0.5, abs=0.06)
