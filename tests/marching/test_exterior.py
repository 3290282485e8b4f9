import numpy as np
import pytest
from exact import distance, gaussian_recording
from mpi4py import MPI

import fem_isp
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.marching.exterior import Exterior


def kidney(count):
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    points = (0.9 + 0.2 * np.cos(3 * angle))[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)
    return points, infer_boundary(points).normals


@pytest.mark.parametrize(
    ("layout", "spacing", "tolerance"),
    [
        (fem_isp.box_sensors([-1], [1], 1), 1 / 400, 0.005),
        (fem_isp.box_sensors([-1, -1], [1, 1], 40), 1 / 80, 0.04),
        (kidney(128), 1 / 80, 0.04),
        (fem_isp.sphere_sensors(600), 1 / 24, 0.2),
    ],
)
def test_the_normal_derivative_matches_the_exact_one(layout, spacing, tolerance):
    t, dimension = np.linspace(0, 2, 101), layout[0].shape[1]
    exact = gaussian_recording(*layout, t, (0.1, 0.05, 0.0)[:dimension], 0.25 if dimension == 3 else 0.17)
    exterior = Exterior(infer_boundary(*layout), t, fem_isp.WaveEquation(), spacing, 1.0, MPI.COMM_WORLD)
    assert distance(exterior.normal_derivative(exact.pressure), exact.normal_derivative) < tolerance


def test_it_is_stable_on_a_long_record_with_gaps():
    layout, t = kidney(96), np.linspace(0, 20, 800)
    exact = gaussian_recording(*layout, t[:200], (0.0, 0.0), 0.18)
    pressure = np.pad(exact.pressure, ((0, 0), (0, 600)), mode="edge")
    pressure[[3, 4, 50]] = pressure[20:30, 35:39] = np.nan
    exterior = Exterior(infer_boundary(*layout), t, fem_isp.WaveEquation(), 1 / 40, 1.0, MPI.COMM_WORLD)
    found = exterior.normal_derivative(pressure)
    assert np.array_equal(np.isnan(found), np.isnan(pressure))
    assert distance(found[:, :200], exact.normal_derivative) < 0.15
    assert np.nanmax(np.abs(found[:, 400:])) < 0.02 * np.nanmax(np.abs(found))
