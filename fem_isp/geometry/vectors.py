"""Small operations on rows of vectors."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fem_isp.runtime.errors import InputError

# A sheet has no inside if its mean (x − centroid)·normal is under this fraction of its width: an arc of 3°.
_FLAT_FLUX = 0.005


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
    return components(pairs[:, 0], pairs[:, 1], len(points))


def equal_rows(table: np.ndarray) -> list[list[int]]:
    """The rows' numbers, in groups of identical rows. Hashing them is far quicker than ``np.unique``."""
    groups: dict[bytes, list[int]] = {}
    for number, row in enumerate(table):
        groups.setdefault(row.tobytes(), []).append(number)
    return list(groups.values())


def components(starts: np.ndarray, ends: np.ndarray, count: int) -> np.ndarray:
    """A number for each of ``count`` nodes, the same for those that the edges connect."""
    return connected_components(coo_array((np.ones(len(starts)), (starts, ends)), (count, count)), False)[1]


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
