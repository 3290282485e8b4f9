"""The fixed-point iteration u_n → u_{n+1}, and the test of whether it contracts."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.system import System
from fem_isp.runtime.errors import DivergenceError

# The changes may grow for a while before they fall, so a trend is judged over this many iterations.
_WINDOW = 6
_BLOW_UP = 1e8
# Changes below this are the linear solver's rounding.
_ROUNDING = 1e-7


class NoContractionError(DivergenceError):
    """The iteration itself failed, which a larger λ may mend."""


@dataclass
class History:
    """For each iteration, ‖u_{n+1} − u_n‖ in the weighted H¹ norm, and the relative changes of u and of p."""

    steps: list[float] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)
    source_changes: list[float] = field(default_factory=list)
    converged: bool = False

    @property
    def ratios(self) -> list[float]:
        return [
            later / earlier for earlier, later in zip(self.steps, self.steps[1:], strict=False) if earlier > 0
        ]

    @property
    def ratio(self) -> float | None:
        """The observed contraction ratio: the geometric mean of the last three."""
        last = self.ratios[-3:]
        return float(np.prod(last) ** (1 / len(last))) if last else None

    @property
    def has_stalled(self) -> bool:
        recent, earlier = self.steps[-_WINDOW:], self.steps[-2 * _WINDOW : -_WINDOW]
        return len(self.steps) >= 3 * _WINDOW and max(recent) > 0.9 * max(earlier)


def iterate(
    system: System,
    traces: np.ndarray,
    u: PETSc.Vec,
    tolerance: float,
    iterations: int,
    observe: Callable[[History], None] = lambda history: None,
) -> History:
    """Iterate ``u`` in place until it settles, or for this many iterations. Collective."""
    history, fixed, step = History(), system.fixed_load(traces), system.scratch
    source = system.source_values(u)
    for _ in range(iterations):
        right = system.load(fixed, u)
        if not right.norm() < 1e150:
            raise NoContractionError(f"F is not finite on iterate {len(history.steps)}")
        u.copy(step)
        system.solve(right, u)
        step.axpy(-1.0, u)
        previous, source = source, system.source_values(u)
        history.steps.append(system.separated.norm(step))
        history.changes.append(history.steps[-1] / max(system.separated.norm(u), 1e-300))
        # At large λ the weighted norm hardly sees the centre, so p must settle too.
        moved, size = system.product.comm.allreduce(np.sum(np.square([source - previous, source]), axis=1))
        history.source_changes.append(float(np.sqrt(moved / max(size, 1e-300))))
        observe(history)
        change = max(history.changes[-1], history.source_changes[-1])
        if not system.depends_on_iterate or change < max(tolerance, _ROUNDING):
            history.converged = True
            break
        if not history.steps[-1] < _BLOW_UP * history.steps[0]:
            raise NoContractionError(f"the iterates grew without bound in {len(history.steps)} iterations")
        if history.has_stalled:
            raise NoContractionError(f"the changes had stopped falling after {len(history.steps)} iterations")
    return history
