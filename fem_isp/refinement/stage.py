"""Carries out a plan of the refinement: build the model, and fit it."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fem_isp.geometry.spline import Spline
from fem_isp.marching.constants import assign, values_of
from fem_isp.refinement.fit import Fit, FitState
from fem_isp.refinement.misfit import Misfit
from fem_isp.refinement.optimiser.objective import Model
from fem_isp.refinement.plan import RefinementPlan
from fem_isp.refinement.settings import prior_name
from fem_isp.runtime.errors import DivergenceError
from fem_isp.runtime.parallel import on_root

logger = logging.getLogger(__name__)

# Incoming waves alone are first fitted to the contraction's source, in rounds that end at these iterations.
_INCOMING_ROUNDS = (10, 30)
# A residual above this share of the signal is no fit at all.
_NOTHING_EXPLAINED = 0.995


class Store(Protocol):
    """Keeps one job's progress from one run to the next."""

    def save(self, job: np.ndarray, arrays: dict[str, np.ndarray]) -> None: ...

    def load(self, job: np.ndarray) -> dict[str, np.ndarray] | None: ...


@dataclass(frozen=True, eq=False)
class Start:
    """The contraction's outcome: its source, and its f at the sensors for as long as it used the record."""

    source: Spline
    pressure: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Refined:
    """The outcome. Misfits in f are relative to the signal; the held-out ones, to the noise.

    ``constants`` are the equation's unknown ones. Their covariance allows for what a change in p can mimic.
    """

    plan: RefinementPlan
    model: Model
    source: Spline
    traces: np.ndarray
    chi_squared: Misfit
    outside: str
    iteration_limit: int
    resumed_at: int
    progress: FitState
    misfit: float
    noise: float
    held_out_at_start: float
    held_out: float
    gave_up: bool
    constants: np.ndarray
    constants_covariance: np.ndarray
    improved: bool = True


class RefinementStage:
    """Collective. ``store_for`` gives the checkpoint for each variant of the model that is tried."""

    def __init__(self, plan: RefinementPlan, store_for: Callable[[str], Store] | None) -> None:
        self._plan, self._problem, self._settings = plan, plan.problem, plan.settings
        self._store_for, self._first_constants = store_for, values_of(plan.problem.constants)
        self._is_own = callable(plan.settings.prior)
        self._misfit = Misfit(
            plan.problem.recording,
            plan.noise,
            plan.problem.resolution,
            holds_out=plan.policy.holds_out,
            fits_all=self._is_own,
        )

    def run(self, start: Start | None) -> Refined:
        first, *others = self._plan.outsides
        attempt = self._attempt(start, first)
        if start is None:
            if attempt.misfit > _NOTHING_EXPLAINED and not self._is_own:
                raise DivergenceError(
                    "no source explains the data: check the sound speed, F, `region` and the sensors' "
                    "positions"
                )
            return attempt
        # A user's prior may rightly draw the fit away from the data, so the start may vouch for the model.
        is_vouched_for = self._is_own and attempt.held_out_at_start < self._rivalling(start)
        if others and not (self._rivals(attempt, start) or is_vouched_for):
            logger.info("Free space does not explain the data; letting waves come in from outside")
            attempt = min(attempt, self._attempt(start, others[0]), key=lambda a: a.held_out)
            assign(self._problem.constants, attempt.constants)
        improved = attempt.held_out < attempt.held_out_at_start and self._rivals(attempt, start)
        return replace(attempt, improved=improved or self._is_own or self._plan.is_partial)

    def _rivals(self, attempt: Refined, start: Start) -> bool:
        same_samples = attempt.traces[tuple(map(slice, start.pressure.shape))]
        return self._misfit.held_out(same_samples) < self._rivalling(start)

    def _rivalling(self, start: Start) -> float:
        """A misfit that is about as good as the contraction's, which saw the held-out samples too."""
        return 2 * self._misfit.held_out(start.pressure) + 1

    def _model(self, start: Start | None, *, in_3d: bool, open_outside: bool) -> Model:
        problem, recording = self._problem, self._problem.recording
        if (speed := problem.uniform_speed) is not None:
            problem.uniform_model.set_medium(
                speed, recording.t, recording.band, in_3d=in_3d, response=problem.response
            )
            return problem.uniform_model
        amplitude = np.abs(start.source.coefficients if start else np.nan_to_num(recording.pressure)).max()
        return problem.marched_model(amplitude, in_3d=in_3d, open_outside=open_outside)

    def _attempt(self, start: Start | None, outside: str) -> Refined:
        problem, in_3d, open_outside = self._problem, self._plan.in_3d, outside == "unknown"
        assign(problem.constants, self._first_constants)
        model = self._model(start, in_3d=in_3d, open_outside=open_outside)
        kind = self._plan.choices["model"].value
        logger.info("Refining %d unknowns at a resolution of %.3g (%s)", model.size, problem.resolution, kind)
        fit = Fit(model, self._misfit, self._plan)
        lattice, first_constant = model.lattice, model.size - len(problem.constants)
        unknowns = np.append(np.zeros(first_constant), self._first_constants)
        moving = np.zeros(model.size, bool)
        if start is not None and not in_3d:
            unknowns[: lattice.size] = lattice.approximate(start.source)
        if start is not None and open_outside:
            inside = lattice.at_centres(problem.distance)[lattice.free] < 0.499 * problem.resolution
            unknowns[: lattice.size] = on_root(
                problem.comm, lambda: lattice.continued(unknowns[: lattice.size], inside)
            )
            moving[: lattice.size], moving[lattice.size : first_constant] = ~inside, True
        progress = fit.begin(unknowns)
        if self._store_for is not None:
            suffix = "-3d" if in_3d else "-open" if open_outside else ""
            progress = self._resume(progress, fit, self._store_for(suffix))
        limit = self._plan.iteration_limit(outside, has_start=start is not None)
        resumed_at = progress.iterations
        settling = _INCOMING_ROUNDS if moving.any() else ()
        for until in settling[len(progress.round_ends) :]:
            fit.prepare(progress, until, moving)
        settled = progress.round_ends[len(settling) - 1] if settling else 0
        fit.run(progress, settled + limit)
        traces, gave_up = fit.traces(progress.current), fit.gave_up(progress)
        return Refined(
            source=lattice.spline(progress.current),
            traces=traces,
            chi_squared=self._misfit,
            plan=self._plan,
            model=model,
            outside=outside,
            iteration_limit=limit,
            resumed_at=resumed_at,
            progress=progress,
            misfit=self._misfit.relative(traces),
            noise=self._misfit.relative_noise,
            gave_up=gave_up,
            constants=progress.current[first_constant:],
            constants_covariance=fit.covariance(progress) if problem.constants else np.empty((0, 0)),
            held_out_at_start=min(progress.held_out[: settled + 1]),
            held_out=self._misfit.held_out(traces),
        )

    def _resume(self, fresh: FitState, fit: Fit, checkpoint: Store) -> FitState:
        """The saved progress of this very job, if there is one. From now on, the fit saves its own."""
        settings, constants = self._settings, self._problem.constants
        # F and c cannot be compared, but the wave that they make of a test source can.
        choices = repr(
            (prior_name(settings), settings.nonnegative, float(settings.prior_weight), fresh.current.size)
        )
        digest = hashlib.sha256(choices.encode() + self._misfit.traces.tobytes()).digest()
        change = (
            0.01 * np.abs(self._misfit.traces).max() * np.random.default_rng(0).random(fresh.current.size)
        )
        change[change.size - len(constants) :] = 0.0
        heard = fit.traces(fresh.current + change)
        job = np.array(
            [*digest, self._problem.resolution, np.linalg.norm(heard), self._misfit.held_out(heard)]
        )
        job = np.concatenate([job, self._plan.prior_signature, *([c.lower, c.upper] for c in constants)])
        if (saved := checkpoint.load(job)) is not None:
            fresh = FitState.from_arrays(saved)
            # An earlier release may have stopped short of the minimum, and a few steps will tell.
            fresh.converged = fresh.converged and not self._is_own
            logger.info("Resuming from the checkpoint, after step %d", fresh.iterations)
        fit.save = lambda progress: checkpoint.save(job, progress.arrays())
        return fresh
