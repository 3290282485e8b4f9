"""A closed boundary made of flat pieces: points in 1D, segments in 2D, triangles in 3D.

dolfinx.geometry does not serve for ``contains``. It takes a curved cell for the convex hull of its nodes, and
so loses what bulges between them; it sees one rank's cells only; and on tetrahedra it is ten times slower.
"""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.linalg import expm
from scipy.spatial import KDTree

from fem_isp.geometry.vectors import components, dot, group_coincident, norm, search_tree

# Rays run along the last axis of the rotation exp(_SKEW), a direction in which no grid's vertices line up.
_SKEW = np.array([[0, np.e, -np.sqrt(2)], [-np.e, 0, np.pi], [np.sqrt(2), -np.pi, 0]]) / 7
_POINTS_AT_ONCE = 100_000  # Rays are cast from this many points at a time, to bound the memory.
_SAMPLES_PER_SENSOR = 24  # Sensors are spread over a surface by clustering this many of its points for each.
_FEWEST_SAMPLES = 4000  # At least this many points of a surface are clustered, even for a few sensors.
_RELAXATIONS = 12  # Steps of Lloyd's iteration for sensors on a surface. More even them out, at a cost.


def area_vectors(corners: np.ndarray) -> np.ndarray:
    """Normals, of either sign, as long as the pieces (n, d, d) are large."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 1:
        return np.ones((len(corners), 1))
    return edges[:, 0, ::-1] * (1, -1) if corners.shape[1] == 2 else np.cross(edges[:, 0], edges[:, 1]) / 2


@dataclass(frozen=True, eq=False)
class Facets:
    """Pieces with ``corners`` (n, d, d) and outward unit ``normals`` (n, d).

    The true boundary lies within ``tolerance`` of them.
    """

    corners: np.ndarray
    normals: np.ndarray
    tolerance: float

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is inside the boundary or on it."""
        low, high = self.corners.min(axis=(0, 1)), self.corners.max(axis=(0, 1))
        in_box = np.flatnonzero(((points >= low - self.tolerance) & (points <= high + self.tolerance)).all(1))
        inside = np.zeros(len(points), dtype=bool)
        for start in range(0, len(in_box), _POINTS_AT_ONCE):
            batch = in_box[start : start + _POINTS_AT_ONCE]
            inside[batch] = self._cast_rays(points[batch])
        return inside

    def spread(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points spread evenly over the outer boundary, with their normals. In 1D, the two ends."""
        if self.corners.shape[1] == 1:
            ends = [self.corners.argmin(), self.corners.argmax()]
            return self.corners[ends, 0], self.normals[ends]
        vertices, outer = self._outer_pieces()
        if self.corners.shape[1] == 2:
            return self._on_loops(vertices, outer, count)
        samples, pieces = self._sample_triangles(outer, max(_SAMPLES_PER_SENSOR * count, _FEWEST_SAMPLES))
        chosen = _cluster_centres(samples, count)
        return samples[chosen], self.normals[pieces[chosen]]

    def _cast_rays(self, points: np.ndarray) -> np.ndarray:
        dimension = points.shape[1]
        frame = expm(_SKEW[:dimension, :dimension])
        piece, point = self._pairs_in_line(points, frame[:, :-1])
        normals = self.normals.take(piece, axis=0)
        offsets = points.take(point, axis=0) - self.corners[:, 0].take(piece, axis=0)
        heights = dot(offsets, normals)
        to_barycentric = np.linalg.pinv((self.corners[:, 1:] - self.corners[:, :1]).mT)
        slack = self.tolerance * norm(to_barycentric).sum(axis=1)

        def within(pairs: np.ndarray, feet: np.ndarray, margin: np.ndarray | float) -> np.ndarray:
            weights = dot(to_barycentric.take(piece[pairs], axis=0), feet[:, None])
            return point[pairs[np.minimum(weights.min(axis=1, initial=1), 1 - weights.sum(1)) >= -margin]]

        travel = -heights / (normals @ frame[:, -1])
        ahead = np.flatnonzero(travel > 0)
        crossings = within(ahead, offsets[ahead] + travel[ahead, None] * frame[:, -1], 0.0)
        inside = np.bincount(crossings, minlength=len(points)) % 2 == 1
        close = np.flatnonzero(np.abs(heights) <= self.tolerance)
        inside[within(close, offsets[close], slack[piece[close]])] = True
        return inside

    def _pairs_in_line(self, points: np.ndarray, screen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pieces and points whose shadows on the screen's axes may overlap."""
        if not screen.size:
            return np.divmod(np.arange(len(self.corners) * len(points)), len(points))
        shadows = self.corners @ screen
        centres = shadows.mean(axis=1)
        radii = norm(shadows - centres[:, None]).max(axis=1) + 2 * self.tolerance
        found = search_tree(points @ screen).query_ball_point(centres, radii, return_sorted=False)
        pieces = np.repeat(np.arange(len(found)), [len(row) for row in found])
        return pieces, np.fromiter(chain.from_iterable(found), dtype=np.intp, count=len(pieces))

    def _outer_pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """Numbers (n, d) for the corners, equal where they meet, and the pieces that line no cavity."""
        corners = self.corners.reshape(-1, self.corners.shape[2])
        shortest = norm(self.corners - np.roll(self.corners, 1, axis=1)).min()
        vertices = group_coincident(corners, shortest / 100).reshape(len(self.corners), -1)
        firsts = np.repeat(vertices[:, 0], vertices.shape[1])
        shells = components(firsts, vertices.ravel(), vertices.max() + 1)[vertices[:, 0]]
        cones = norm(area_vectors(self.corners)) * dot(self.corners[:, 0] - corners[0], self.normals)
        return vertices, np.flatnonzero(np.bincount(shells, cones)[shells] > 0)

    def _on_loops(self, vertices: np.ndarray, outer: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        # The corner at which each segment starts, going anticlockwise.
        tail = (dot(area_vectors(self.corners), self.normals) < 0).astype(int)
        leaving: dict[int, list[int]] = {}
        for piece in outer[np.lexsort(self.corners[outer, tail[outer]].T[::-1])]:
            leaving.setdefault(vertices[piece, tail[piece]], []).append(piece)
        order = []
        for vertex in list(leaving):
            while leaving.get(vertex):
                order.append(leaving[vertex].pop())
                vertex = vertices[order[-1], 1 - tail[order[-1]]]

        pieces, fractions = self._equal_steps(np.array(order), count)
        starts, ends = self.corners[pieces, tail[pieces]], self.corners[pieces, 1 - tail[pieces]]
        return starts + fractions[:, None] * (ends - starts), self.normals[pieces]

    def _sample_triangles(self, outer: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        pieces, fractions = self._equal_steps(outer, count)
        depth = np.sqrt(fractions)[:, None]
        across = ((np.arange(count) + 0.5) * (np.sqrt(5) - 1) / 2 % 1)[:, None]
        first, second, third = np.moveaxis(self.corners[pieces], 1, 0)
        return first + depth * (second - first + across * (third - second)), pieces

    def _equal_steps(self, pieces: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Cut the pieces' total measure into equal parts: where each middle falls, and how far in."""
        sizes = norm(area_vectors(self.corners[pieces]))
        totals = np.cumsum(sizes)
        middles = (np.arange(count) + 0.5) * totals[-1] / count
        index = np.searchsorted(totals, middles)
        return pieces[index], np.clip(1 - (totals[index] - middles) / sizes[index], 0, 1)


def _cluster_centres(samples: np.ndarray, count: int) -> np.ndarray:
    """The samples nearest the centres of ``count`` compact clusters of like size, by Lloyd's iteration."""
    centres = np.array(_bisect(samples, count))
    for _ in range(_RELAXATIONS):
        distances, clusters = KDTree(centres).query(samples)
        sizes = np.bincount(clusters, minlength=count)[:, None]
        sums = np.column_stack([np.bincount(clusters, axis, minlength=count) for axis in samples.T])
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), samples[distances.argmax()])
    return KDTree(samples).query(centres)[1]


def _bisect(samples: np.ndarray, count: int) -> list[np.ndarray]:
    """A sample from the middle of each of ``count`` equal parts, made by cutting across the longest side."""
    if count == 1:
        return [samples[norm(samples - samples.mean(axis=0)).argmin()]]
    ordered = samples[np.argsort(samples[:, np.ptp(samples, axis=0).argmax()], kind="stable")]
    cut = len(samples) * (count // 2) // count
    return _bisect(ordered[:cut], count // 2) + _bisect(ordered[cut:], count - count // 2)
