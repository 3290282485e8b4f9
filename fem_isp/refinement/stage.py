"""The refinement from end to end: choose a model, fit it, and judge the outcome."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from mpi4py import MPI

from fem_isp.equation.wave import WaveEquation, speeds
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import gap_to_box, points_over
from fem_isp.geometry.image import grid_points
from fem_isp.geometry.spline import Spline
from fem_isp.refinement.doubt import lags, trial
from fem_isp.refinement.fit import Fit, FitState, Model
from fem_isp.refinement.misfit import Misfit
from fem_isp.refinement.models.marched import MarchedModel
from fem_isp.refinement.priors import OwnPrior
from fem_isp.refinement.problem import FitProblem
from fem_isp.refinement.region import TOO_COARSE, default_resolution, source_region
from fem_isp.refinement.settings import Refinement, prior_name
from fem_isp.runtime.errors import DivergenceError, InputError
from fem_isp.traces.causes import Doubt, is_far_above
from fem_isp.traces.filters import Gain
from fem_isp.traces.noise import Noise
from fem_isp.traces.recording import Recording

logger = logging.getLogger(__name__)

# The default limit on the iterations falls with the cost of each, in node-steps, between these bounds.
_WORK, _FEWEST, _MOST = 3.5e8, 25, 160
# Likewise for a measured scan, whose picture soon stops changing, in pairs of a point and a sensor.
_WORK_IF_MEASURED, _FEWEST_IF_MEASURED, _MOST_IF_MEASURED = 6e8, 50, 120
# The iterations, in two rounds, in which incoming waves alone are fitted to the contraction's source.
_INCOMING_ROUNDS = (10, 30)
#: A fit whose residual is below this share of the signal needs no other explanation.
EXPLAINED = 0.15
# A residual above this share of the signal is no fit at all.
_NOTHING_EXPLAINED = 0.995
# A residual this many times the noise calls for another model.
_SUSPECT = 1.5
# A narrow arc cannot tell 2D from 3D, and measured waves spread in 3D: so 3D may fit this much worse.
_FAVOUR_3D = 1.25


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

    in_3d: bool
    open_outside: bool
    unknowns: int
    marched: tuple[tuple[int, ...], int] | None
    iteration_limit: int
    resumed_at: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Refined:
    """The outcome. Misfits in f are relative to the signal; the held-out ones, to the noise."""

    source: Spline
    traces: np.ndarray
    prior: str
    region: np.ndarray
    resolution: float
    variant: Variant
    progress: FitState
    misfit: float
    noise: float
    held_out_at_start: float
    held_out: float
    gave_up: bool
    improved: bool = True
    warnings: tuple[str, ...] = ()


class RefinementStage:
    """Collective. ``store_for`` gives the checkpoint for each variant of the model that is tried.

    A measured scan comes with the ``response`` that takes the model's pressure to its traces.
    """

    def __init__(
        self,
        recording: Recording,
        noise: Sequence[Noise],
        boundary: Boundary,
        wave: WaveEquation,
        settings: Refinement,
        store_for: Callable[[str], Store] | None,
        comm: MPI.Comm,
        response: Gain | None = None,
    ) -> None:
        region = source_region(recording, boundary, settings)
        slowest, fastest = speeds(wave, points_over(region), comm)
        if gap_to_box(recording.sensors, region) >= fastest * recording.t[-1]:
            raise InputError(
                "no sound from the region reaches a sensor within the record: check `region` and the units"
            )
        resolution, self._wanted = default_resolution(recording, region, slowest)
        self._problem = FitProblem(
            recording, boundary, wave, region, settings.resolution or resolution, comm, response
        )
        self._settings, self._store_for = settings, store_for
        self._misfit = Misfit(recording, noise, holds_out=response is None)
        if settings.spreading == "3d" and recording.dimension < 3 and not self._problem.is_plain_scan:
            raise InputError(
                "`spreading='3d'` needs pressure alone, from sensors in a plane, and no F or initial velocity"
            )
        # A prior of the user's own is tried at once, so that a bad one costs no solve.
        self._prior_signature: list[float] = []
        if callable(settings.prior):
            self._prior_signature = OwnPrior(settings.prior, 1.0, self._problem.lattice(), comm).signature()

    def run(self, start: Start | None, *, reaches_boundary: bool) -> Refined:
        problem = self._problem
        has_cauchy_data = problem.boundary.closed and problem.recording.normal_derivative is not None
        if problem.is_plain_scan:
            attempt = self._best_spreading(start)
        elif has_cauchy_data and reaches_boundary:
            attempt = self._attempt(start, open_outside=True)
        else:
            attempt = self._attempt(start)
            if has_cauchy_data and start is not None and not self._rivals(attempt, start):
                logger.info("Free space does not explain the data; letting waves come in from outside")
                attempt = min(attempt, self._attempt(start, open_outside=True), key=lambda a: a.held_out)
        return self._judged(attempt, start)

    def doubt(self, refined: Refined, start: Start | None) -> Doubt:
        """Whether the fit's residual points to a wrong model."""
        problem, variant, misfit = self._problem, refined.variant, refined.misfit
        is_large = misfit > self._misfit.tolerable
        if problem.response is not None:
            return Doubt(misfit=misfit, is_large=is_far_above(misfit, refined.noise), is_measured=True)
        if refined.gave_up:
            return Doubt(misfit=misfit, is_large=False)
        # An unfinished fit and a coarse grid have warnings of their own. A filter hides the noise's size.
        if refined.progress.is_settled and not (self._is_coarse or problem.recording.band):
            is_large = is_far_above(misfit, refined.noise)
        model = partial(self._model, start, in_3d=variant.in_3d, open_outside=variant.open_outside)
        again = partial(trial, problem.recording, model, refined.progress.best, refined.noise)
        is_odd = (is_large and refined.progress.is_settled) or lags(problem.recording, refined.traces)
        return Doubt(misfit=misfit, is_large=is_large, trial=again if is_odd else None)

    @property
    def _is_coarse(self) -> bool:
        return self._problem.response is None and self._problem.resolution > TOO_COARSE * self._wanted

    def _judged(self, attempt: Refined, start: Start | None) -> Refined:
        warnings, residual = [], attempt.misfit
        if start is None and residual > _NOTHING_EXPLAINED and not callable(self._settings.prior):
            raise DivergenceError(
                "no source explains the data: check the sound speed, F, `region` and the sensors' positions"
            )
        improved = start is None or (
            attempt.held_out < attempt.held_out_at_start and self._rivals(attempt, start)
        )
        if not improved:
            warnings.append(
                "The refinement did no better on held-out samples: the contraction's source is kept."
            )
        if attempt.gave_up:
            warnings.append(
                f"The refinement gave up after {attempt.progress.iterations} steps: its misfit, "
                f"{residual:.0%} of the signal, is far above the noise and hardly falls. Do not trust the "
                "source. F or the sound speed may be wrong, or F too strong for a fit from this start."
            )
        if self._is_coarse:
            warnings.append(
                "The grid cannot resolve the data: "
                f"try `resolution={self._wanted:.2g}` and a smaller `region`."
            )
        return replace(attempt, improved=improved, warnings=tuple(warnings))

    def _rivals(self, attempt: Refined, start: Start) -> bool:
        """Whether the fit matches f about as well as the contraction, which saw the held-out samples too."""
        same_samples = attempt.traces[tuple(map(slice, start.pressure.shape))]
        return self._misfit.held_out(same_samples) < 2 * self._misfit.held_out(start.pressure) + 1

    def _best_spreading(self, start: Start | None) -> Refined:
        if self._settings.spreading is not None:
            return self._attempt(start, in_3d=self._settings.spreading == "3d")
        flat = self._attempt(start)
        if start is not None or flat.misfit < max(EXPLAINED, _SUSPECT * self._misfit.relative_noise):
            return flat
        logger.info("Waves that spread in 2D do not explain the data; trying 3D")
        solid = self._attempt(None, in_3d=True)
        in_3d, in_2d = (self._misfit.held_out(attempt.traces, lenient=True) for attempt in (solid, flat))
        return solid if in_3d < _FAVOUR_3D * in_2d else flat

    def _model(self, start: Start | None, *, in_3d: bool, open_outside: bool) -> Model:
        problem, recording = self._problem, self._problem.recording
        if (speed := problem.uniform_speed) is not None:
            problem.uniform_model.set_medium(
                speed, recording.t, recording.band, in_3d=in_3d, response=problem.response
            )
            return problem.uniform_model
        amplitude = np.abs(start.source.coefficients if start else np.nan_to_num(recording.pressure)).max()
        return problem.marched_model(amplitude, in_3d=in_3d, open_outside=open_outside)

    def _attempt(self, start: Start | None, *, in_3d: bool = False, open_outside: bool = False) -> Refined:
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
            progress = self._resume(progress, fit, self._store_for("-3d" * in_3d + "-open" * open_outside))
        variant = Variant(
            in_3d=in_3d,
            open_outside=open_outside,
            unknowns=model.size,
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
            prior=prior_name(self._settings),
            region=problem.region,
            resolution=problem.resolution,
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
        job = np.append(job, self._prior_signature)
        if (saved := checkpoint.load(job)) is not None:
            fresh = FitState.from_arrays(saved)
            logger.info("Resuming from the checkpoint, after step %d", fresh.iterations)
        fit.save = lambda progress: checkpoint.save(job, progress.arrays())
        return fresh
