import numpy as np
import pytest
from exact import distance, gaussian_recording
from mpi4py import MPI

from fem_isp.geometry.distance_sums import Delays, DistanceSums
from fem_isp.geometry.image import Image, grid_points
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


@pytest.mark.parametrize(("shape", "sensors"), [((4, 6), 11), ((3, 2, 5), 9)])
def test_detours_lengthen_the_distances_and_the_transposes_stay_exact(shape, sensors):
    random, dimension = np.random.default_rng(0), len(shape)
    points, (positions, facing) = (
        random.normal(size=(300, dimension)),
        random.normal(0, 2, (2, sensors, dimension)),
    )
    box, radii = np.array([[-1.0, 1.5]] * dimension), np.linspace(-1, 14, 30_000)
    delays = Delays(1.0, box, random.uniform(-0.3, 0.3, (sensors, *shape)))
    sums, axes = DistanceSums(points, positions, radii, delays), [np.linspace(-1, 1.5, n) for n in shape]
    paths = np.linalg.norm(points - positions[:, None], axis=2) + [
        Image(axes, d).at(points) for d in delays.detours
    ]
    waves, values = np.tile(np.exp(2j * radii), (sensors, 1)), random.normal(size=300) * (np.arange(300) % 3)
    assert sums.collect(waves.real) == pytest.approx(np.cos(2 * paths).sum(axis=0), abs=1e-4)
    assert np.vdot(sums.spread(values), waves.real) == pytest.approx(
        sums.collect(waves.real) @ values, rel=1e-10
    )

    weights, change, ends = values * (1 + 2j), random.normal(0, 0.02, delays.detours.shape), []
    slope = np.vdot(sums.pull(2j * waves, facing, weights), change)
    for sign in (1, -1):
        sums.set_detours(delays.detours + sign * change)
        ends.append((weights @ sums.backproject(waves, facing)).real)
    assert slope == pytest.approx((ends[0] - ends[1]) / 2, rel=0.05)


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
