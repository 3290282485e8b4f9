import numpy as np
import pytest
from numpy.testing import assert_allclose

from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.sensors import box_sensors, ring_sensors

CIRCLE = ring_sensors(150)[0]
ARC = ring_sensors(100, degrees=300)[0]
SQUARE, SQUARE_NORMALS = box_sensors([-1, -1], [1, 1], 21)
OUTLINES = {
    "L": np.array([[0.0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]),
    "C": np.concatenate([ARC, 0.6 * ARC[::-1]]),
    "kidney": CIRCLE * [1, 0.65] + CIRCLE[:, :1] ** 2 * [0, 0.6],
    "thin ellipse": CIRCLE * [1, 0.1],
}


def along(outline, fractions):
    loop = np.concatenate([outline, outline[:1]])
    lengths = np.r_[0, np.linalg.norm(np.diff(loop, axis=0), axis=1).cumsum()]
    return np.column_stack([np.interp(fractions * lengths[-1], lengths, axis) for axis in loop.T])


def edges(sensors):
    return np.linalg.norm(np.roll(sensors, -1, axis=0) - sensors, axis=1)


@pytest.mark.parametrize("name", OUTLINES)
@pytest.mark.parametrize("seed", range(3))
def test_randomly_spaced_sensors_are_joined_along_their_curve(name, seed):
    sensors = along(OUTLINES[name], np.sort(np.random.default_rng(seed).random(200)))
    boundary = infer_boundary(sensors)
    assert boundary.closed
    assert_allclose(boundary.shares, (edges(sensors) + np.roll(edges(sensors), 1)) / 2, atol=1e-9)
    steps = np.roll(sensors, -1, axis=0) - sensors
    outward = steps[:, ::-1] * [1, -1]
    assert ((boundary.normals * (outward + np.roll(outward, 1, axis=0))).sum(axis=1) > 0).mean() > 0.99
    assert (boundary.signed_distance(sensors + steps / 2 + 0.01 * outward) > 0).all()
    assert (boundary.signed_distance(sensors + steps / 2 - 0.01 * outward) < 0).all()


@pytest.mark.parametrize("height", [1, 0.1])
def test_eight_sensors_close_an_ellipse(height):
    sensors = ring_sensors(8)[0] * [1, height]
    boundary = infer_boundary(sensors)
    assert boundary.closed
    assert boundary.shares.sum() == pytest.approx(edges(sensors).sum())


def test_coincident_corners_split_their_share_and_bisect_the_corner():
    boundary = infer_boundary(SQUARE)
    corner = (np.abs(SQUARE) == 1).all(axis=1)
    assert boundary.spacing == pytest.approx(0.1)
    assert_allclose(boundary.shares, np.where(corner, 0.05, 0.1))
    assert_allclose(boundary.normals, np.where(corner[:, None], SQUARE / 2**0.5, SQUARE_NORMALS), atol=1e-9)


def test_distances_to_a_square_are_exact():
    points = np.random.default_rng(0).uniform(-2, 2, (2000, 2))
    beyond = np.abs(points) - 1
    exact = np.linalg.norm(beyond.clip(0), axis=1) + beyond.max(axis=1).clip(None, 0)
    boundary = infer_boundary(SQUARE)
    assert_allclose(boundary.signed_distance(points), exact, atol=1e-9)
    assert not boundary.signed_distance(SQUARE).any()


def test_scatter_in_the_positions_is_smoothed_out_of_normals_and_shares():
    sensors, normals = ring_sensors(256)
    boundary = infer_boundary(sensors + np.random.default_rng(0).normal(0, 0.003, sensors.shape))
    assert_allclose(boundary.normals, normals, atol=0.04)
    assert boundary.shares.sum() == pytest.approx(2 * np.pi, rel=0.002)


@pytest.mark.parametrize(("count", "degrees"), [(8, 270), (64, 270), (64, 120), (64, 20)])
def test_an_arc_is_open_with_radial_normals(count, degrees):
    sensors, normals = ring_sensors(count, degrees=degrees)
    boundary = infer_boundary(sensors)
    assert not boundary.closed
    assert_allclose(boundary.normals, normals, atol=1e-6)
    assert boundary.shares.sum() == pytest.approx(edges(sensors)[:-1].sum())


def test_a_ring_with_a_small_gap_is_closed():
    assert infer_boundary(ring_sensors(64, degrees=320)[0]).closed


@pytest.mark.parametrize("separation", [0.3, 1, 5])
def test_facing_lines_are_open_and_point_apart(separation):
    boundary = infer_boundary(SQUARE[:42] * [separation, 1])
    assert not boundary.closed
    assert_allclose(boundary.normals, SQUARE_NORMALS[:42], atol=1e-9)
    assert boundary.shares.sum() == pytest.approx(4)


def test_facing_arcs_and_three_sides_of_a_box_are_open():
    arc = ring_sensors(50, degrees=120)[0]
    arcs, sides = infer_boundary(np.concatenate([arc, -arc])), infer_boundary(SQUARE[:63])
    assert (arcs.closed, sides.closed) == (False, False)
    assert_allclose(arcs.normals, arcs.points, atol=1e-6)
    assert sides.shares.sum() == pytest.approx(6)


def test_a_line_is_open_and_takes_normals_of_either_sign():
    line = np.column_stack([np.arange(64), np.random.default_rng(0).normal(0, 0.05, 64)])
    boundary = infer_boundary(line)
    assert not boundary.closed
    assert_allclose(boundary.normals, [[0, -1]] * 64, atol=0.15)
    assert boundary.shares.sum() == pytest.approx(63, rel=0.01)
    assert_allclose(infer_boundary(line, -boundary.normals).normals, -boundary.normals)


@pytest.mark.parametrize("start", range(0, 150, 25))
def test_only_a_long_dead_stretch_uncovers_the_domain(start):
    boundary, index = infer_boundary(CIRCLE), np.roll(np.arange(150), start)
    assert boundary.covered_by(index % 3 == 0)
    assert boundary.covered_by(index >= 28)
    assert not boundary.covered_by(index >= 32)
