"""Distances to straight segments in the plane, and the region that they enclose."""

import numpy as np

from fem_isp.geometry.outline.tour import edge_lengths
from fem_isp.geometry.vectors import dot, norm, search_tree


def encloses(starts: np.ndarray, ends: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether a ray from each point along +x crosses the segments an odd number of times."""
    order = np.argsort(points[:, 1])
    x, y = points[order, 0], points[order, 1]
    firsts = np.searchsorted(y, np.minimum(starts[:, 1], ends[:, 1]))
    lasts = np.searchsorted(y, np.maximum(starts[:, 1], ends[:, 1]))
    odd = np.zeros(len(points), dtype=bool)
    for segment in np.flatnonzero(lasts > firsts):
        (x0, y0), (x1, y1) = starts[segment], ends[segment]
        band = slice(firsts[segment], lasts[segment])
        odd[band] ^= x[band] < x0 + (y[band] - y0) * ((x1 - x0) / (y1 - y0))
    inside = np.empty_like(odd)
    inside[order] = odd
    return inside


def signed_distance(vertices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The distance from each point to a closed polygon, negative inside."""
    # Once long edges are cut up, the nearest edge adjoins the nearest node.
    lengths = edge_lengths(vertices)
    pieces = np.ceil(lengths / (1.5 * lengths.mean())).astype(int)
    edge = np.repeat(np.arange(len(vertices)), pieces)
    fractions = (np.arange(len(edge)) - (np.cumsum(pieces) - pieces)[edge]) / pieces[edge]
    following = np.roll(vertices, -1, axis=0)
    nodes = vertices[edge] + fractions[:, None] * (following - vertices)[edge]

    nearest = search_tree(nodes).query(points)[1]
    offsets = points - nodes.take(nearest, axis=0)
    distances = np.full(len(points), np.inf)
    for way in (1, -1):
        along = (np.roll(nodes, way, axis=0) - nodes).take(nearest, axis=0)
        foot = np.clip(dot(offsets, along) / dot(along, along), 0, 1)
        distances = np.minimum(distances, norm(offsets - foot[:, None] * along))
    return np.where(encloses(vertices, following, points), -distances, distances)
