"""The memory that a factorisation will need, known before anything is built."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

from fem_isp.contraction.linear.solver import factors_globally, is_single
from fem_isp.runtime import memory

# Measured: MUMPS's peak over the entries of an ideal nested dissection, and the bytes for each stored
# entry of the matrix, which MUMPS copies.
_WORKSPACE = 1.75
_MATRIX_BYTES = 24
# Forms, compiled code and outputs, on each rank.
_OVERHEAD = 150 * 2**20


def footprint(vertices: tuple[int, ...], kept: float, options: Mapping[str, Any], ranks: int) -> float:
    """Bytes on all ranks together, for the share ``kept`` of a space-time grid with these vertex counts."""
    block = 2 ** len(vertices)
    matrix = math.prod(map(float, vertices)) * kept * block**2 * 3 ** len(vertices) / 2
    if not factors_globally(options):
        # The subdomains' factors are up to the user; allow for a few times the matrix.
        return 4 * _MATRIX_BYTES * matrix + _OVERHEAD * ranks
    entries = _dissected(tuple((count, 0) for count in vertices)) * block**2 * kept
    size = (4 if is_single(options) else 8) * (2 if options["pc_type"] == "lu" else 1)
    return (
        _WORKSPACE * (1 + 0.15 * math.log2(ranks)) * size * entries
        + _MATRIX_BYTES * matrix
        + _OVERHEAD * ranks
    )


def require_fit(needed: Callable[[int], float], cells: int, comm: MPI.Comm, task: str) -> None:
    """Refuse a job that cannot fit, naming the most cells that would. Collective."""
    left = memory.available(comm)
    if needed(cells) <= left:
        return
    fitting, too_many = 1, cells
    while too_many - fitting > 1:
        middle = (fitting + too_many) // 2
        # With a little to spare, so that the advice still holds a moment later.
        fitting, too_many = (middle, too_many) if needed(middle) <= 0.97 * left else (fitting, middle)
    remedy = f"the largest that fits is `cells={fitting}`" if fitting > 1 else "no mesh is small enough"
    raise memory.shortage(f"{task} with {cells} cells", needed(cells), left, remedy)


@functools.cache
def _dissected(box: tuple[tuple[int, int], ...]) -> float:
    """The factor's entries for a box, given along each axis as (vertices, sides that face a separator)."""
    counts = [count for count, _ in box]
    if min(counts) == 0:
        return 0.0
    axis, volume = counts.index(max(counts)), math.prod(map(float, counts))
    (count, sides), separator = box[axis], volume / max(counts)
    border = math.prod(float(n + facing) for n, facing in box) - volume
    halves = ((count // 2, 1 + (sides > 1)), ((count - 1) // 2, 1 + (sides > 0)))
    parts = (_dissected((*box[:axis], half, *box[axis + 1 :])) for half in halves)
    return separator * ((separator + 1) / 2 + border) + sum(parts)
