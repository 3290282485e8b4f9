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

from fem_isp.geometry.sensors import ring_sensors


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
