"""Perfectly matched layers: the Laplacian with each axis stretched by 1 + σ/(iω) near its ends.

Dividing by that stretch is a filter in time, y = κx + m and m⁺ = ρy − κx, with one number m of memory
at each point. It is applied twice along an axis: to the slope, and to the slope's derivative.
"""

import numpy as np
import scipy.sparse

from fem_isp.marching.line import Line, Sparse
from fem_isp.marching.nodes import Nodes

# A wave that crosses the layer and returns, head on, falls by exp(−_ATTENUATION).
_ATTENUATION = 11.0


def stretched_laplacian(nodes: Nodes, speed: float, dt: float) -> Sparse:
    """This rank's rows of the matrix that takes (u, memory) to (Δu, the next memory). Collective.

    Each rank's part of those vectors is its nodes, then its memory for each axis in turn.
    """
    lines, comm, count = nodes.lines, nodes.comm, len(nodes.lines)
    parts = [_along_line(line, speed, dt) for line in lines]
    # Memory across the first axis goes to the rank that owns the nearest node.
    nearest = np.searchsorted(lines[0].nodes, parts[0][1] - 1e-6 * lines[0].width)
    first_slab = slice(*np.searchsorted(nearest, (nodes.slab.start, nodes.slab.stop)))

    rows: list[list[Sparse | None]] = [[None] * (count + 1) for _ in range(count + 1)]
    rows[0][0] = nodes.summed([blocks[0][0] for blocks, _ in parts])
    sizes = [nodes.size]
    for axis, (blocks, _) in enumerate(parts):
        slab = first_slab if axis == 0 else nodes.slab
        rows[0][axis + 1] = nodes.along(axis, blocks[0][1])
        rows[axis + 1][0] = nodes.along(axis, blocks[1][0], slab)
        rows[axis + 1][axis + 1] = own = nodes.along(axis, blocks[1][1], slab)
        sizes.append(own.shape[0])
    matrix = scipy.sparse.block_array(rows, format="csr")

    # The columns run over blocks and then ranks; PETSc's run over ranks and then blocks.
    all_sizes = np.array(comm.allgather(sizes))
    starts = np.cumsum(all_sizes).reshape(all_sizes.shape) - all_sizes
    numbers = np.concatenate([s + np.arange(n) for s, n in zip(starts.T.flat, all_sizes.T.flat, strict=True)])
    return scipy.sparse.csr_array((matrix.data, numbers[matrix.indices], matrix.indptr), shape=matrix.shape)


def _along_line(line: Line, speed: float, dt: float) -> tuple[list[list[Sparse]], np.ndarray]:
    """The 2 × 2 blocks of that matrix on one line, and where its memory sits."""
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
    halves = value.tocsr(), scipy.sparse.vstack(updates, format="csr")[kept]
    return [[rows[:, :size], rows[:, size:]] for rows in halves], places[kept]
