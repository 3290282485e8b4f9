"""The curve through distinct, unordered points in the plane."""

import numpy as np

from fem_isp.geometry.facets import Facets
from fem_isp.geometry.outline.tour import edge_lengths, greedy_path, shortest_tour
from fem_isp.geometry.vectors import dot, norm, outward_sign, search_tree, unit

_OPEN_PATH_RATIO = 0.65  # A curve is open if its shortest path is under this fraction of its shortest loop.
_GAP_CONTRAST = 2.0  # An edge between sensors is a gap if it is this many times as long as all ordinary ones.
_WIDE_GAP = 1 / 16  # Only gaps wider than this fraction of the perimeter count towards opening a curve.
OPEN_SHARE = 1 / 5  #: A boundary is open if its wide gaps, or one dead stretch, make up this fraction of it.
_TANGENT_NOISE = 0.01  # Tangents are smoothed until scattered positions turn them by only this many radians.


class Curve:
    """Normals and lengths at the sites, in their order, and whether they close up."""

    def __init__(self, sites: np.ndarray) -> None:
        self._order, breaks = _trace(sites)
        self._vertices = sites[self._order]
        self.closed = not breaks.any()
        self.has_inside = True
        self.normals = np.empty_like(sites)
        self.shares = np.empty(len(sites))

        lengths = edge_lengths(self._vertices)
        self.spacing = float(np.median(lengths[~breaks]))
        after_breaks = np.flatnonzero(breaks) + 1
        start = 0 if self.closed else after_breaks[0]
        for piece in np.split(np.roll(self._order, -start), after_breaks[1:] - start):
            offsets = sites[piece] - sites.mean(axis=0)
            if len(piece) == 1:
                self.normals[piece] = unit(offsets) if offsets.any() else (0, -1)
                self.shares[piece] = self.spacing
                continue
            tangents, shares = _tangents_and_shares(sites[piece], self.closed)
            normals = tangents[:, ::-1] * (1, -1)
            sign, clear = outward_sign(offsets, normals, shares)
            if self.closed:
                sign, clear = np.sign(shares @ dot(offsets, normals)), True
            self.has_inside &= clear
            self.normals[piece], self.shares[piece] = sign * normals, shares

    def signed_distance(self, points: np.ndarray) -> np.ndarray:
        """The distance to the polygon through the sites, negative inside."""
        vertices, following = self._vertices, np.roll(self._vertices, -1, axis=0)
        # Once long edges are cut up, the nearest edge adjoins the nearest node.
        lengths = edge_lengths(vertices)
        pieces = np.ceil(lengths / (1.5 * lengths.mean())).astype(int)
        edge = np.repeat(np.arange(len(vertices)), pieces)
        fractions = (np.arange(len(edge)) - (np.cumsum(pieces) - pieces)[edge]) / pieces[edge]
        nodes = vertices[edge] + fractions[:, None] * (following - vertices)[edge]

        nearest = search_tree(nodes).query(points)[1]
        offsets = points - nodes.take(nearest, axis=0)
        distances = np.full(len(points), np.inf)
        for way in (1, -1):
            along = (np.roll(nodes, way, axis=0) - nodes).take(nearest, axis=0)
            foot = np.clip(dot(offsets, along) / dot(along, along), 0, 1)
            distances = np.minimum(distances, norm(offsets - foot[:, None] * along))
        normals = unit(following - vertices)[:, ::-1] * (1, -1)
        sides = Facets(np.stack([vertices, following], axis=1), normals, 0.0)
        return np.where(sides.contains(points), -distances, distances)

    def largest_dead_share(self, live: np.ndarray) -> float:
        """The length of the longest run of dead sites, of a closed curve with some live ones."""
        alive = live[self._order]
        runs = np.cumsum(alive) % alive.sum()
        return np.bincount(runs, self.shares[self._order] * ~alive).max()


def _trace(sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sites in order along the curve, and after which of them it is broken. Unbroken, it is closed."""
    path = greedy_path(sites)
    tour = shortest_tour(sites, path)
    lengths = edge_lengths(sites[tour])
    perimeter = lengths.sum()

    steps = edge_lengths(sites[path])
    # A thin loop with few sites has a short zigzag path too, but unlike a line it is convex.
    is_loop = lengths.max() < (1 - _OPEN_PATH_RATIO) * perimeter and _is_strictly_convex(sites[tour])
    if steps.sum() - steps.max() < _OPEN_PATH_RATIO * perimeter and not is_loop:
        if perimeter - lengths.max() < steps.sum() - steps.max() - 1e-9:
            path, steps = tour, lengths
        breaks = _gaps(steps) & (steps > _WIDE_GAP * perimeter / 2)
        breaks[steps.argmax()] = True
        return path, breaks
    breaks = _gaps(lengths) & (lengths > _WIDE_GAP * perimeter)
    return tour, breaks & (lengths[breaks].sum() > OPEN_SHARE * perimeter)


def _is_strictly_convex(vertices: np.ndarray) -> bool:
    headings = unit(np.roll(vertices, -1, axis=0) - vertices)
    turns = dot(headings[:, ::-1] * (1, -1), np.roll(headings, 1, axis=0))
    return bool((turns > 1e-4).all() or (turns < -1e-4).all())


def _gaps(lengths: np.ndarray) -> np.ndarray:
    """Which edges are among a few that stand out from the rest. Random spacing has no such step."""
    longest = np.sort(lengths)[::-1][: len(lengths) // 4 + 1]
    steps = np.flatnonzero(longest[:-1] > (_GAP_CONTRAST + 1e-6) * longest[1:])
    return lengths >= (longest[steps[-1]] if steps.size else np.inf)


def _tangents_and_shares(vertices: np.ndarray, closed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Unit tangents along one unbroken piece, and half the length of the edges beside each vertex."""
    ahead = np.roll(vertices, -1, axis=0) - vertices
    behind = np.roll(ahead, 1, axis=0)
    if not closed:
        behind[0], ahead[-1] = ahead[0], behind[-1]
    # This mean is the tangent of the circle through three vertices, however they are spaced.
    tangents = unit(unit(ahead) * norm(behind)[:, None] + unit(behind) * norm(ahead)[:, None])
    tangents = np.where(tangents.any(axis=1, keepdims=True), tangents, unit(ahead))
    if not closed and len(vertices) > 2:
        for end, inner in ((0, 1), (-1, -2)):
            chord = unit(ahead[end])
            tangents[end] = 2 * (chord @ tangents[inner]) * chord - tangents[inner]

    shares = (norm(ahead) + norm(behind)) / 2
    reach = _smoothing_reach(vertices)
    if reach > 1:
        tangents = _fitted_tangents(vertices, reach, closed)
        # Scatter across the curve adds no length to it.
        shares = np.maximum(dot(ahead + behind, tangents) / 2, shares / 10)
    if not closed:
        shares[[0, -1]] /= 2
    return tangents, shares


def _smoothing_reach(vertices: np.ndarray) -> int:
    """How many neighbours on each side a tangent needs: one, unless the positions are scattered."""
    most = len(vertices) // 24
    if most < 2:
        return 1
    edges = np.diff(vertices, axis=0)
    lengths = norm(edges)
    headings = edges[:, 0] + 1j * edges[:, 1]
    curvatures = 2 * np.angle(headings[1:] / headings[:-1]) / (lengths[1:] + lengths[:-1])
    # Curvature changes slowly on a smooth curve, and the median ignores a polygon's corners.
    scatter = np.median(np.abs(np.diff(curvatures))) * np.median(lengths) / 3
    # The slope of a line fitted to 2r + 1 points has the variance 3 scatter² / (2 r³).
    return int(min(np.cbrt(1.5 * (scatter / _TANGENT_NOISE) ** 2) + 0.5, most, 64))


def _fitted_tangents(vertices: np.ndarray, reach: int, closed: bool) -> np.ndarray:
    """Tangents of parabolas fitted to the vertices within ``reach`` places of each."""
    count = len(vertices)
    middles = np.arange(count) if closed else np.clip(np.arange(count), reach, count - 1 - reach)
    positions = vertices[:, 0] + 1j * vertices[:, 1]
    windows = positions[(middles[:, None] + np.arange(-reach, reach + 1)) % count] - positions[:, None]
    chords = windows[:, -1] - windows[:, 0]
    local = windows / chords[:, None]
    powers = local.real[..., None] ** np.arange(3)
    slopes = dot(np.linalg.pinv(powers)[:, 1], local.imag)
    headings = chords * (1 + 1j * slopes)
    return unit(np.column_stack([headings.real, headings.imag]))
