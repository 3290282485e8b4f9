"""Perfectly matched layers: the Laplacian with each axis stretched by 1 + σ/(iω) near its ends.

Dividing by that stretch is a filter in time, y = κx + m and m⁺ = ρy − κx, with one number m of memory
at each point. It is applied twice along an axis: to the slope, and to the slope's derivative.
"""

import numpy as np
import scipy.sparse

from fem_isp.marching.line import Line, Sparse

# A wave that crosses the layer and returns, head on, falls by exp(−_ATTENUATION).
_ATTENUATION = 11.0


def stretched_second(line: Line, speed: float, dt: float) -> tuple[Sparse, np.ndarray]:
    """The matrix that takes (u, memory) to (u_xx, the next memory), and the position of each memory."""
    if not line.absorbing:
        return line.second, np.empty(0)
    peak = 1.5 * _ATTENUATION * speed / (line.absorbing * line.width)
    size = line.nodes.size
    places = np.concatenate([line.slope_points, line.nodes])
    half = peak * line.depth(places) ** 2 * dt / 2
    kappa, rho = 1 / (1 + half), (1 - half) / (1 + half)
    kept = np.flatnonzero(half > 0)
    kept = kept[np.argsort(places[kept], kind="stable")]

    # Each quantity below is a matrix that acts on (u, memory).
    unknowns = scipy.sparse.eye_array(size + kept.size, format="csr")
    memory = scipy.sparse.eye_array(places.size, format="csr")[:, kept] @ unknowns[size:]
    value, updates, start = unknowns[:size], [], 0
    for derivative in (line.gradient, line.divergence):
        part = slice(start, start := start + derivative.shape[0])
        scaled = scipy.sparse.diags_array(kappa[part]) @ derivative @ value
        value = scaled + memory[part]
        updates.append(scipy.sparse.diags_array(rho[part]) @ value - scaled)
    return scipy.sparse.vstack([value, scipy.sparse.vstack(updates).tocsr()[kept]]).tocsr(), places[kept]
