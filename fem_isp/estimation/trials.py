"""One guess at the constants: contract, march that source afresh, and compare with the data.

The functional is no judge of a guess. It holds the data so firmly that a wrong F hardly shows in it.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.iteration import iterate
from fem_isp.contraction.misfits import Replay
from fem_isp.contraction.planning.data import Data
from fem_isp.contraction.planning.plan import ContractionPlan
from fem_isp.contraction.stage import Contracted, ContractionStage
from fem_isp.estimation.plan import DRAWS, SearchPlan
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
        history = contracted.history
        if not (is_rough or history.converged or history.chatters or self._search.is_open):
            self.failure = "the iteration did not settle"
            return None
        pressure = self._search.recording.pressure[:, self._search.contraction.layout.window]
        self._replay = Replay(self._search.contraction, contracted.source)
        residual = self._replay.residual(contracted.source, pressure).ravel()
        # The best solution starts later guesses. Not on an open array, where the answer depends on the start.
        if (misfit := np.linalg.norm(residual)) < self._least and not self._search.is_open:
            self._best, self._least = contracted.u, misfit
        return residual

    def noise_effects(self, point: np.ndarray, slopes: np.ndarray, advance: Callable[[], None]) -> np.ndarray:
        """Changes in a guess's residual, whose outer products add up to its covariance under noise.

        Most of a constant's error comes from the noise in f that looks like its column of ``slopes``. So
        each such pattern has a solve of its own, and random draws need only sample the rest.

        Raises:
            DivergenceError: If the contraction does not bear the added noise.
        """
        if (residual := self.residual(point, False)) is None:
            raise DivergenceError(self.failure)
        last, random = self._last, np.random.default_rng(0)
        system, data, std = last.system, last.plan.data, last.plan.data.recorded_std

        def effects(white: np.ndarray) -> tuple[np.ndarray, float]:
            """The change in the residual, and the energy of the fastest part of that in f's misfit."""
            iterate(system, traces := data.noisier(white), u := last.u.copy(), tolerance, _ACCURATE[1])
            advance()
            change = self._replay.residual(system.source(u), traces[0]).ravel() - residual
            missed_now = (system.observation.traces(system.product.table(u)) - traces)[0]
            return change.astype(np.float32), _roughness(missed_now - missed)

        tolerance, missed = self._plan.draw_tolerance, (last.fitted - data.traces)[0]
        patterns, changes, draws = np.zeros((point.size, std.size)), [], []
        patterns[:, : len(slopes)] = np.linalg.qr(std[0].reshape(-1, 1) * slopes)[0].T
        for pattern, peak in zip(patterns, np.abs(patterns).max(axis=1), strict=True):
            changes.append(peak * effects(pattern.reshape(std.shape) / peak)[0])
        for _ in range(DRAWS):
            white = random.standard_normal(std.size)
            draws.append(effects((white - patterns @ white @ patterns).reshape(std.shape)))
        drawn, roughness = map(np.array, zip(*draws, strict=True))
        # On a few hundred samples the survey's noise level is often a fifth off, and mostly too low. What the
        # contraction leaves of the recording's own noise, beside what it leaves of the draws, corrects that.
        level = np.sqrt(_roughness(missed) / roughness.mean()) if roughness.any() else 1.0
        return level * np.vstack([changes, (drawn - drawn.mean(axis=0)) / np.sqrt(DRAWS - 1)])

    def _contract(self, tolerance: float, iterations: int) -> Contracted:
        search, plan, data, timings = self._search, self._plan, self._plan.data, Timings()
        if not data.has_derivative and not search.is_open:
            # Compute the normal derivative again: the march that gives it depends on the constants too.
            data = Data(plan.layout, search.recording, search.noise, plan.cells, plan.needed)
        communicators.make_room(plan.layout.comm)
        self._stage.prepare(plan.only(self.attempt, data, tolerance, iterations), timings)
        return self._stage.run(timings, start=None if self._best is None else self._best.copy())


def _roughness(misfit: np.ndarray) -> float:
    """The energy of fourth differences in time, which pass noise and leave out the mesh's smooth error."""
    return float(np.nansum(np.diff(misfit, 4) ** 2))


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
