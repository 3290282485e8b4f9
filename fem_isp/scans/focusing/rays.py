"""Travel times along straight rays, through a medium whose speed differs little from one value."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from fem_isp.geometry.box import bounding_box, union
from fem_isp.geometry.distance_sums import Delays
from fem_isp.geometry.image import grid_points
from fem_isp.scans.preparation import overscanned

# A table of delays has about this many nodes. Over a mouse they are 1 mm apart, which is less than a ray's
# width: the geometric mean of the wavelength and the way travelled.
_NODES = 27**2

#: A function of points (n, d).
type Field = Callable[[np.ndarray], np.ndarray]


def even_axes(box: np.ndarray, points: int) -> tuple[np.ndarray, ...]:
    return tuple(np.linspace(low, high, round(points ** (1 / len(box)))) for low, high in box)


class Rays:
    """From a table's ``nodes`` on ``region``, through ``fineness`` times as many ``points`` on ``extent``."""

    def __init__(self, region: np.ndarray, extent: np.ndarray, fineness: int) -> None:
        self.region, self.axes = region, even_axes(extent, fineness * _NODES)
        self.shape = [axis.size for axis in even_axes(region, _NODES)]
        self.nodes, self.points = grid_points(even_axes(region, _NODES)), grid_points(self.axes)

    def integrals(self, ends: np.ndarray) -> csr_array:
        """A matrix that integrates values at the points from each node to its end, or to the grid's edge."""
        ways, size, reach = (ends - self.nodes).T, self.axes[0].size, np.ones(len(self.nodes))
        for start, way, axis in zip(self.nodes.T, ways, self.axes, strict=True):
            room = np.where(way > 0, axis[-1] - start, start - axis[0])
            leaves = np.abs(way) > room
            reach[leaves] = np.minimum(reach[leaves], room[leaves] / np.abs(way[leaves]))
        along, cells = (np.arange(size // 4) + 0.5) / (size // 4), np.zeros(1, np.int32)
        for start, way, axis in zip(self.nodes.T, ways * reach, self.axes, strict=True):
            place = ((start - axis[0])[:, None] + np.outer(way, along)) / (axis[1] - axis[0])
            cells = size * cells + (place + 0.5).astype(np.int32)
        steps = np.repeat(reach * np.linalg.norm(ways, axis=0) / along.size, along.size).astype(np.float32)
        rows = np.arange(0, cells.size + 1, along.size, dtype=np.int32)
        return csr_array((steps, cells.ravel(), rows), (len(cells), len(self.points)))

    def delays(self, sensors: np.ndarray, speed: float, detours: Field) -> Delays:
        """The table of the ``detours`` from the nodes to each sensor's position."""
        table = np.array([*map(detours, sensors)], np.float32)
        return Delays(speed, self.region, table.reshape(-1, *self.shape))


def through_map(sensors: np.ndarray, region: np.ndarray, speed: float, speed_at: Field) -> Delays:
    """The delays of a known medium, beside a uniform one of this ``speed``. Collective."""
    region = overscanned(region, sensors)
    rays = Rays(region, union(region, bounding_box(sensors)), fineness=400)
    excess = (speed / speed_at(rays.points) - 1).astype(np.float32)
    return rays.delays(sensors, speed, lambda sensor: rays.integrals(sensor) @ excess)
