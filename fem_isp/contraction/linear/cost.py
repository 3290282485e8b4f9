"""The time and memory that each linear solver will need, known before anything is built."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fem_isp.contraction.linear.direct import default_options, factors_globally
from fem_isp.contraction.linear.time_modes import WINDOWS

# Times are in seconds on one core of the machine in docs/performance.md, which compares them with runs.
_OVERHEAD = 150 * 2**20  # Bytes on each rank for forms, compiled code and outputs.
_MUMPS_WORKSPACE = 1.75  # MUMPS's peak memory, over that of a factor with ideal nested dissection.
_PER_DOUBLING = 0.15  # The fraction by which MUMPS's peak memory grows each time that the ranks double.
_MATRIX_BYTES = 24  # Bytes per stored entry of the assembled matrix, with MUMPS's copy of it.
_MATRIX_SECONDS = 1.2e-7  # The time to assemble one stored entry of the matrix.
_ASSEMBLY_SECONDS_IN_3D = 1.2e-2  # The time per vertex to assemble the matrices of space, in 3D.
_MUMPS_FLOP_SECONDS = 2.2e-11  # The time per flop of MUMPS's factorisation.
_MUMPS_ENTRY_SECONDS = 1.6e-9  # The time per entry of MUMPS's factor, in one linear solve.
_VECTOR_BYTES = 170  # Bytes per unknown for the modal solver's vectors and tables.
_STEP_SECONDS = 8e-8  # The time per unknown for the vector work in one of the modal solver's CG steps.
_FORCING_SECONDS = 4e-7  # The time per unknown to evaluate F once.
_TERM_BYTES = 260  # Bytes on every rank per entry of a spatial matrix, while the modes are factored.
_MODE_FLOP_SECONDS = 2.2e-10  # The time per flop of factoring the modes.
_MODE_ENTRY_SECONDS = 1.5e-9  # The time per entry of the modes' factors, in one CG step.
_SOLVES = 7  # The linear solves that a mild F takes.
_USUAL_EPSILON = 1e-4  # The regulariser's weight ε at which the counts of Krylov steps hold.
_STEPS_POWER = -0.3  # The number of Krylov steps varies as ε to this power.
_MODAL_STEPS = 60  # The modal solver's CG steps in a whole run with a mild F.
_MODAL_SPARSE_SENSORS = 0.8  # Sensors a cell apart add this fraction to the modal solver's steps.
_TENSOR_BYTES = 280  # Bytes per unknown for the tensor solver's vectors and tables.
_TENSOR_SET_UP_SECONDS = 1.5e-6  # The time per unknown to set up the tensor solver.
_TENSOR_STEP_SECONDS = 3e-7  # The time per unknown for a step of the tensor solver, with its share of F.
_TENSOR_STEPS = 6  # The tensor solver's steps in a whole run, per cell across the mesh.
_TENSOR_SPARSE_SENSORS = 2.0  # Sensors a cell apart add this multiple of the tensor solver's steps.


@dataclass(frozen=True)
class Size:
    """The share ``kept`` of a grid with these counts of vertices; time is last."""

    vertices: tuple[int, ...]
    kept: float

    @property
    def unknowns(self) -> float:
        return math.prod(2.0 * count for count in self.vertices) * self.kept


@dataclass(frozen=True)
class Cost:
    """Seconds on one core to set up, and then for each recording; and bytes on all ranks together."""

    set_up: float
    each: float
    memory: float

    def seconds(self, recordings: int) -> float:
        return self.set_up + recordings * self.each


def direct_cost(size: Size, given: Mapping[str, Any], ranks: int) -> Cost:
    options = default_options(given) | dict(given)
    matrix = size.unknowns * 6 ** len(size.vertices) / 2
    entries, flops = _factor(size.vertices, size.kept)
    if factors_globally(options):
        width = (4 if options.get("pc_precision") == "single" else 8) * (1 + (options["pc_type"] == "lu"))
        factor = _MUMPS_WORKSPACE * (1 + _PER_DOUBLING * math.log2(ranks)) * width * entries
    else:
        # The subdomains' factors are up to the user; allow for a few times the matrix.
        factor = 3 * _MATRIX_BYTES * matrix
    return Cost(
        _MATRIX_SECONDS * matrix + _MUMPS_FLOP_SECONDS * flops,
        _SOLVES * (_MUMPS_ENTRY_SECONDS * entries + _FORCING_SECONDS * size.unknowns),
        factor + _MATRIX_BYTES * matrix + _OVERHEAD * ranks,
    )


def modal_cost(size: Size, epsilon: float, apart: float, ranks: int) -> Cost:
    """``apart`` is the sensors' spacing, in cells."""
    *in_space, times = size.vertices
    modes = 2 * times * sum(min(window[-1], 1) - max(window[0], 0) for window in WINDOWS)
    # Count every rank as holding the most modes, since those that do may all be on one machine.
    held = ranks * math.ceil(modes / ranks)
    entries, flops = _factor(tuple(in_space), size.kept)
    matrix = size.unknowns / (2 * times) * 6 ** len(in_space)
    steps = _MODAL_STEPS * (epsilon / _USUAL_EPSILON) ** _STEPS_POWER
    # Only the regulariser constrains the waves that slip between sensors.
    steps *= 1 + _MODAL_SPARSE_SENSORS * min(apart, 1) ** 2 * math.sqrt(_USUAL_EPSILON / epsilon)
    step = _MODE_ENTRY_SECONDS * modes * entries + _STEP_SECONDS * size.unknowns
    return Cost(
        _MODE_FLOP_SECONDS * modes * flops,
        steps * step + _SOLVES * _FORCING_SECONDS * size.unknowns,
        8.5 * held * (entries + matrix / 2)
        + _VECTOR_BYTES * size.unknowns
        + (_TERM_BYTES * matrix + _OVERHEAD) * ranks,
    )


def tensor_cost(size: Size, epsilon: float, apart: float, ranks: int) -> Cost:
    steps = _TENSOR_STEPS * max(size.vertices[:-1]) * (epsilon / _USUAL_EPSILON) ** _STEPS_POWER
    steps *= 1 + _TENSOR_SPARSE_SENSORS * min(apart, 1) ** 2
    return Cost(
        _TENSOR_SET_UP_SECONDS * size.unknowns,
        _TENSOR_STEP_SECONDS * steps * size.unknowns,
        _TENSOR_BYTES * size.unknowns + _OVERHEAD * ranks,
    )


def assembly_seconds(size: Size, solver: str) -> float:
    """What the direct and the modal solver both spend on the matrices of space. Only in 3D does it count."""
    *in_space, _ = size.vertices
    return (
        _ASSEMBLY_SECONDS_IN_3D
        * math.prod(in_space)
        * size.kept
        * (len(in_space) == 3 and solver != "tensor")
    )


def _factor(vertices: tuple[int, ...], kept: float) -> tuple[float, float]:
    """The entries and flops of a Cholesky factor of Hermite elements on such a grid."""
    block, (entries, flops) = 2 ** len(vertices), _dissected(tuple((count, 0) for count in vertices))
    return entries * block**2 * kept, flops * block**3 * kept**1.5


@functools.cache
def _dissected(box: tuple[tuple[int, int], ...]) -> tuple[float, float]:
    """Entries and flops for a box, given along each axis as (vertices, sides that face a separator)."""
    counts = [count for count, _ in box]
    if min(counts) == 0:
        return 0.0, 0.0
    axis, volume = counts.index(max(counts)), math.prod(map(float, counts))
    (count, sides), separator = box[axis], volume / max(counts)
    border = math.prod(float(n + facing) for n, facing in box) - volume
    halves = ((count // 2, 1 + (sides > 1)), ((count - 1) // 2, 1 + (sides > 0)))
    entries, flops = zip(*(_dissected((*box[:axis], half, *box[axis + 1 :])) for half in halves), strict=True)
    return (
        separator * ((separator + 1) / 2 + border) + sum(entries),
        ((separator + border) ** 3 - border**3) / 3 + sum(flops),
    )
