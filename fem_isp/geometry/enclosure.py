"""Where the source is taken to lie, when the sensors do not surround it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fem_isp.geometry.boundary import ON_SHAPE, Boundary, is_convex, is_on_a_box
from fem_isp.geometry.box import bounding_box, longest_side, points_over, signed_distance_to, widened
from fem_isp.geometry.domain import Domain

# An open array encloses nothing if its thickness is under this fraction of its width, as on an arc of 87°.
# The sensors' positions decide, and not their normals, which scatter on a wavy or roughly surveyed line.
_MIN_THICKNESS = 0.2

type Distance = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class Enclosure(Boundary):
    """A closed boundary, whose inside is where the source may lie. The sensors cover only a part of it.

    Attributes:
        support: The bounding box of where the source may lie. ``description`` names that place.
        box: The bounding box of the support and the sensors together.
        coverage: The working sensors' share of the circle, sphere or box on which they stand.
        gap: About the width of the largest opening between the working sensors.
    """

    support: np.ndarray
    description: str
    box: np.ndarray
    coverage: float
    gap: float
    _to_shape: Distance
    _to_support: Distance

    def signed_distance(self, points: ArrayLike) -> np.ndarray:
        """Negative where the source may lie: not behind the sensors, unless the support's centre is."""
        points = np.concatenate([np.asarray(points, dtype=float), self.support.mean(axis=1)[None]])
        nearest = KDTree(self.points).query(points)[1]
        offsets = points - self.points[nearest]
        behind = np.sum(offsets * self.normals[nearest], axis=1)
        aside = np.sqrt(np.maximum(np.sum(offsets**2, axis=1) - behind**2, 0))
        is_behind = (behind > 0) & (aside < self.spacing + behind)
        to_front = np.where(is_behind & ~is_behind[-1], behind, -np.inf)
        return np.maximum(self._to_support(points), to_front)[:-1]

    def distance_to_domain(self, points: np.ndarray) -> np.ndarray:
        """Negative inside the sensors' circle or box, and where the source may lie."""
        return np.minimum(self._to_shape(points), self._to_support(points))


def enclose(
    boundary: Boundary, live: np.ndarray, faced: np.ndarray, given: np.ndarray | Domain | None
) -> Enclosure:
    """The source lies in the ``given`` box or mesh, or else inside the shape on which the sensors stand.

    A thin or convex array encloses nothing, so the box ``faced`` in front of it serves.
    """
    description, stand, to_shape = _shape_through(boundary, faced)
    support, to_support = stand, to_shape
    if isinstance(given, Domain):
        description, support, to_support = "the `domain`", given.bounds, partial(_to_mesh, given)
    elif given is not None:
        description, support, to_support = "the `region`", given, partial(signed_distance_to, given)
    points = points_over(stand)
    step = longest_side(stand) / (len(points) ** (1 / len(stand)) - 1)
    to_sensors = KDTree(boundary.points[live]).query(points[np.abs(to_shape(points)) < step / 2])[0]
    return Enclosure(
        **vars(boundary) | {"closed": True},
        support=support,
        description=description,
        box=bounding_box(np.concatenate([stand.T, support.T, boundary.points])),
        coverage=float(np.mean(to_sensors < np.hypot(boundary.spacing, step))),
        gap=2 * float(to_sensors.max()),
        _to_shape=to_shape,
        _to_support=to_support,
    )


def _shape_through(boundary: Boundary, faced: np.ndarray) -> tuple[str, np.ndarray, Distance]:
    """The closed shape through the sensors: its name, its box, and the distance to it."""
    points, box = boundary.points, bounding_box(boundary.points)
    offsets = points - points.mean(axis=0)
    widths = np.ptp(offsets @ np.linalg.svd(offsets, full_matrices=False)[2].T, axis=0)
    is_thin = widths.min() < _MIN_THICKNESS * widths.max()
    if not boundary.closed and (is_thin or is_convex(points, boundary.normals)):
        box = bounding_box(np.concatenate([faced.T, points]))
        return "the box that the sensors face", box, partial(signed_distance_to, box)
    if is_on_a_box(points):
        return "the box on which the sensors stand", box, partial(signed_distance_to, box)
    # Fit a circle or sphere by least squares: |x|² = 2 x·centre + constant is linear in the centre.
    design = np.column_stack([2 * offsets, np.full(len(points), longest_side(box))])
    centre = points.mean(axis=0) + np.linalg.lstsq(design, np.sum(offsets**2, axis=1))[0][:-1]
    radii = np.linalg.norm(points - centre, axis=1)
    if boundary.closed and np.ptp(radii) > 2 * ON_SHAPE * longest_side(box):
        return "the sensors' outline", box, boundary.signed_distance
    name, box = "circle" if len(box) == 2 else "sphere", widened(np.column_stack([centre] * 2), radii.max())
    return f"the {name} on which the sensors stand", box, partial(_to_ball, centre, radii.max())


def _to_ball(centre: np.ndarray, radius: float, points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points - centre, axis=1) - radius


def _to_mesh(domain: Domain, points: np.ndarray) -> np.ndarray:
    """A rough signed distance to a mesh: only its sign is exact."""
    distance, step = signed_distance_to(domain.bounds, points), longest_side(domain.bounds) / 50
    return np.where(domain.contains(points), np.minimum(distance, 0), np.maximum(distance, step))
