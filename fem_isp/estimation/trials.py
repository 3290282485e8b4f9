"""One guess at the constants: contract, march that source afresh, and compare with the data.

The functional is no judge of a guess. It holds the data so firmly that a wrong F hardly shows in it.
"""

import contextlib
import logging
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.iteration import iterate
from fem_isp.contraction.misfits import Replay
from fem_isp.contraction.planning.data import Data
from fem_isp.contraction.planning.plan import ContractionPlan
from fem_isp.contraction.stage import Contracted, ContractionStage
from fem_isp.estimation.plan import SearchPlan
from fem_isp.marching.constants import assign
from fem_isp.runtime import communicators
from fem_isp.runtime.errors import DivergenceError
from fem_isp.runtime.timing import Timings

# A rough guess is iterated to this tolerance, for at most this many iterations.
_ROUGH = (1e-2, 20)
# A guess whose residual is differenced is iterated to this tolerance, for at most this many iterations.
_ACCURATE = (1e-4, 60)


class Trials:
    """Solves ``plan`` for one guess after another, each from the best solution so far. Collective.

    Attributes:
        attempt: Which of the plan's values of λ is used. A guess that diverges does not raise it.
        failure: Why the last guess that diverged did so.
    """

    def __init__(self, search: SearchPlan, plan: ContractionPlan, stage: ContractionStage) -> None:
        self._search, self._plan, self._stage = search, plan, stage
        self.attempt, self.failure = 0, ""
        self._best: PETSc.Vec | None = None
        self._least = np.inf

    def residual(self, point: np.ndarray, is_rough: bool) -> np.ndarray | None:
        """Of the march, relative to the data, or None if the contraction diverges."""
        assign(self._search.constants, self._search.values_at(point))
        try:
            with quietly():
                self._last = contracted = self._contract(*(_ROUGH if is_rough else _ACCURATE))
        except DivergenceError as error:
            self.failure = str(error)
            return None
        if not (is_rough or contracted.history.converged or self._search.is_open):
            self.failure = "the iteration did not settle"
            return None
        pressure = self._search.recording.pressure[:, self._search.contraction.layout.window]
        self._replay = Replay(self._search.contraction, contracted.source)
        residual = self._replay.residual(contracted.source, pressure).ravel()
        # The best solution starts later guesses. Not on an open array, where the answer depends on the start.
        if (misfit := np.linalg.norm(residual)) < self._least and not self._search.is_open:
            self._best, self._least = contracted.u, misfit
        return residual

    def noisier(self, random: np.random.Generator) -> np.ndarray | None:
        """The last guess's residual with fresh noise added to the recording, unless that diverges."""
        system, data, u = self._last.system, self._last.plan.data, self._last.u.copy()
        try:
            iterate(system, traces := data.noisier(random), u, self._plan.draw_tolerance, _ACCURATE[1])
        except DivergenceError:
            return None
        return self._replay.residual(system.source(u), traces[0]).ravel()

    def _contract(self, tolerance: float, iterations: int) -> Contracted:
        search, plan, data, timings = self._search, self._plan, self._plan.data, Timings()
        if not data.has_derivative and not search.is_open:
            # Compute the normal derivative again: the march that gives it depends on the constants too.
            data = Data(plan.layout, search.recording, search.noise, plan.cells, plan.needed)
        communicators.make_room(plan.layout.comm)
        self._stage.prepare(plan.only(self.attempt, data, tolerance, iterations), timings)
        return self._stage.run(timings, start=None if self._best is None else self._best.copy())


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without the lines and the bars of a single solve."""
    loggers = [logging.getLogger(name) for name in ("fem_isp.contraction", "fem_isp.runtime.progress")]
    levels = [each.level for each in loggers]
    for each in loggers:
        each.setLevel(logging.WARNING)
    try:
        yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)
