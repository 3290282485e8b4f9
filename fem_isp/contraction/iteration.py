"""The fixed-point iteration u_n → u_{n+1}, and the test of whether it contracts."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.system import System
from fem_isp.runtime.errors import DivergenceError

MOST_ITERATIONS = 80  #: The limit on iterations, unless the user sets one.
_WINDOW = 6  # Trends are judged over this many iterations, since the changes may grow before they fall.
_STALLED_RATIO = 0.9  # Steps have stalled if they keep this fraction of their size after _WINDOW iterations.
_BLOW_UP = 1e8  # The iteration has blown up once a step is this many times as large as the first.
_SLOW_RATIO = 0.5  # Steps that keep this fraction after _WINDOW iterations are slow: they would need some 60.
_NEARLY_THERE = 3e-3  # Once the relative change is below this, slow convergence is no reason to raise λ.
# Linear solves that stop at a fixed number of steps leave slowly falling relative changes of up to this size.
# They are no reason to raise λ, which would make them worse.
_CAPPED_TAIL = 2e-2
# If F jumps with u, a Gauss point on the jump may switch to and fro for ever. The relative changes that this
# causes stay below this size.
_CHATTER = 1e-2
_ROUNDING = 1e-7  # Relative changes below this are the linear solver's rounding.
FIRST_REDUCTION = 1e-3  #: The factor by which a linear solve that starts from zero reduces its residual.
_LOOSE_REDUCTION = 0.1  # The residual's reduction in a solve from the last iterate; the next one corrects it.
TIGHT_REDUCTION = 0.03  #: A residual's reduction that leaves no error to mistake for divergence or misfit.
_LINEAR_MARGIN = 0.25  # A linear F gets one solve, which must settle to this fraction of the tolerance.


class NoContractionError(DivergenceError):
    """The iteration itself failed, which a larger λ may mend."""


class SlowContractionError(NoContractionError):
    """The iterates stay bounded, but a larger λ should settle them much sooner."""


class Step(NamedTuple):
    """Measures of u_{n+1} − u_n. After a linear solve with capped steps, the first two measure p instead."""

    size: float  # Its weighted H¹ norm.
    change: float  # That norm relative to u's.
    source_change: float  # The relative change in p.
    largest: float  # Its largest magnitude.

    def is_below(self, tolerance: float) -> bool:
        # At large λ the weighted norm hardly sees the centre, so p must settle too.
        return max(self.change, self.source_change) < max(tolerance, _ROUNDING)


@dataclass
class History:
    steps: list[Step] = field(default_factory=list)
    converged: bool = False
    is_capped: bool = False

    @property
    def ratios(self) -> list[float]:
        pairs = zip(self.steps, self.steps[1:], strict=False)
        return [later.size / earlier.size for earlier, later in pairs if earlier.size > 0]

    @property
    def ratio(self) -> float | None:
        """The observed contraction ratio: the geometric mean of the last three."""
        last = self.ratios[-3:]
        return float(np.prod(last) ** (1 / len(last))) if last else None

    @property
    def has_stalled(self) -> bool:
        sizes = [step.size for step in self.steps]
        recent, earlier = sizes[-_WINDOW:], sizes[-2 * _WINDOW : -_WINDOW]
        return len(sizes) >= 3 * _WINDOW and max(recent) > _STALLED_RATIO * max(earlier)

    @property
    def chatters(self) -> bool:
        """Whether the iterates have stalled, but close together."""
        return self.has_stalled and max(step.change for step in self.steps[-_WINDOW:]) < _CHATTER

    @property
    def is_slow(self) -> bool:
        """Judged by the best of three steps, since a loose solve can make any one of them larger."""
        if len(self.steps) < 2 * _WINDOW - 1:
            return False
        now, before = (min(steps[-3:]) for steps in (self.steps, self.steps[:-_WINDOW]))
        harmless = _CAPPED_TAIL if self.is_capped else _NEARLY_THERE
        return now.size > _SLOW_RATIO * before.size and now.change > harmless

    def expected_length(self, tolerance: float) -> float:
        """How many iterations there will be in all, if the changes go on falling as they have."""
        if not self.ratio:
            return _WINDOW
        last = self.steps[-1]
        fall = max(tolerance, _ROUNDING) / max(last.change, last.source_change, _ROUNDING)
        return len(self.steps) + max(1.0, np.log(fall) / np.log(min(self.ratio, 0.8)))


def iterate(
    system: System,
    traces: np.ndarray,
    u: PETSc.Vec,
    tolerance: float,
    iterations: int,
    observe: Callable[[History], bool | None] = lambda history: None,
    progress: Callable[[float, float], None] = lambda done, total: None,
) -> History:
    """Iterate ``u`` in place until it settles, ``observe`` returns True, or the count is up. Collective."""
    assert system.solver is not None
    history = History(is_capped=system.solver.is_capped)
    fixed, previous = system.fixed_load(traces), system.previous
    is_linear, reduction = not system.problem.depends_on_iterate, _LOOSE_REDUCTION
    relaxation = system.problem.relaxation

    def within_solve(share: float) -> None:
        total = 1 if is_linear else min(history.expected_length(tolerance), iterations)
        progress(len(history.steps) + 0.99 * share, total)

    def has_settled(before: PETSc.Vec, after: PETSc.Vec) -> bool:
        return _step(system, before, after).is_below(tolerance * (_LINEAR_MARGIN if is_linear else 1))

    for _ in range(iterations):
        right = system.load(fixed, u)
        if not right.norm() < 1e150:
            raise NoContractionError(f"F is not finite on iterate {len(history.steps)}")
        u.copy(previous)
        is_from_zero = not u.norm()
        system.solve(right, u, FIRST_REDUCTION if is_from_zero else reduction, within_solve)
        step = _step(system, previous, u)
        if (is_linear or step.is_below(tolerance)) and not system.solver.is_exact:
            # An inexact solve may change u little merely because it stopped early.
            system.finish(right, u, has_settled)
            step = _step(system, previous, u)
        if relaxation < 1 and not (is_linear or is_from_zero):
            u.axpby(1 - relaxation, relaxation, previous)
        history.steps.append(step)
        is_stopped = observe(history)
        history.converged = is_linear or step.is_below(tolerance)
        if history.converged or is_stopped:
            break
        if not step.size < _BLOW_UP * history.steps[0].size:
            raise NoContractionError(f"the iterates grew without bound in {len(history.steps)} iterations")
        if len(history.steps) > _WINDOW and step.size > history.steps[-2].size:
            # The changes grew. Solve more accurately, so that the solver's error is not taken for divergence.
            reduction = max(reduction / 2, TIGHT_REDUCTION)
        if history.has_stalled and relaxation == 1:
            if history.chatters:
                break
            raise NoContractionError(f"the changes had stopped falling after {len(history.steps)} iterations")
    return history


def _step(system: System, before: PETSc.Vec, after: PETSc.Vec) -> Step:
    norm, difference = system.norm, system.scratch
    difference.waxpy(-1.0, after, before)
    at_start = norm.at_start(difference)
    in_source = at_start / max(norm.at_start(after), 1e-300)
    if system.solver is not None and system.solver.is_capped:
        return Step(at_start, in_source, in_source, norm.largest(difference))
    size = norm(difference)
    return Step(size, size / max(norm(after), 1e-300), in_source, norm.largest(difference))
