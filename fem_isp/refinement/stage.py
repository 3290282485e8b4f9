"""Carries out a plan of the refinement: build the model, and fit it."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fem_isp.geometry.image import grid_points
from fem_isp.geometry.spline import Spline
from fem_isp.refinement.fit import Fit, FitState, Model
from fem_isp.refinement.misfit import Misfit
from fem_isp.refinement.models.marched import MarchedModel
from fem_isp.refinement.plan import RefinementPlan
from fem_isp.refinement.settings import prior_name
from fem_isp.runtime.errors import DivergenceError

logger = logging.getLogger(__name__)

# The default limit on the iterations falls with the cost of each, in node-steps, between these bounds.
_WORK, _FEWEST, _MOST = 3.5e8, 25, 160
# Likewise for a measured scan, whose picture soon stops changing, in pairs of a point and a sensor.
_WORK_IF_MEASURED, _FEWEST_IF_MEASURED, _MOST_IF_MEASURED = 6e8, 50, 120
# The iterations, in two rounds, in which incoming waves alone are fitted to the contraction's source.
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


@dataclass(frozen=True, kw_only=True)
class Variant:
    """The model that was fitted. ``marched`` is the grid's shape and its steps, unless the form is closed."""

    outside: str
    marched: tuple[tuple[int, ...], int] | None
    iteration_limit: int
    resumed_at: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Refined:
    """The outcome. Misfits in f are relative to the signal; the held-out ones, to the noise."""

    plan: RefinementPlan
    model: Model
    source: Spline
    traces: np.ndarray
    variant: Variant
    progress: FitState
    misfit: float
    noise: float
    held_out_at_start: float
    held_out: float
    gave_up: bool
    improved: bool = True


class RefinementStage:
    """Collective. ``store_for`` gives the checkpoint for each variant of the model that is tried."""

    def __init__(self, plan: RefinementPlan, store_for: Callable[[str], Store] | None) -> None:
        self._plan, self._problem, self._settings = plan, plan.problem, plan.settings
        self._store_for = store_for
        self._misfit = Misfit(plan.problem.recording, plan.noise, holds_out=plan.problem.response is None)

    def run(self, start: Start | None) -> Refined:
        first, *others = self._plan.outsides
        attempt = self._attempt(start, first)
        if start is None:
            if attempt.misfit > _NOTHING_EXPLAINED and not callable(self._settings.prior):
                raise DivergenceError(
                    "no source explains the data: check the sound speed, F, `region` and the sensors' "
                    "positions"
                )
            return attempt
        if others and not self._rivals(attempt, start):
            logger.info("Free space does not explain the data; letting waves come in from outside")
            attempt = min(attempt, self._attempt(start, others[0]), key=lambda a: a.held_out)
        improved = attempt.held_out < attempt.held_out_at_start and self._rivals(attempt, start)
        return replace(attempt, improved=improved)

    def _rivals(self, attempt: Refined, start: Start) -> bool:
        """Whether the fit matches f about as well as the contraction, which saw the held-out samples too."""
        same_samples = attempt.traces[tuple(map(slice, start.pressure.shape))]
        return self._misfit.held_out(same_samples) < 2 * self._misfit.held_out(start.pressure) + 1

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
        in_3d, open_outside = self._plan.in_3d, outside == "unknown"
        problem, recording = self._problem, self._problem.recording
        model = self._model(start, in_3d=in_3d, open_outside=open_outside)
        limit, marched = _MOST, None
        if isinstance(model, MarchedModel):
            marched = (model.stepper.nodes.shape, model.stepper.steps)
            limit = int(np.clip(_WORK / (np.prod(marched[0]) * marched[1]), _FEWEST, _MOST))
        elif problem.response is not None:
            pairs = model.size * len(recording.sensors)
            limit = int(np.clip(_WORK_IF_MEASURED / pairs, _FEWEST_IF_MEASURED, _MOST_IF_MEASURED))
        kind = "marching" if marched else "closed form"
        logger.info("Refining %d unknowns at a resolution of %.3g (%s)", model.size, problem.resolution, kind)

        lattice, unknowns = model.lattice, np.zeros(model.size)
        inside = (
            problem.distance(grid_points(lattice.axes))[lattice.free.ravel()] < 0.499 * problem.resolution
        )
        if start is not None and not in_3d:
            unknowns[: lattice.size] = lattice.continued(lattice.approximate(start.source), inside)
        # Only a nonlinear fit can be stuck far from the answer.
        patience, is_measured = None if problem.is_linear else limit, problem.response is not None
        fit = Fit(
            model, self._misfit, self._settings, problem.comm, patience=patience, is_measured=is_measured
        )
        progress = fit.begin(unknowns)
        if self._store_for is not None:
            suffix = "-3d" if in_3d else "-open" if open_outside else ""
            progress = self._resume(progress, fit, self._store_for(suffix))
        variant = Variant(
            outside=outside,
            marched=marched,
            iteration_limit=self._settings.iterations or limit,
            resumed_at=progress.iterations,
        )

        settling = _INCOMING_ROUNDS if open_outside and start is not None else ()
        for until in settling[len(progress.round_ends) :]:
            fit.round(progress, until, moving=np.append(~inside, np.ones(model.size - lattice.size, bool)))
        settled = progress.round_ends[len(settling) - 1] if settling else 0
        fit.run(progress, settled + variant.iteration_limit)
        traces = fit.traces(progress.best)
        return Refined(
            source=lattice.spline(progress.best),
            traces=traces,
            plan=self._plan,
            model=model,
            variant=variant,
            progress=progress,
            misfit=self._misfit.relative(traces),
            noise=self._misfit.relative_noise,
            gave_up=fit.gave_up,
            held_out_at_start=min(progress.held_out[: settled + 1]),
            held_out=self._misfit.held_out(traces),
        )

    def _resume(self, fresh: FitState, fit: Fit, checkpoint: Store) -> FitState:
        """The saved progress of this very job, if there is one. From now on, the fit saves its own."""
        settings = self._settings
        # F and c cannot be compared, but the wave that they make of a test source can.
        choices = repr(
            (prior_name(settings), settings.nonnegative, float(settings.prior_weight), fresh.current.size)
        )
        digest = hashlib.sha256(choices.encode() + self._misfit.traces.tobytes()).digest()
        size = 0.01 * np.abs(self._misfit.traces).max()
        heard = fit.traces(fresh.current + size * np.random.default_rng(0).random(fresh.current.size))
        job = np.array(
            [*digest, self._problem.resolution, np.linalg.norm(heard), self._misfit.held_out(heard)]
        )
        job = np.append(job, self._plan.prior_signature)
        if (saved := checkpoint.load(job)) is not None:
            fresh = FitState.from_arrays(saved)
            logger.info("Resuming from the checkpoint, after step %d", fresh.iterations)
        fit.save = lambda progress: checkpoint.save(job, progress.arrays())
        return fresh
