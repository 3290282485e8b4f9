"""The boundary that a set of unordered sensors lies on."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fem_isp.geometry.box import bounding_box, longest_side, signed_distance_to
from fem_isp.geometry.outline.curve import OPEN_SHARE, Curve
from fem_isp.geometry.outline.surface import Surface
from fem_isp.geometry.sensors import as_points, check_sensor_count, unit_normals
from fem_isp.geometry.vectors import dot, group_coincident, norm, unit
from fem_isp.runtime.errors import InputError

_COINCIDENT = 1e-6  # Sensors closer than this fraction of the array's half-width share one position.
_ROUNDING = 2.0**-38  # Positions are rounded to this many half-widths, so ties break alike in any units.
_ON_BOUNDARY = 1e-10  # A point within this fraction of the array's half-width lies on the boundary.
_INWARD_SHARE = 0.1  # At most this fraction of given normals may seem inward, as where sensors are sparse.
_SHALLOW = 0.7  # The length of the mean unit normal on an arc of 160°. A shallow array's is longer.
_FLAT = 0.9995  # The length of the mean unit normal on an arc of 6°. A flat array's is longer.
GAP_SPACINGS = 5  #: A gap is wider than this many of the sensors' spacings, or they are merely sparse there.
ON_SHAPE = 0.01  #: Sensors stand on a box or a sphere if all are within this fraction of its width from it.

#: A boundary through sites: the distinct positions of the sensors, centred and scaled.
type _Shape = Curve | Surface | _Ends


@dataclass(frozen=True, eq=False, kw_only=True)
class Boundary:
    """Sensors as samples of a boundary. ``infer_boundary`` makes one.

    Attributes:
        points: The sensors (n, d), in the order given.
        normals: Outward unit normals (n, d).
        shares: The length or area that each sensor stands for (n,). Coincident sensors split theirs.
        closed: Whether the sensors surround a domain.
        spacing: The typical distance between distinct neighbours. Zero if there is only one position.
    """

    points: np.ndarray
    normals: np.ndarray
    shares: np.ndarray
    closed: bool
    spacing: float
    _shape: _Shape = field(repr=False)
    _site_of: np.ndarray = field(repr=False)
    _centre: np.ndarray = field(repr=False)
    _scale: float = field(repr=False)

    def signed_distance(self, points: ArrayLike) -> np.ndarray:
        """The distance from each of ``points`` (m, d): negative inside, zero on the boundary."""
        if not self.closed:
            raise InputError("the sensors do not surround a domain, so there is no inside or outside")
        scaled = (as_points(points, "point", self.points.shape[1]) - self._centre) / self._scale
        distances = self._shape.signed_distance(scaled)
        return np.where(np.abs(distances) < _ON_BOUNDARY, 0.0, self._scale * distances)

    def covered_by(self, live: ArrayLike) -> bool:
        """Whether the live sensors surround the domain, with no dead stretch above a fifth of it."""
        mask = np.asarray(live, dtype=bool)
        if not (self.closed and mask.any()):
            return False
        dead = self._shape.largest_dead_share(np.bincount(self._site_of, mask) > 0)
        return bool(dead <= (OPEN_SHARE + 1e-6) * self._shape.shares.sum())

    def has_gap(self, live: np.ndarray) -> bool:
        """Whether the sensors that are not ``live`` leave a gap, as against a few lone holes."""
        to_live = KDTree(self.points[live]).query(self.points)[0].max()
        return bool(2 * to_live > GAP_SPACINGS * self.spacing * (self.points.shape[1] > 1))


def infer_boundary(sensors: ArrayLike, normals: ArrayLike | None = None) -> Boundary:
    """Find the boundary through ``sensors`` (n, d), in any order, spacing and units.

    ``normals`` are kept if given, scaled to length one, and must point outward, away from the source.
    A shallow arc or cap may have that on either side. A lone straight line or plane of sensors has no inside:
    its inferred normals point down their main axis.
    """
    points = as_points(sensors, "sensor")
    check_sensor_count(len(points))
    given = None if normals is None else unit_normals(normals, points)
    dimension = points.shape[1]
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    scale = float(np.abs(points - centre).max()) or 1.0
    sites, site_of = _distinct_sites((points - centre) / scale)

    shape: _Shape
    if dimension == 1 or len(sites) == 1:
        shape = _Ends(sites)
    elif dimension == 2:
        shape = Curve(sites)
    else:
        shape = Surface(sites, None if given is None else _site_normals(given, site_of))

    if given is not None and shape.has_inside and not is_shallow(given):
        _refuse_inward(given, shape.normals[site_of])
    return Boundary(
        points=points,
        normals=shape.normals[site_of] if given is None else given,
        shares=(shape.shares / np.bincount(site_of))[site_of] * scale ** (dimension - 1),
        closed=shape.closed,
        spacing=shape.spacing * scale,
        _shape=shape,
        _site_of=site_of,
        _centre=centre,
        _scale=scale,
    )


def is_shallow(normals: np.ndarray) -> bool:
    """Whether the sensors all face about one way, as a probe's do."""
    return bool(norm(normals.mean(axis=0)) > _SHALLOW)


def is_flat(normals: np.ndarray) -> bool:
    return bool(norm(normals.mean(axis=0)) > _FLAT)


def is_convex(sensors: np.ndarray, normals: np.ndarray) -> bool:
    """Whether the array bulges towards the source."""
    return bool(np.vdot(sensors - sensors.mean(axis=0), normals) < 0) and not is_flat(normals)


def is_on_a_box(sensors: np.ndarray) -> bool:
    """Whether all the sensors stand on the faces of their bounding box."""
    box = bounding_box(sensors)
    return bool((signed_distance_to(box, sensors) >= -ON_SHAPE * longest_side(box)).all())


class _Ends:
    """Sites in one dimension, where two bound an interval; or a lone site in any dimension."""

    def __init__(self, sites: np.ndarray) -> None:
        self.closed = self.has_inside = len(sites) == 2
        self.normals = np.zeros_like(sites)
        self.normals[:, -1] = np.where(sites[:, -1] > 0, 1, -1)
        self.shares = np.ones(len(sites))
        self.spacing = float(np.median(np.diff(sites[:, 0]))) if len(sites) > 1 else 0.0

    def signed_distance(self, points: np.ndarray) -> np.ndarray:
        return np.abs(points[:, 0]) - 1

    def largest_dead_share(self, live: np.ndarray) -> float:
        return float((~live).sum())


def _distinct_sites(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct positions, sorted so that the sensors' order cannot matter, and each sensor's own."""
    rounded, index = np.unique(_rounded(points), axis=0, return_inverse=True)
    groups = group_coincident(rounded, _COINCIDENT)
    return rounded[np.unique(groups, return_index=True)[1]], groups[index.ravel()]


def _site_normals(normals: np.ndarray, site_of: np.ndarray) -> np.ndarray:
    """One normal a site: the mean of its sensors', or one of them if they cancel."""
    sums = np.column_stack([np.bincount(site_of, component) for component in normals.T])
    first = normals[np.unique(site_of, return_index=True)[1]]
    return _rounded(np.where(norm(sums)[:, None] > 1e-6, unit(sums), first))


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.round(values / _ROUNDING) * _ROUNDING + 0.0


def _refuse_inward(given: np.ndarray, outward: np.ndarray) -> None:
    inward = dot(given, outward) < -0.5
    if inward.mean() > _INWARD_SHARE:
        raise InputError(
            f"{inward.sum()} of the {len(given)} normals point inward, but they must point out of the "
            "domain: change their sign, and that of the normal derivative if it was taken along them"
        )
