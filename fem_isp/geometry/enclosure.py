"""Where the source is taken to lie, when the sensors do not surround it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fem_isp.geometry.boundary import Boundary, is_convex
from fem_isp.geometry.box import bounding_box, longest_side, points_over, signed_distance_to, widened
from fem_isp.geometry.domain import Domain

# Sensors stand on a shape if all are within this share of its width from it.
_ON_SHAPE = 0.01
# An array is flat if it is this much thinner than it is wide. An arc of 90° is 0.21 as thick.
_FLAT = 0.2

type Distance = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class Enclosure(Boundary):
    """A closed boundary, whose inside is where the source may lie. The sensors cover only a part of it.

    Attributes:
        support: The box of that inside, and ``description`` what it is.
        box: One that holds the sensors too.
        coverage: The working sensors' share of the circle, sphere or box on which they stand.
        gap: About the width of the largest part that they leave.
    """

    support: np.ndarray
    description: str
    box: np.ndarray
    coverage: float
    gap: float
    _to_stand: Distance
    _to_support: Distance

    def signed_distance(self, points: ArrayLike) -> np.ndarray:
        """Negative where the source may lie. That is not behind the sensors, unless its centre is."""
        points = np.concatenate([np.asarray(points, dtype=float), self.support.mean(axis=1)[None]])
        nearest = KDTree(self.points).query(points)[1]
        offsets = points - self.points[nearest]
        behind = np.sum(offsets * self.normals[nearest], axis=1)
        aside = np.sqrt(np.maximum(np.sum(offsets**2, axis=1) - behind**2, 0))
        is_behind = (behind > 0) & (aside < self.spacing + behind)
        return np.maximum(self._to_support(points), np.where(is_behind & ~is_behind[-1], behind, -np.inf))[
            :-1
        ]

    def distance_to_domain(self, points: np.ndarray) -> np.ndarray:
        """Negative inside the sensors' circle or box, and where the source may lie."""
        return np.minimum(self._to_stand(points), self._to_support(points))


def enclose(
    boundary: Boundary, live: np.ndarray, faced: np.ndarray, given: np.ndarray | Domain | None
) -> Enclosure:
    """The source lies in the ``given`` box or mesh, or else inside the shape on which the sensors stand.

    A flat or convex array encloses nothing, so the box that it has ``faced`` serves.
    """
    description, stand, to_stand = _stand(boundary, faced)
    support, to_support = stand, to_stand
    if isinstance(given, Domain):
        description, support, to_support = "the `domain`", given.bounds, partial(_to_mesh, given)
    elif given is not None:
        description, support, to_support = "the `region`", given, partial(signed_distance_to, given)
    points = points_over(stand)
    step = longest_side(stand) / (len(points) ** (1 / len(stand)) - 1)
    to_sensors = KDTree(boundary.points[live]).query(points[np.abs(to_stand(points)) < step / 2])[0]
    return Enclosure(
        **vars(boundary) | {"closed": True},
        support=support,
        description=description,
        box=bounding_box(np.concatenate([stand.T, support.T, boundary.points])),
        coverage=float(np.mean(to_sensors < np.hypot(boundary.spacing, step))),
        gap=2 * float(to_sensors.max()),
        _to_stand=to_stand,
        _to_support=to_support,
    )


def _stand(boundary: Boundary, faced: np.ndarray) -> tuple[str, np.ndarray, Distance]:
    """The closed shape through the sensors: its name, its box, and the distance to it."""
    points, box = boundary.points, bounding_box(boundary.points)
    offsets, slack = points - points.mean(axis=0), _ON_SHAPE * longest_side(box)
    widths = np.ptp(offsets @ np.linalg.svd(offsets, full_matrices=False)[2].T, axis=0)
    if not boundary.closed and (widths.min() < _FLAT * widths.max() or is_convex(points, boundary.normals)):
        box = bounding_box(np.concatenate([faced.T, points]))
        return "the box that the sensors face", box, partial(signed_distance_to, box)
    if (signed_distance_to(box, points) > -slack).all():
        return "the box on which the sensors stand", box, partial(signed_distance_to, box)
    # |x|² = 2 x·centre + constant is linear in its unknowns.
    design = np.column_stack([2 * offsets, np.full(len(points), longest_side(box))])
    centre = points.mean(axis=0) + np.linalg.lstsq(design, np.sum(offsets**2, axis=1))[0][:-1]
    radii = np.linalg.norm(points - centre, axis=1)
    if boundary.closed and np.ptp(radii) > 2 * slack:
        return "the sensors' outline", box, boundary.signed_distance
    name, box = "circle" if len(box) == 2 else "sphere", widened(np.column_stack([centre] * 2), radii.max())
    return f"the {name} on which the sensors stand", box, partial(_to_ball, centre, radii.max())


def _to_ball(centre: np.ndarray, radius: float, points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points - centre, axis=1) - radius


def _to_mesh(domain: Domain, points: np.ndarray) -> np.ndarray:
    """Only its sign is exact."""
    distance, step = signed_distance_to(domain.bounds, points), longest_side(domain.bounds) / 50
    return np.where(domain.contains(points), np.minimum(distance, 0), np.maximum(distance, step))
