"""Carries out a plan of the search: guess, descend, and draw noise for the standard errors."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_isp.contraction.misfits import NOISY_REPLAY
from fem_isp.contraction.stage import ContractionStage
from fem_isp.equation.unknowns import spoken
from fem_isp.estimation.minima import GUESSES, Minimiser, Minimum, gauss_newton, pseudo_inverse, spread
from fem_isp.estimation.plan import SearchPlan
from fem_isp.estimation.trials import Trials
from fem_isp.marching.constants import assign
from fem_isp.refinement.optimiser.covariance import widened
from fem_isp.runtime.errors import DivergenceError
from fem_isp.runtime.progress import progress_of

logger = logging.getLogger(__name__)

# The search makes at most this many rounds. Each doubles the guesses, so the last are 2% of a range apart.
_ROUNDS = 3
# After the first round, a misfit of this share ends the search: it explains nine tenths of the energy.
_NEARLY = 0.3
# On an open array, whose sources are rough, a march that misses the data by under this share ends the search.
_ENOUGH_IF_OPEN = 0.25
# ``Minimiser``'s settings: 100 times the iteration's error, and about what one standard error would gain.
_RULES = {"change": 0.01, "least_gain": 1e-3}
# An open array's iteration stops early and leaves more error, so its differences and gains must be larger.
_RULES_IF_OPEN = {"change": 0.1, "least_gain": 0.05}
# A second minimum rivals the best one if its misfit is within this factor of the best one's.
_RIVAL = 1.2
# Two minima are distinct if they differ by this share of some constant's range.
_APART = 0.05
# The final mesh takes this many solves: one to find the step from the search's mesh, and one to check it.
_LAST_STEPS = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Searched:
    """The outcome, in the user's units. Misfits are those of a fresh march, relative to the signal.

    Attributes:
        guesses: Each one's values and misfit, which is infinite if it diverged.
        rival: Other values that fit about as well.
        covariance: A constant that others can stand in for has an infinite variance. It is None
            if noise makes the contraction diverge; and for an open array, whose refinement gives one.
        ties: Whether each two constants are in a combination that has no effect.
        leeway: The change in each constant whose effect would be as large as the misfit that is left.
        beyond_noise: The share of that misfit which noise surely does not account for.
    """

    plan: SearchPlan
    values: np.ndarray
    misfit: float
    strength: float
    guesses: list[tuple[np.ndarray, float]]
    rival: np.ndarray | None
    covariance: np.ndarray | None = None
    ties: np.ndarray | None = None
    leeway: np.ndarray | None = None
    beyond_noise: float = 1.0

    @property
    def by_name(self) -> dict[str, float]:
        return dict(zip(self.plan.wave.unknowns, self.values.tolist(), strict=True))


class SearchStage:
    """Collective. The contraction's ``stage`` is left with its factor, which the last solve may reuse."""

    def __init__(self, plan: SearchPlan, stage: ContractionStage) -> None:
        self._plan, self._stage, self._trials = plan, stage, Trials(plan, plan.contraction, stage)
        self._size, self._guesses = len(plan.constants), list[tuple[np.ndarray, float]]()
        rules = _RULES_IF_OPEN if plan.is_open else _RULES
        self._minimiser = Minimiser(self._residual, self._size, **rules)
        self._done, self._expected = 0, plan.solves
        self._progress: Callable[[float, float], None]

    def run(self) -> Searched:
        plan = self._plan
        logger.info("Searching for %s on %d cells", " and ".join(plan.wave.unknowns), plan.contraction.cells)
        with progress_of("searching") as self._progress:
            attempts = self._minima()
            best, *others = sorted(attempts, key=lambda each: each.misfit)
            self._trials.attempt = attempts[best]
            rivals = [
                plan.values_at(each.point)
                for each in others
                if each.misfit < _RIVAL * best.misfit and np.abs(each.point - best.point).max() > _APART
            ]
            found = Searched(
                plan=plan,
                values=plan.values_at(best.point),
                misfit=best.misfit,
                strength=plan.contraction.attempts[attempts[best]].weights.strength,
                guesses=self._guesses,
                rival=rivals[0] if rivals else None,
            )
            found = found if plan.is_open else self._finished(found, best.point)
        logger.info("Found %s; a fresh march misses by %.1f%%", spoken(found.by_name), 100 * found.misfit)
        return found

    def _minima(self) -> dict[Minimum, int]:
        """Each with its attempt. While none explains the data, guess more finely; raise λ if any diverged."""
        plan, trials, found = self._plan, self._trials, dict[Minimum, int]()
        can_raise = len(attempts := plan.contraction.attempts) > 1
        enough = max(_ENOUGH_IF_OPEN if plan.is_open else NOISY_REPLAY, plan.contraction.data.relative_noise)
        misfits = np.empty(0)  # NaN marks a guess that is still to be tried.
        for count in (GUESSES * 2**n for n in range(_ROUNDS)):
            if trials.failure and trials.attempt + 1 < len(attempts):
                trials.attempt, trials.failure = trials.attempt + 1, ""
                misfits[np.isinf(misfits)] = np.nan
                strength = attempts[trials.attempt].weights.strength
                logger.info("Some guesses diverged; raising λ to %g", strength)
            guesses = spread(self._size, count)
            misfits = np.append(misfits, [np.nan] * (count - misfits.size))
            self._expected = self._done + np.isnan(misfits).sum() + plan.solves - GUESSES
            for k in np.flatnonzero(np.isnan(misfits)):
                misfits[k] = self._minimiser.misfit(guesses[k])
            known = [each for each in found if not each.is_blocked]
            found |= dict.fromkeys(self._minimiser.minima(guesses, misfits, known), trials.attempt)
            if any(each.misfit < enough and not (each.is_blocked and can_raise) for each in found):
                break
            enough = max(enough, _NEARLY)
        if not found:
            raise DivergenceError(
                "the contraction failed for every guess at the constants, "
                f"so check the ranges in `unknowns`. For the last, {trials.failure}"
            )
        return found

    def _finished(self, found: Searched, point: np.ndarray) -> Searched:
        """With standard errors, and without the bias of the search's own mesh."""
        plan, widths = self._plan, np.array([each.upper - each.lower for each in self._plan.constants])
        if (residual := self._residual(point, False)) is None:
            return found
        jacobian, coarseness = self._minimiser.last_slopes(point, residual)
        try:
            noise = self._trials.noise_effects(point, jacobian, self._advance)
        except DivergenceError:
            return found
        inverse, ties = pseudo_inverse(jacobian)
        covariance = (moves := inverse @ noise.T) @ moves.T
        covariance[np.diag(np.diag(ties))] = np.inf
        # The share of the squared misfit that noise could explain, doubled since it is only an estimate.
        noise_share = 2 * np.vdot(noise, noise) / max(residual @ residual, 1e-300)
        point, residual = self._on_last_mesh(point, residual, jacobian)
        misfit, shape = float(np.linalg.norm(residual)), (-1, plan.contraction.layout.times.size)
        left = (residual - jacobian @ (inverse @ residual)).reshape(shape)
        covariance = widened(covariance, inverse.reshape(point.size, *shape), left, coarseness**2)
        return replace(
            found,
            values=plan.values_at(point),
            misfit=misfit,
            covariance=covariance * np.outer(widths, widths),
            ties=ties,
            leeway=misfit * np.linalg.norm(inverse, axis=1) * widths,
            beyond_noise=float(np.sqrt(max(1 - noise_share, 0.0))),
        )

    def _on_last_mesh(
        self, point: np.ndarray, residual: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Steps with the slopes in hand, on a mesh that is finer, or that suits the speed now found."""
        plan, attempt = self._plan, self._trials.attempt
        step = gauss_newton(jacobian, residual, point) if np.linalg.norm(residual) < NOISY_REPLAY else 0.0
        best = (point + step).clip(0, 1)
        if plan.cells == plan.contraction.cells and plan.shares_factor:
            return best, residual
        assign(plan.constants, plan.values_at(point := best))
        trials = Trials(plan, plan.planner(plan.settings, 0), self._stage)
        trials.attempt, least = attempt, np.inf
        for _ in range(_LAST_STEPS):
            there = trials.residual(point, False)
            self._advance()
            if there is None or np.linalg.norm(there) >= least:
                break
            best, residual, least = point, there, float(np.linalg.norm(there))
            point = (point + gauss_newton(jacobian, there, point)).clip(0, 1)
        return best, residual

    def _residual(self, point: np.ndarray, is_rough: bool) -> np.ndarray | None:
        residual, values = self._trials.residual(point, is_rough), self._plan.values_at(point)
        misfit = np.inf if residual is None else float(np.linalg.norm(residual))
        self._guesses.append((values, misfit))
        outcome = "diverged" if residual is None else f"misfit {misfit:.2%}"
        logger.info("  %s: %s", spoken(dict(zip(self._plan.wave.unknowns, values, strict=True))), outcome)
        self._advance()
        return residual

    def _advance(self) -> None:
        self._done += 1
        self._progress(self._done, max(self._expected, self._done + 1))
