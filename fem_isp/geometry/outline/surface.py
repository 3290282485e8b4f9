"""The surface through distinct, unordered points in space.

Each site stands for a patch: the part of its tangent plane that is nearer to it than to any other site.
"""

import numpy as np

from fem_isp.geometry.outline.surface_normals import estimate_normals, orient_outward, tangent_frames
from fem_isp.geometry.vectors import components, dot, norm, search_tree, unit

_NEIGHBOURS = 54  # Nearest sites kept for each site: nearly four rings of a hexagonal grid.
_PATCH_NEIGHBOURS = 24  # Nearest sites that bound a site's patch, except at a rim: two or three rings.
_EDGE_COSINE = 0.766  # cos 40°. Neighbours whose normals differ by more lie on either side of an edge.
_SHARP_COSINE = 0.4  # cos 66°. Neighbours whose normals differ by more lie on either side of a sharp edge.
_HOLE_TO_BODY = 0.7  # A hole opens the surface only if its radius exceeds this fraction of the body's radius.
_HOLE_TO_PATCH = 3.5  # A hole opens the surface only if its radius exceeds this many widths of a patch.
_COMPASS = np.column_stack([np.cos(np.arange(16) * np.pi / 8), np.sin(np.arange(16) * np.pi / 8)])


class Surface:
    """Normals and areas at the sites, in their order, and whether they close up.

    ``normals``, if known, fix the tangent planes. Their signs are found afresh.
    """

    def __init__(self, sites: np.ndarray, normals: np.ndarray | None) -> None:
        self._sites = sites
        self._tree = search_tree(sites)
        distances, nearest = self._tree.query(sites, min(_NEIGHBOURS + 1, len(sites)))
        self._neighbours = nearest[:, 1:]
        self.spacing = float(np.median(distances[:, 1]))
        if normals is None:
            normals = estimate_normals(sites, self._neighbours)
        self.normals, self.has_inside = orient_outward(sites, self._neighbours, normals)

        self._frames = tangent_frames(self.normals)
        self.shares, on_rim = self._patches()
        self.closed = self.has_inside and not self._has_hole(on_rim)
        self._curvatures = self._fit_curvatures()
        self._across_edge = self._faces_across_edges()

    def signed_distance(self, points: np.ndarray) -> np.ndarray:
        """The distance to the curved patch of the nearest site, or to the edge that it ends at."""
        # Near the surface the search is exact in effect, and far from it any near site will do.
        nearest = self._tree.query(points, eps=0.05)[1]
        distances = self._distance_to_patches(nearest, points)
        for partners in self._across_edge:
            near_edge = np.flatnonzero(partners[nearest] >= 0)
            own, other = nearest[near_edge], partners[nearest[near_edge]]
            convex = dot(self._sites[other] - self._sites[own], self.normals[other] - self.normals[own]) > 0
            both = distances[near_edge], self._distance_to_patches(other, points[near_edge])
            distances[near_edge] = np.where(convex, np.maximum(*both), np.minimum(*both))
        return distances

    def largest_dead_share(self, live: np.ndarray) -> float:
        """The area of the largest dead patch. Dead sites scattered among live ones make none."""
        around = self._neighbours[:, :8]
        deep = ~live & ~live[around].any(axis=1)
        rows = np.repeat(np.flatnonzero(deep), around.shape[1])
        patches = components(rows, around[deep].ravel(), len(live))
        return np.bincount(patches, self.shares * ~live).max()

    def _patches(self) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's area, and whether it runs on beyond the site's neighbours, as at a rim."""
        areas, on_rim = np.empty(len(self._sites)), np.ones(len(self._sites), dtype=bool)
        for size, mirrored in ((_PATCH_NEIGHBOURS, False), (_NEIGHBOURS, False), (_PATCH_NEIGHBOURS, True)):
            pending = np.flatnonzero(on_rim)
            for start in range(0, len(pending), 128):
                batch = pending[start : start + 128]
                sides, reach = self._patch_sides(batch, size)
                if mirrored:
                    # A patch on a rim reaches as far outward as inward.
                    sides = np.concatenate([sides, -sides], axis=1)
                areas[batch], unbounded = _polygon_areas(sides, reach)
                on_rim[batch] = unbounded | mirrored
        return areas, on_rim

    def _patch_sides(self, batch: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Slopes such that the patch is where slope · x <= 1, and the distance to the last neighbour."""
        around = self._neighbours[batch, :size]
        offsets, others = self._sites[around] - self._sites[batch, None], self.normals[around]
        own = self.normals[batch, None]
        # A patch ends halfway to a neighbour, or where it meets the neighbour's face at a convex edge.
        meets = (dot(own, others) < _SHARP_COSINE) & (dot(offsets, others) > 1e-6) & (dot(offsets, own) < 0)
        distances = np.where(meets, dot(offsets, others), dot(offsets, offsets) / 2)
        slopes = np.where(meets[..., None], others, offsets) / distances[..., None]
        return slopes @ self._frames[batch].mT, norm(offsets[:, -1])

    def _has_hole(self, on_rim: np.ndarray) -> bool:
        """Whether many sites on a rim look out onto a wide area that holds no site."""
        area = self.shares.sum()
        body_radius = self.shares @ dot(self._sites - self._sites.mean(axis=0), self.normals) / area
        reach = max(_HOLE_TO_BODY * body_radius, _HOLE_TO_PATCH * np.sqrt(area / len(self._sites)))
        probes = self._sites[on_rim, None] + reach * _COMPASS @ self._frames[on_rim]
        clearances = self._tree.query(probes, distance_upper_bound=0.97 * reach)[0]
        # A few such sites may come from poor normals alone.
        return bool(np.isinf(clearances).any(axis=1).sum() > 0.25 * np.sqrt(len(self._sites)))

    def _fit_curvatures(self) -> np.ndarray:
        """Coefficients (n, 3) of the normal curvature in each tangent direction."""
        around = self._neighbours[:, :12]
        offsets = self._sites[around] - self._sites[:, None]
        same_face = dot(self.normals[around], self.normals[:, None]) > _EDGE_COSINE
        lengths = norm(offsets)
        # Each neighbour gives the curvature of the tangent circle through it. Close ones are less sure.
        circles = -2 * dot(offsets, self.normals[:, None]) / lengths**2
        weights = same_face * lengths / lengths[:, -1:]
        terms = _direction_terms(offsets @ self._frames.mT) * weights[..., None]
        damping = 1e-6 * np.diag([1e-3, 1, 1])
        fit = np.linalg.solve(terms.mT @ terms + damping, terms.mT @ (weights * circles)[..., None])[..., 0]
        # A site at the corner of a flat face is not rounded.
        on_flat_face = (norm(fit)[around] < 1e-4) & (np.abs(dot(offsets, self.normals[around])) < 1e-6)
        return fit * ~on_flat_face.any(axis=1, keepdims=True)

    def _faces_across_edges(self) -> list[np.ndarray]:
        """For each site, its nearest neighbour on each of three other faces; -1 where there is none."""
        around = self._neighbours[:, :12]
        rows = np.arange(len(around))
        offsets = self._sites[around] - self._sites[:, None]
        # An edge is convex or concave as seen from both sides. Other pairs are not adjoining faces.
        free = dot(offsets, self.normals[:, None]) * dot(offsets, self.normals[around]) <= 1e-12
        partners = [rows]
        for _ in range(3):
            free &= dot(self.normals[around], self.normals[partners[-1], None]) < _EDGE_COSINE
            partners.append(np.where(free.any(axis=1), around[rows, free.argmax(axis=1)], -1))
        return partners[1:]

    def _distance_to_patches(self, index: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The distance to the circle that follows the surface from each site towards each point."""
        offsets = points - self._sites.take(index, axis=0)
        heights, lengths = dot(offsets, self.normals.take(index, axis=0)), norm(offsets)
        terms = _direction_terms(dot(offsets[:, None], self._frames.take(index, axis=0)))
        curvatures = dot(terms, self._curvatures.take(index, axis=0))
        # A point beyond the centre of curvature must not come out on the circle's far side.
        curvatures /= np.where(curvatures * heights < 0, np.maximum(np.abs(curvatures) * lengths, 1), 1)
        excess = 2 * heights + curvatures * lengths**2
        return excess / (1 + np.sqrt(np.maximum(1 + curvatures * excess, 0)))


def _direction_terms(tangential: np.ndarray) -> np.ndarray:
    """1, cos 2θ and sin 2θ of tangent vectors: by Euler's theorem, the terms of the normal curvature."""
    u, v = np.moveaxis(unit(tangential), -1, 0)
    return np.stack([np.ones_like(u), u * u - v * v, 2 * u * v], axis=-1)


def _polygon_areas(slopes: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The area where slope · x <= 1 for all slopes (n, k, 2), and whether a fence at ``reach`` cuts it."""
    fence = _COMPASS[::2]
    slopes = np.concatenate([slopes, fence / reach[:, None, None]], axis=1)
    # Of two sides that coincide, only one may count.
    slopes *= 1 - 1e-8 * np.arange(slopes.shape[1])[:, None]
    steepness = np.maximum(dot(slopes, slopes), 1e-30)
    # Side i is (slope_i + s * across_i) / steepness_i, and side j limits s.
    room = steepness[..., None] - slopes @ slopes.mT
    rate = (slopes[..., ::-1] * (1, -1)) @ slopes.mT
    sides = np.arange(slopes.shape[1])
    room[:, sides, sides] = np.inf
    limits = room / np.maximum(np.abs(rate), 1e-100)
    lengths = np.where(rate >= 0, limits, np.inf).min(axis=2) + np.where(rate < 0, limits, np.inf).min(axis=2)
    triangles = np.where(steepness > 1e-30, np.maximum(lengths, 0), 0) / (2 * steepness)
    return triangles.sum(axis=1), triangles[:, -len(fence) :].any(axis=1)
