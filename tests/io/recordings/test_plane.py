"""Sensors that are given in 3D."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from saving import (
    ANGLES,
    CLEAN,
    NORMALS,
    SENSORS,
    T,
    notes_of,
)

from fem_isp.geometry.sensors import box_sensors, ring_sensors


def test_a_tilted_plane_keeps_its_distances_and_normals(load):
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 2)))[0].T
    recording = load(CLEAN | {"sensors": SENSORS @ basis + 0.2, "normals": NORMALS @ basis})
    centred = recording.sensors - recording.sensors.mean(axis=0)
    np.testing.assert_allclose(centred @ centred.T, SENSORS @ SENSORS.T, atol=1e-15)
    np.testing.assert_allclose(recording.normals, centred / 0.01, atol=1e-12)
    assert "tilted" in recording.notes[-1]


def test_a_matrix_array_stays_3d_and_a_line_2d(load):
    grid = np.array([(i, j, 0) for i in range(6) for j in range(6)])
    assert load({"sensors": grid, "t": T, "pressure": np.ones((36, 20))}).dimension == 3
    assert load(CLEAN | {"sensors": np.column_stack([ANGLES, 0 * ANGLES])}).dimension == 2


@pytest.mark.parametrize("count", [8, 256])
def test_a_surveyed_ring_is_flat(load, count):
    ring = ring_sensors(count, 0.01)[0]
    sensors = np.insert(ring, 1, 0.05, axis=1) + np.random.default_rng(0).normal(0, 2e-5, (count, 3))
    recording = load({"sensors": sensors, "t": T, "pressure": np.ones((count, 20))})
    assert recording.axis_names == ("x", "z") and "off that plane" in notes_of(recording)
    assert_array_equal(recording.sensors, sensors[:, [0, 2]])


def test_a_surveyed_line_is_no_plane_but_a_shallow_arc_is(load):
    x, traces = np.linspace(-0.01, 0.01, 64), {"t": T, "pressure": np.ones((64, 20))}
    line = np.outer(x, [1, 0, 0]) + np.random.default_rng(0).normal(0, [0, 3e-5, 1e-5], (64, 3))
    assert load(traces | {"sensors": line}).axis_names == ("x", "z")
    assert load(traces | {"sensors": np.column_stack([x, 2 * x**2, 0 * x])}).axis_names == ("x", "y")


def test_stacked_rings_stay_3d(load):
    ring = ring_sensors(256, 0.04)[0]
    sensors = np.concatenate([np.insert(ring, 2, z, axis=1) for z in (0, 1e-3, 2e-3)])
    assert load({"sensors": sensors, "t": T, "pressure": np.ones((768, 20))}).dimension == 3


def lobed(count, depth):
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    return ring_sensors(200)[0] * (1 + depth * np.cos(count * angles))[:, None]


def rows(count, gap):
    return np.array([(x, k * gap) for k in range(count) for x in np.linspace(-1, 1, 64)])


def dimensions(load, sensors):
    """Of the recording, if the positions come with two coordinates and with three."""
    traces = {"t": np.arange(21), "pressure": np.ones((len(sensors), 21))}
    return {load(traces | {"sensors": np.pad(sensors, ((0, 0), (0, more)))}).dimension for more in (0, 1)}


def test_a_closed_curve_is_no_area_however_thin_or_lobed(load):
    curves = [box_sensors([-1, -half], [1, half], count)[0] for count, half in ((8, 0.3), (64, 0.05))]
    curves += [np.vstack([rows(2, 0.6), [(x, y) for x in (-1, 1) for y in (0.15, 0.3, 0.45)]])]
    curves += [lobed(5, 0.5), lobed(3, 0.6), np.vstack([ring_sensors(200)[0], ring_sensors(50, 0.35)[0]])]
    assert [dimensions(load, curve) for curve in curves] == [{2}] * len(curves)


def test_a_probe_that_is_swept_or_turned_covers_an_area(load):
    turned = [rows(1, 0)[:, :1] * direction for direction in ring_sensors(32)[0][:16]]
    areas = [np.delete(rows(4, 0.12), [5, 6, 70], 0), rows(8, 0.15) @ [[1, 0], [0.5, 1]], np.vstack(turned)]
    assert [dimensions(load, area) for area in areas] == [{3}] * len(areas)
