"""The uniform grid that covers the domain. Data enter by least squares, so it need not fit."""

import itertools

import numpy as np

from fem_isp.contraction.terms.scaling import Scaling
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.enclosure import Distance
from fem_isp.geometry.grid import Grid
from fem_isp.geometry.image import grid_points

NUDGE = 1e-6  #: A shift on the unit domain, so a sensor on a grid line falls to the same side in any units.


def cover(
    boundary: Boundary, scaling: Scaling, cells: int, half: np.ndarray, distance_to: Distance
) -> tuple[Grid, np.ndarray]:
    """The cells that meet a domain with these ``half`` sides on the unit scale, and each sensor's cell."""
    sensors = scaling.to_unit(boundary.points)
    counts = np.maximum(np.ceil(half * cells - 0.25).astype(int), 1)
    grid = Grid.whole(*(np.linspace(-h, h, n + 1) for h, n in zip(half, counts, strict=True)))

    dimension = grid.dimension
    probes = np.array(list(itertools.product((0.1, 0.5, 0.9), repeat=dimension))) * 2 * half / counts
    points = grid_points(tuple(axis[:-1] for axis in grid.axes))[:, None] + probes
    distance = distance_to(scaling.to_user(points.reshape(-1, dimension)))
    kept = (distance < -NUDGE * scaling.length).reshape(*counts, -1).any(axis=-1)
    sensor_cells = grid.locate(sensors - NUDGE * (boundary.normals + 0.1))
    kept[tuple(sensor_cells.T)] = True
    return Grid(grid.axes, kept), sensor_cells
