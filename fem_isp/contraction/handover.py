"""When a coarse contraction hands its source on to the fit. It need not settle, only be a good start."""

import logging

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.iteration import History, NoContractionError
from fem_isp.contraction.misfits import NOISY_REPLAY, Replay
from fem_isp.contraction.planning.plan import ContractionPlan
from fem_isp.contraction.planning.tuning import MARGIN
from fem_isp.contraction.system import System

logger = logging.getLogger(__name__)

# A fresh march costs about as much as this many iterations, so it judges one iterate in this many.
_EVERY = 4
# A start whose march misses the data by over this share is worth another try with a larger λ.
_POOR = 0.4
# The iteration ends once p changes by less than this share of itself.
_SETTLED = 5e-3
# The iteration ends after this many iterations in which the march's misfit has not fallen by a tenth.
_PATIENCE = 16


class Handover:
    """Keeps the iterate whose fresh march best explains the data, and its ``misfit``. Collective."""

    def __init__(self, plan: ContractionPlan) -> None:
        self._plan, self.misfit, self._last_gain = plan, np.inf, 0
        self._replay: Replay | None = None
        self._best: PETSc.Vec | None = None

    def is_due(self, system: System, u: PETSc.Vec, history: History) -> bool:
        count = len(history.steps)
        self._last_gain = min(self._last_gain, count)
        if history.steps[-1].source_change < _SETTLED:
            return True
        if count % _EVERY:
            return False
        before = self.misfit
        logger.info("  a fresh march from it misses by %.0f%%", 100 * self._judge(system, u))
        self._last_gain = count if self.misfit < 0.9 * before else self._last_gain
        return self.misfit < NOISY_REPLAY or count - self._last_gain >= _PATIENCE

    def finish(
        self, system: System, u: PETSc.Vec, failure: NoContractionError | None, *, can_raise: bool
    ) -> None:
        """Set ``u`` to the best iterate, of this λ or an earlier one; unless a larger λ is worth a try."""
        if self.misfit >= NOISY_REPLAY and not failure:
            self._judge(system, u)
        # On a mesh that cannot resolve the data, even the best λ leaves a large misfit.
        is_resolved = self._plan.needed <= self._plan.cells * (1 + MARGIN)
        if self._best is None or (can_raise and self.misfit > _POOR and (failure or is_resolved)):
            raise failure or NoContractionError(f"a march from the best iterate missed by {self.misfit:.0%}")
        self._best.copy(u)

    def _judge(self, system: System, u: PETSc.Vec) -> float:
        source = system.source(u)
        self._replay = self._replay or Replay(self._plan, source)
        misfit = float(np.linalg.norm(self._replay.residual(source, self._plan.data.traces[0])))
        if misfit < self.misfit:
            self.misfit, self._best = misfit, u.copy(self._best)
        return misfit
