"""What an open array can see. An edge sends waves both ways along its normal: one must reach a sensor."""

import numpy as np
from scipy.interpolate import make_interp_spline

from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.image import grid_points
from fem_isp.geometry.sensors import ring_sensors, sphere_sensors

_POINTS = {2: 33, 3: 9}  # By dimension, the points along each axis at which the visibility is computed.
_DIRECTIONS = {2: 90, 3: 150}  # By dimension, the directions of the rays that are tried from each point.
# By dimension, a sensor hears rays that pass within this many sensor spacings, so that a grid has no holes.
_REACH = {2: 0.55, 3: 0.75}


def visibility(
    boundary: Boundary, live: np.ndarray, travel: float, axes: tuple[np.ndarray, ...]
) -> np.ndarray:
    """On a grid, the share of directions whose straight ray meets a live sensor within ``travel``."""
    dimension, count = len(axes), 2 * _DIRECTIONS[len(axes)]
    directions = (ring_sensors(count) if dimension == 2 else sphere_sensors(count))[0][: count // 2]
    sensors, reach = boundary.points[live], _REACH[dimension] * boundary.shares[live] ** (1 / (dimension - 1))
    coarse = tuple(np.linspace(axis[0], axis[-1], _POINTS[dimension]) for axis in axes)

    def share(point: np.ndarray) -> float:
        offsets = sensors - point
        squares = np.sum(offsets**2, axis=1)
        is_met = (directions @ offsets.T) ** 2 >= squares - reach**2
        return float((is_met & (squares <= travel**2)).any(axis=1).mean())

    shares = np.reshape([share(point) for point in grid_points(coarse)], [axis.size for axis in coarse])
    for k, (rough, fine) in enumerate(zip(coarse, axes, strict=True)):
        shares = make_interp_spline(rough, shares, k=1, axis=k)(fine)
    return np.clip(shares, 0, 1)
