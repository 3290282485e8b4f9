import numpy as np
import pytest
from exact import distance, gaussian_recording
from mpi4py import MPI

from fem_isp.geometry.distance_sums import DistanceSums
from fem_isp.geometry.image import grid_points
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.models.uniform import UniformModel


@pytest.mark.parametrize(
    ("dimension", "count", "sensors"), [(1, 5, 1), (2, 8300, 11), (3, 300, 16), (2, 9, 0)]
)
def test_the_loops_match_numpy_across_their_tiles_and_beyond_the_radii(dimension, count, sensors):
    random = np.random.default_rng(0)
    points, (positions, facing) = (
        random.normal(50, 1, (count, dimension)),
        random.normal(size=(2, sensors, dimension)),
    )
    positions += 50
    radii, rows, values = (
        np.linspace(0.5, 3, 40),
        random.normal(size=(sensors, 40)),
        random.normal(size=count),
    )
    sums, offsets = DistanceSums(points, positions, radii), points - positions[:, None]
    distances = np.linalg.norm(offsets, axis=2)

    collected = sum(
        (np.interp(r, radii, row) for r, row in zip(distances, rows, strict=True)), np.zeros(count)
    )
    assert sums.collect(rows) == pytest.approx(collected, abs=2e-4)
    values[::3] = 0
    assert np.vdot(sums.spread(values), rows) == pytest.approx(np.vdot(sums.collect(rows), values), rel=1e-12)

    nearest = np.abs(distances[..., None] - radii).argmin(axis=2)
    weights = np.abs(np.einsum("snd,sd->sn", offsets, facing)) / distances
    expected = (1 + 2j) * np.sum(weights * np.take_along_axis(rows, nearest, 1), axis=0)
    # A distance that lies midway between two entries may round either way.
    assert np.isclose(sums.backproject((1 + 2j) * rows, facing), expected, atol=1e-3).mean() > 0.999


def test_the_closed_form_gives_the_exact_wave_in_a_volume_even_from_within_it():
    sensors, t, width = (
        np.array([[0.9, 0.2, -0.4], [0, 0, 0.05], [0.1, -0.3, 0]]),
        np.linspace(0, 1.5, 60),
        0.1,
    )
    lattice = Lattice(np.array([[-0.5, 0.5]] * 3), 0.04, lambda points: np.ones(len(points), dtype=bool))
    model = UniformModel(lattice, sensors, MPI.COMM_SELF)
    model.set_medium(1.0, t, None, in_3d=False)
    # Each B-spline adds a variance of spacing²/3.
    variance = width**2 - lattice.spacing**2 / 3
    squares = np.sum(grid_points(lattice.axes) ** 2, axis=1)[lattice.free.ravel()]
    traces = model.traces(np.exp(-squares / (2 * variance)) * (width**2 / variance) ** 1.5)
    for found, exact in zip(traces, gaussian_recording(sensors, sensors, t, 0, width).pressure, strict=True):
        assert distance(found, exact) < 0.02
