"""Carries out a plan of the refinement: build the model, and fit it."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_isp.geometry.spline import Spline
from fem_isp.marching.constants import assign, values_of
from fem_isp.refinement.fit import Fit
from fem_isp.refinement.misfit import Misfit
from fem_isp.refinement.models.marched import MarchedModel
from fem_isp.refinement.optimiser.objective import Model
from fem_isp.refinement.plan import RefinementPlan
from fem_isp.refinement.progress import FitState, Store
from fem_isp.refinement.settings import prior_name
from fem_isp.runtime.errors import DivergenceError
from fem_isp.runtime.parallel import on_root
from fem_isp.traces.noise import estimate_noise, recorded

logger = logging.getLogger(__name__)

# Incoming waves alone are first fitted to the contraction's source, in rounds that end at these iterations.
_INCOMING_ROUNDS = (10, 30)
# A residual above this share of the signal is no fit at all.
_NOTHING_EXPLAINED = 0.995
# A fit that leaves over this share of the signal, beyond the noise, is made again from the other start.
_DOUBTFUL = 0.1
# Zero is tried before a start whose march misses by over this share, which is half of the data's energy.
_USELESS = 0.5**0.5
# An old checkpoint's iterate must give its stored misfit to this share. The time step may have differed.
_SAME_MISFIT = 0.01


@dataclass(frozen=True, eq=False)
class Start:
    """The contraction's outcome: its source, and its f at the sensors for as long as it used the record.

    ``missed`` is the share of the data that a fresh march from the source misses, if one was made.
    """

    source: Spline
    pressure: np.ndarray
    missed: float | None = None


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
    has_start: bool
    outside: str
    iteration_limit: int
    resumed_at: int
    progress: FitState
    misfit: float
    noise: float
    held_out_at_start: float
    held_out: float
    gave_up: bool
    least_inertia: float  #: The least 1 − 2βu in the wave of this source.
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
        if start is None or self._plan.is_start_rough:
            attempt = self._from_either(start)
            is_futile = attempt.misfit > _NOTHING_EXPLAINED and attempt.progress.round_ends
            if is_futile and not (self._is_own or attempt.has_start):
                raise DivergenceError(
                    "no source explains the data: check the sound speed, F, `region` and the sensors' "
                    "positions"
                )
            return attempt
        first, *others = self._plan.outsides
        attempt = self._attempt(start, first)
        # A user's prior may rightly draw the fit away from the data, so the start may vouch for the model.
        is_vouched_for = self._is_own and attempt.held_out_at_start < self._rivalling(start)
        if others and not (self._rivals(attempt, start) or is_vouched_for):
            logger.info("Free space does not explain the data; letting waves come in from outside")
            attempt = self._better(attempt, self._attempt(start, others[0]))
        improved = attempt.held_out < attempt.held_out_at_start and self._rivals(attempt, start)
        return replace(attempt, improved=improved or self._is_own)

    def _from_either(self, start: Start | None) -> Refined:
        """A rough start is judged by what the fit makes of it, beside what the fit makes of zero."""
        starts: list[Start | None] = [start, None] if start else [None]
        fits: list[Refined] = []
        for number, each in enumerate(starts[::-1] if start and (start.missed or 0) > _USELESS else starts):
            if number:
                logger.info("That does not explain the data; fitting again from the other start")
            try:
                fits.append(fit := self._attempt(each, self._plan.outsides[0], is_second=number > 0))
            except DivergenceError:  # The wave from this start blew up.
                if not fits and number == len(starts) - 1:
                    raise
            else:
                if fit.misfit <= np.hypot(_DOUBTFUL, 2 * fit.noise) or not self._plan.tries_both_starts:
                    break
        return self._better(*fits)

    def _better(self, *attempts: Refined) -> Refined:
        best = min(attempts, key=lambda attempt: attempt.held_out)
        assign(self._problem.constants, best.constants)
        return best

    def _rivals(self, attempt: Refined, start: Start) -> bool:
        same_samples = attempt.traces[tuple(map(slice, start.pressure.shape))]
        return self._misfit.held_out(same_samples) < self._rivalling(start)

    def _rivalling(self, start: Start) -> float:
        """A misfit that is about as good as the contraction's, which saw the held-out samples too."""
        return 2 * self._misfit.held_out(start.pressure) + 1

    def _attempt(self, start: Start | None, outside: str, *, is_second: bool = False) -> Refined:
        problem, in_3d, open_outside = self._problem, self._problem.in_3d, outside == "unknown"
        assign(problem.constants, self._first_constants)
        peak = float(np.abs(start.source.coefficients).max()) if start else None
        model = problem.model(peak, open_outside=open_outside)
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
        settling = _INCOMING_ROUNDS if moving.any() else ()
        if self._store_for is not None:
            suffix = "-3d" if in_3d else "-open" if open_outside else "-again" if is_second else ""
            progress = self._resume(progress, fit, self._store_for(suffix), len(settling))
        limit = self._plan.iteration_limit(outside, has_start=start is not None)
        resumed_at = progress.iterations
        for until in settling[len(progress.round_ends) :]:
            fit.prepare(progress, until, moving)
        settled = progress.round_ends[len(settling) - 1] if settling else 0
        fit.grow(progress)
        # The default limit is for steps on the whole record, and the user's for all.
        limit += 0 if self._settings.iterations else max(progress.grown - settled, 0)
        fit.run(progress, settled + limit)
        traces, gave_up = fit.traces(progress.current), fit.gave_up(progress)
        return Refined(
            source=lattice.spline(progress.current),
            traces=traces,
            chi_squared=self._misfit,
            plan=self._plan,
            model=model,
            has_start=start is not None,
            outside=outside,
            iteration_limit=limit,
            resumed_at=resumed_at,
            progress=progress,
            misfit=self._misfit.relative(traces),
            noise=self._misfit.relative_noise,
            gave_up=gave_up,
            least_inertia=model.stepper.least_inertia() if isinstance(model, MarchedModel) else 1.0,
            constants=progress.current[first_constant:],
            constants_covariance=fit.covariance(progress) if problem.constants else np.empty((0, 0)),
            held_out_at_start=min(progress.held_out[: settled + 1]),
            held_out=self._misfit.held_out(traces),
        )

    def _misfit_of_format_1(self) -> Misfit:
        """With the noise as it was estimated for such a checkpoint, unless an instrument gave that."""
        recording, holds_out = self._problem.recording, self._plan.policy.holds_out
        parts = recorded(recording).values()
        noise = [estimate_noise(part, recording.t, allows_for_chance=False) for part in parts]
        return Misfit(recording, noise, self._problem.resolution, holds_out=holds_out)

    def _resume(self, fresh: FitState, fit: Fit, checkpoint: Store, settling: int) -> FitState:
        """The saved progress of this very job, if there is one. From now on, the fit saves its own.

        It must not be beyond the user's limit on steps, which the first ``settling`` rounds do not count for.
        """
        settings, constants = self._settings, self._problem.constants
        choices = prior_name(settings), settings.nonnegative, float(settings.prior_weight), fresh.current.size
        digest = hashlib.sha256(repr(choices).encode() + self._misfit.traces.tobytes()).digest()
        ranges = [end for each in constants for end in (each.lower, each.upper)]
        job = np.array([*digest, self._problem.resolution, *self._plan.prior_signature, *ranges])
        # F and c cannot be compared, but the wave that they make of the start, slightly changed, can.
        change = (
            0.01 * np.abs(self._misfit.traces).max() * np.random.default_rng(0).random(fresh.current.size)
        )
        change[change.size - len(constants) :] = 0.0
        heard = fit.traces(fresh.current + change)
        test_wave = np.linalg.norm([heard, heard - self._misfit.traces], axis=(1, 2))
        fit.save = lambda progress: checkpoint.save(job, progress.arrays() | {"test_wave": test_wave})

        def suits(arrays: dict[str, np.ndarray]) -> bool:
            saved = FitState.from_arrays(arrays)
            settled = [0, *saved.round_ends, *[saved.iterations] * settling][settling]
            if saved.iterations - settled > (settings.iterations or np.inf):
                return False
            if "test_wave" in arrays:
                is_ours = np.allclose(arrays["test_wave"], test_wave, rtol=1e-5, atol=0)
            else:  # An earlier release may have made another start, so its last iterate vouches for F and c.
                traces, misfits = fit.traces(saved.current), (self._misfit, self._misfit_of_format_1())
                stored = saved.held_out[-1]
                is_ours = any(
                    abs(each.held_out(traces) - stored) <= _SAME_MISFIT * stored for each in misfits
                )
            return self._problem.comm.bcast(is_ours)

        if (arrays := checkpoint.load(job, suits)) is None:
            return fresh
        saved = FitState.from_arrays(arrays)
        # An earlier release may have stopped short of the minimum, and a few steps will tell.
        saved.converged = saved.converged and not self._is_own
        logger.info("Resuming from the checkpoint, after step %d", saved.iterations)
        return saved
