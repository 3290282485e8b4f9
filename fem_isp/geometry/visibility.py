"""What sensors can see. An edge sends waves both ways along its normal, and one must reach a sensor.

If the initial velocity is unknown, each wave is free of the other, and both must.
"""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial import KDTree

from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.image import grid_points
from fem_isp.geometry.sensors import ring_sensors, sphere_sensors
from fem_isp.geometry.vectors import dot, unit

_POINTS = {2: 33, 3: 9}  # By dimension, the points along each axis at which the visibility is computed.
_DIRECTIONS = {2: 90, 3: 150}  # By dimension, the directions of the rays that are tried from each point.
# By dimension, a sensor hears rays that pass within this many sensor spacings, so that a grid has no holes.
_REACH = {2: 0.55, 3: 0.75}
_STEPS = 50  # A ray that may be reflected is followed in steps of which this many cross the array.


def visibility(
    boundary: Boundary, live: np.ndarray, travel: float, axes: tuple[np.ndarray, ...], *, both_ways: bool
) -> np.ndarray:
    """On a grid, the share of directions whose straight ray meets a live sensor within ``travel``."""
    dimension, count = len(axes), 2 * _DIRECTIONS[len(axes)]
    directions = (ring_sensors(count) if dimension == 2 else sphere_sensors(count))[0][: count // 2]
    sensors, reach = boundary.points[live], _REACH[dimension] * boundary.shares[live] ** (1 / (dimension - 1))
    coarse = tuple(np.linspace(axis[0], axis[-1], _POINTS[dimension]) for axis in axes)

    def share(point: np.ndarray) -> float:
        offsets = sensors - point
        squares = np.sum(offsets**2, axis=1)
        along = directions @ offsets.T
        is_met = (along**2 >= squares - reach**2) & (squares <= travel**2)
        ways = (is_met & (along >= 0)).any(axis=1), (is_met & (along < 0)).any(axis=1)
        return float(np.mean(np.all(ways, axis=0) if both_ways else np.any(ways, axis=0)))

    shares = np.reshape([share(point) for point in grid_points(coarse)], [axis.size for axis in coarse])
    for k, (rough, fine) in enumerate(zip(coarse, axes, strict=True)):
        shares = make_interp_spline(rough, shares, k=1, axis=k)(fine)
    return np.clip(shares, 0, 1)


def heard_share(
    boundary: Boundary,
    hears: np.ndarray,
    reflects: np.ndarray,
    travel: float,
    starts: np.ndarray,
    *,
    both_ways: bool,
) -> float:
    """The share of edges at ``starts``, in random directions, that are heard within ``travel``.

    A ray is heard at a sensor that ``hears``, is mirrored at one that ``reflects``, and else is lost.
    """
    ways = unit(np.random.default_rng(0).standard_normal(starts.shape))
    points, ways = np.concatenate([starts, starts]), np.concatenate([ways, -ways])
    tree, step = KDTree(boundary.points), np.ptp(boundary.points, axis=0).max() / _STEPS
    reach = tree.query(boundary.points, [2 * starts.shape[1] - 1])[0][:, 0] + step
    is_heard, going = np.zeros(len(points), bool), np.arange(len(points))
    for _ in range(round(travel / step)):
        points[going] += step * ways[going]
        distances, nearest = tree.query(points[going])
        normals = boundary.normals[nearest]
        outward, beyond = dot(ways[going], normals), dot(points[going] - boundary.points[nearest], normals)
        is_met = (outward > 0) & (beyond > -step / 2) & (reflects[nearest] | (distances < reach[nearest]))
        is_heard[going] = is_met & hears[nearest]
        ways[going] -= 2 * (is_met * outward)[:, None] * normals
        going = going[~is_met | reflects[nearest]]
    pairs = is_heard.reshape(2, -1)
    return float(np.mean(pairs.all(axis=0) if both_ways else pairs.any(axis=0)))
