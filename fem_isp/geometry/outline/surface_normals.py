"""Normals of a surface known only by unordered points on it."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from fem_isp.geometry.vectors import dot, norm, outward_sign, unit

_FEWEST_FOR_LOCAL_FITS = 50  # With fewer sites, a neighbourhood wraps around the body, so a sphere is fitted.
_FIT_SIZES = (8, 14, 24, 48)  # Neighbours in the fit of a tangent plane, tried in turn until they span one.
_LEAST_ASPECT = 0.35  # A neighbourhood with a smaller width / length is a row of sensors, and spans no plane.
_FACE_CONTRAST = 20.0  # A site lies on a neighbour's face if that plane fits it this many times better.


def tangent_frames(normals: np.ndarray) -> np.ndarray:
    """Two orthonormal tangents (n, 2, 3) for each unit normal."""
    first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    return np.stack([first, np.cross(normals, first)], axis=1)


def estimate_normals(sites: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Unit normals of either sign. ``neighbours`` (n, k) lists each site's nearest others, in order."""
    if len(sites) < _FEWEST_FOR_LOCAL_FITS:
        return _normals_of_one_sphere(sites)
    offsets = sites[neighbours] - sites[:, None]
    planes, roughness = np.empty_like(sites), np.empty(len(sites))
    curved = np.empty_like(sites)
    pending = np.arange(len(sites))
    for size in _FIT_SIZES:
        planes[pending], widths = _fit_planes(offsets[pending, :size])
        roughness[pending] = widths[:, 0]
        curved[pending] = _tilt_to_quadrics(offsets[pending, : size + 6], planes[pending])
        pending = pending[widths[:, 1] < _LEAST_ASPECT * widths[:, 2]]
    return _sharpen_edges(offsets[:, :24], neighbours[:, :24], planes, roughness, curved)


def orient_outward(sites: np.ndarray, neighbours: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, bool]:
    """The normals with their signs made outward, and whether the sites show an inside at all."""
    count = len(sites)

    def agreement(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        # Mirroring in the plane between two sites carries a normal over bends, edges and thin walls alike.
        step = unit(sites[second] - sites[first])
        across = 2 * dot(normals[first], step) * dot(normals[second], step)
        return dot(normals[first], normals[second]) - across

    rows, columns = np.repeat(np.arange(count), neighbours.shape[1]), neighbours.ravel()
    ranks = np.tile(np.arange(neighbours.shape[1]), count)
    doubt = 2 - np.abs(agreement(rows, columns)) + 0.02 * ranks
    links = np.array([rows, columns], np.int32)  # Older SciPy takes no wider indices for a tree.
    tree = minimum_spanning_tree(coo_array((doubt, links), shape=(count, count)))
    sheets = connected_components(tree, directed=False)[1]

    signs, has_inside = np.ones(count), True
    offsets = sites - sites.mean(axis=0)
    areas = norm(sites[neighbours[:, :8][:, -1]] - sites) ** 2
    for root in np.unique(sheets, return_index=True)[1]:
        order, parents = breadth_first_order(tree, root, directed=False)
        flips = np.where(agreement(parents[order[1:]], order[1:]) < 0, -1, 1)
        for site, flip in zip(order[1:], flips, strict=True):
            signs[site] = flip * signs[parents[site]]
        sign, clear = outward_sign(offsets[order], signs[order, None] * normals[order], areas[order])
        signs[order] *= sign
        has_inside &= clear
    return signs[:, None] * normals, has_inside


def _fit_planes(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best plane's normal for each site and its neighbours, and their three spreads, least first."""
    cloud = np.concatenate([np.zeros((len(offsets), 1, 3)), offsets], axis=1)
    cloud -= cloud.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(cloud.mT @ cloud / cloud.shape[1])
    return axes[:, :, 0], np.sqrt(np.abs(variances))


def _tilt_to_quadrics(offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Correct the planes' normals for curvature, which tilts them where neighbours lie to one side."""
    offsets = offsets / norm(offsets).max(axis=1)[:, None, None]
    for _ in range(2):
        frames = tangent_frames(normals)
        u, v = np.moveaxis(offsets @ frames.mT, -1, 0)
        heights = dot(offsets, normals[:, None])
        # With the heights in the squares, a sphere is fitted exactly.
        terms = np.stack([u, v, u * u + heights**2 / 2, v * v + heights**2 / 2, u * v], axis=-1)
        fit = np.linalg.solve(terms.mT @ terms + 1e-6 * np.eye(5), terms.mT @ heights[..., None])
        normals = unit(normals - (fit[:, :2] * frames).sum(axis=1))
    return normals


def _sharpen_edges(
    offsets: np.ndarray, neighbours: np.ndarray, planes: np.ndarray, roughness: np.ndarray, curved: np.ndarray
) -> np.ndarray:
    """Give sites near an edge the normal of the flat face they lie on, or the mean of several."""
    candidates = planes[neighbours]
    misfits = roughness[neighbours] + np.abs(dot(offsets, candidates))
    # The floor covers positions stored in single precision.
    fits = misfits < np.maximum(roughness / _FACE_CONTRAST, 1e-5 * norm(offsets[:, 0]))[:, None]
    away = np.where(dot(candidates, offsets.mean(axis=1)[:, None]) > 0, -1, 1)
    rows = np.arange(len(planes))
    total = np.zeros_like(planes)
    for _ in range(3):
        best = np.where(fits, misfits, np.inf).argmin(axis=1)
        face = candidates[rows, best]
        total += (fits[rows, best] * away[rows, best])[:, None] * face
        fits &= np.abs(dot(candidates, face[:, None])) < 0.9
    return np.where(total.any(axis=1, keepdims=True), unit(total), curved)


def _normals_of_one_sphere(sites: np.ndarray) -> np.ndarray:
    (plane,), ((thickness, _, length),) = _fit_planes((sites[1:] - sites[0])[None])
    if thickness < 0.05 * length:
        return np.tile(plane, (len(sites), 1))
    centre = np.linalg.lstsq(np.column_stack([2 * sites, np.ones(len(sites))]), dot(sites, sites))[0][:3]
    radial = unit(sites - centre)
    return np.where(radial.any(axis=1, keepdims=True), radial, plane)
