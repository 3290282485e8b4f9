"""Small operations on rows of vectors, shared by curves and surfaces."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fem_isp.runtime.errors import InputError

# A sheet counts as flat below this flux per unit of its measure and extent: an arc of about 3 degrees.
_FLAT_FLUX = 0.005


def as_points(values: ArrayLike, name: str, dimension: int | None = None) -> np.ndarray:
    """A copy of the values as a finite (n, d) array, or an InputError that names them."""
    try:
        points = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the {name} must be an array of numbers") from None
    if points.ndim != 2 or points.shape[1] not in ((dimension,) if dimension else (1, 2, 3)):
        raise InputError(f"the {name} must have shape (n, {dimension or '1, 2 or 3'}), not {points.shape}")
    if not np.isfinite(points).all():
        raise InputError(f"the {name} must be finite, but some are NaN or infinite")
    return points


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Scalar products along the last axis."""
    return np.einsum("...i,...i->...", first, second)


def norm(vectors: np.ndarray) -> np.ndarray:
    """Lengths along the last axis."""
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    """The vectors scaled to length one. Zero stays zero."""
    lengths = norm(vectors)[..., None]
    return vectors / np.where(lengths > 0, lengths, 1)


def search_tree(sites: np.ndarray) -> KDTree:
    """A tree for queries far from the sites, where sliding-midpoint cells prune best."""
    return KDTree(sites, leafsize=32, compact_nodes=False, balanced_tree=False)


def group_coincident(points: np.ndarray, radius: float) -> np.ndarray:
    """A number for each point, the same for those within ``radius`` of one another."""
    pairs = KDTree(points).query_pairs(radius, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points), len(points)))
    return connected_components(graph, directed=False)[1]


def spanned_axes(points: np.ndarray, dimension: int) -> np.ndarray:
    """The axes along which the nodes of a mesh of this dimension vary."""
    extents = np.ptp(points, axis=0)
    axes = np.flatnonzero(extents > 1e-7 * extents.max())
    if len(axes) != dimension:
        raise InputError(
            f"the mesh has {dimension}D cells, but extends along {len(axes)} axes: its cells must fill the "
            "domain, not just cover its boundary, and a flat mesh must be parallel to the axes"
        )
    return axes


def outward_sign(offsets: np.ndarray, normals: np.ndarray, shares: np.ndarray) -> tuple[float, bool]:
    """The sign that turns one sheet's consistent normals outward, and whether the sheet shows it.

    ``offsets`` run from the centroid of all sensors. A lone flat sheet has no inside: its normals are
    turned down their main axis, as if the source lay at greater depth.
    """
    flux = shares @ dot(offsets, normals) / shares.sum()
    if abs(flux) > _FLAT_FLUX * 2 * norm(offsets).max():
        return float(np.sign(flux)), True
    mean = shares @ normals
    return (-1.0 if mean[np.abs(mean).argmax()] > 0 else 1.0), False
