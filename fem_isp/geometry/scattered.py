"""Traces between the sensors, and in their gaps."""

import itertools

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import cg
from scipy.spatial import cKDTree

# By dimension, the sensors in a local fit: a few times the terms of a quadratic, so that noise averages out.
_NEIGHBOURS = {1: 1, 2: 16, 3: 24}


def local_fit(sensors: np.ndarray, targets: np.ndarray, radius: float) -> scipy.sparse.csr_array:
    """The matrix that evaluates, at each target, a quadratic fitted to the sensors within about ``radius``.

    The quadratic lives in the surrounding space, where the wave is smooth even at a corner.
    """
    dimension = sensors.shape[1]
    count = min(_NEIGHBOURS[dimension], len(sensors) - 1)
    distances, nearest = cKDTree(sensors).query(targets, k=range(1, count + 2))
    # The weights fall to zero at the first sensor left out, so a tie for the last place changes nothing.
    limit, distances, nearest = distances[:, -1:], distances[:, :-1], nearest[:, :-1]
    width = np.maximum(radius, distances[:, min(2, count - 1), None])
    weights = np.exp(-((distances / width) ** 2)) * (1 - (distances / limit) ** 2) ** 2 + 1e-14
    offsets = (sensors[nearest] - targets[:, None]) / width[:, :, None]
    columns = np.concatenate([np.ones((*nearest.shape, 1)), offsets], axis=2)
    pairs = itertools.combinations_with_replacement(range(dimension + 1), 2)
    design = np.stack([columns[..., i] * columns[..., j] for i, j in pairs], axis=2)
    gram = np.einsum("nk,nki,nkj->nij", weights, design, design)
    # Damp all terms but the constant, since sensors on a curve leave the slope across it free.
    gram += 1e-3 * gram[:, :1, :1] * np.diag(np.arange(design.shape[2]) > 0)
    rows = weights * np.einsum("nki,ni->nk", design, np.linalg.inv(gram)[:, 0])
    starts = np.arange(len(targets) + 1) * count
    return scipy.sparse.csr_array((rows.ravel(), nearest.ravel(), starts), shape=(len(targets), len(sensors)))


def fill_gaps(traces: np.ndarray, sensors: np.ndarray, travel: np.ndarray, spacing: float) -> np.ndarray:
    """Replace NaN by the smoothest blend of the samples around, along the boundary and in time.

    ``travel`` is the distance that sound has covered at each sample.
    """
    missing = np.isnan(traces).ravel()
    if not missing.any():
        return traces
    count = min(len(sensors), 2 * sensors.shape[1] + 1)
    distances, nearest = cKDTree(sensors).query(sensors, k=range(1, count + 1))
    weights = np.maximum(distances, spacing / 2).ravel() ** -4.0 * spacing**2 / 2
    links = scipy.sparse.csr_array((weights, nearest.ravel(), np.arange(len(sensors) + 1) * count))
    in_time = scipy.sparse.diags_array(np.diff(travel) ** -2.0, offsets=1)
    links = scipy.sparse.kronsum(in_time + in_time.T, links + links.T, format="csr")
    laplacian = (scipy.sparse.diags_array(links.sum(axis=1)) - links).tocsr()[missing]
    filled, matrix = np.nan_to_num(traces).ravel(), laplacian[:, missing]
    jacobi = scipy.sparse.diags_array(1 / matrix.diagonal())
    filled[missing] = cg(matrix, -laplacian @ filled, rtol=1e-10, M=jacobi)[0]
    return filled.reshape(traces.shape)
