"""The fit: first on a record that grows, if the problem is nonlinear, and then on all of it, in rounds.

Each round minimises χ²/2 plus the prior with fixed weights, and counts what is still unexplained as noise.
That makes the prior strong and the weights even at first, so early rounds are well conditioned and find
the broad features. Once new weights gain nothing, the round goes on to a stationary point and is the last.

A user's prior has its weight beside the noise alone, so its last round counts nothing else as noise.
"""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from fem_isp.marching.constants import assign
from fem_isp.refinement.growth import FITTED
from fem_isp.refinement.misfit import BLOWN_UP, Misfit
from fem_isp.refinement.optimiser.covariance import SHIFT, covariance
from fem_isp.refinement.optimiser.curvature import Curvature
from fem_isp.refinement.optimiser.objective import Model, Objective, SharedModel
from fem_isp.refinement.optimiser.priors import PRIORS, OwnPrior, Prior, Smooth
from fem_isp.refinement.plan import RefinementPlan
from fem_isp.refinement.progress import FitState
from fem_isp.refinement.settings import prior_name
from fem_isp.refinement.slabs import Slabs
from fem_isp.runtime.errors import DivergenceError

logger = logging.getLogger(__name__)

# The steps in each round but the last. The early ones are short, since their weights are soon out of date.
_ROUNDS = (5, 10, 15, 20, 30, 40)
# This many first rounds only prepare the weights, so none of them can be the last.
_PREPARING = 2
# A round that lowers the held-out misfit by less than this share for each of its steps is the last.
_WORTHWHILE = 5e-4
# A point is stationary once three steps lower χ² by less than this for each sample.
_STATIONARY = 5e-4
# A user's prior has an exact weight, unlike ours, so its minimum is sought until steps gain this little.
_STATIONARY_IF_OWN = 1e-5
# While the misfit dwarfs the noise, each round divides the prior's weight by this factor.
_RELAXATION = 8.0
# Under a limit of the user's, the record grows for at most this share of the steps.
_SHARE_FOR_GROWTH = 2 / 3


class Fit:
    """Collective. Arguments and states are whole on every rank. ``save`` is called after each step.

    The equation's unknown constants, if it has any, are the last of the model's unknowns.
    """

    def __init__(self, model: Model, misfit: Misfit, plan: RefinementPlan) -> None:
        settings, constants, comm = plan.settings, plan.problem.constants, plan.problem.comm
        self._misfit, self._settings, self._constants, self._policy = misfit, settings, constants, plan.policy
        self._is_linear, self._is_own = plan.problem.is_linear, callable(settings.prior)
        self._growth = plan.growth
        self._lattice, self._size = model.lattice, model.size
        self._slabs = Slabs(model.lattice.free, comm, model.size - model.lattice.size)
        self._model = SharedModel(model, self._slabs)
        self.save: Callable[[FitState], None] = lambda state: None

    def traces(self, unknowns: np.ndarray) -> np.ndarray:
        return self._model.traces(self._slabs.part(unknowns))

    def begin(self, start: np.ndarray) -> FitState:
        self._start = start = self._clipped(start, np.inf)
        if self._blows_up(start):
            raise DivergenceError(
                "the wave from the refinement's starting guess blew up: check F, or set `cutoff`"
            )
        return FitState(start, [self._misfit.held_out(self.traces(start))], 0.0 if self._growth else np.inf)

    def grow(self, state: FitState) -> None:
        """Fit ever more of the record, until the source comes close to the rest of it."""
        steps, settled = 0, max(state.round_ends, default=0)
        allowed = settled + _SHARE_FOR_GROWTH * (self._settings.iterations or np.inf)

        def is_over(values: list[float]) -> bool:
            is_fitted = self._misfit.relative(self._model.traces(self._model.point)) < FITTED
            return is_fitted or len(values) > steps or self._is_stationary(values)

        while self._growth and state.end < np.inf:
            energies = self._misfit.energies(self.traces(state.current))
            pace = self._growth.following(state.end, energies, allowed - state.iterations)
            state.end, steps = self._slabs.comm.bcast(pace)
            state.current = self._clipped(state.current, state.end)
            if steps:
                logger.info("  fitting the record up to t = %.3g", state.end)
                self._model.use_samples(self._misfit.end_at(state.end, self._growth.stride))
            # A wave that blows up in the new samples has no gradient, so back off towards the start.
            nearer = (share * self._start + (1 - share) * state.current for share in np.linspace(0, 1, 5))
            state.current = next((each for each in nearer if not self._blows_up(each)), self._start)
            if steps:
                self._descend(state, self._objective(state), is_over)
                self._model.use_samples(self._misfit.end_at(np.inf, self._growth.stride))

    def run(self, state: FitState, limit: int) -> None:
        """Go on until the last round is at a stationary point, or until ``limit`` iterations in all."""
        while not state.converged and state.iterations < limit:
            (self._own_round if self._is_own else self._round)(state, limit)
            self.save(state)
        earlier = min(state.held_out[:-5], default=np.inf)
        has_levelled = not self._is_own and min(state.held_out) > (1 - self._policy.settled) * earlier
        state.is_settled = state.is_settled or state.converged or has_levelled

    def prepare(self, state: FitState, until: int, moving: np.ndarray) -> None:
        """One round, up to iteration ``until``, in which only the unknowns that are ``moving`` change."""

        def is_over(values: list[float]) -> bool:
            return state.iterations >= until or self._is_stationary(values)

        self._descend(state, self._objective(state), is_over, self._slabs.part(moving))

    def gave_up(self, state: FitState) -> bool:
        """Whether it has settled in what may be a false minimum. A user's prior may rightly keep it there."""
        is_unexplained = self._misfit.relative(self.traces(state.current)) > self._misfit.tolerable
        return state.is_settled and is_unexplained and not (self._is_own or self._is_linear)

    def covariance(self, state: FitState) -> np.ndarray:
        """That of the constants, whose symbols are left at their fitted values."""
        objective, point = self._objective(state, is_exact=self._is_own), self._slabs.part(state.current)
        widths, shares = self._ranges(state)
        found = np.diag(np.full(widths.size, np.inf))
        if objective:
            ranges = np.array([self._vector(0.0, 0.0, row) for row in np.diag(widths)])
            found = covariance(objective, point, point > self._bounds(state.end)[0], ranges, shares)
        assign(self._constants, state.current[-widths.size :])
        return found * np.outer(widths, widths)

    def _round(self, state: FitState, limit: int) -> None:
        number, start = len(state.round_ends), state.current
        first = max([state.grown, *state.round_ends])
        until, before = first + _ROUNDS[min(number, len(_ROUNDS) - 1)], min(state.held_out[: first + 1])
        is_stationary = False

        def is_last() -> bool:
            steps = state.iterations - first
            if number < _PREPARING:
                return False
            if (least := self._policy.least_move) is not None:
                return bool(np.linalg.norm(state.current - start) <= least * steps * np.linalg.norm(start))
            return before - min(state.held_out) <= _WORTHWHILE * steps * before

        def is_over(values: list[float]) -> bool:
            nonlocal is_stationary
            is_due = state.iterations >= until
            # Where the change in p judges a round, χ² need not have levelled off.
            is_stationary = self._is_stationary(values) or (is_due and not self._policy.holds_out)
            return is_stationary or state.iterations >= limit or (is_due and not is_last())

        is_stuck = self._descend(state, self._objective(state), is_over)
        state.converged = self._slabs.comm.bcast((is_stuck or is_stationary) and is_last())

    def _own_round(self, state: FitState, limit: int) -> None:
        # Far from the answer, even weights converge faster, and to a false minimum less often.
        number, is_far = len(state.round_ends), self._misfit.allow_for(self.traces(state.current))
        until = state.grown + sum(_ROUNDS[: number + 1])
        if number <= _PREPARING and is_far and until <= (state.grown + limit) // 2:
            return self.prepare(state, until, np.ones(self._size, bool))

        def is_over(values: list[float]) -> bool:
            state.is_settled = self._is_stationary(values)
            state.converged = self._is_stationary(values, _STATIONARY_IF_OWN)
            return state.converged or state.iterations >= limit

        is_stuck = self._descend(state, self._objective(state, is_exact=True), is_over)
        state.converged = state.converged or is_stuck

    def _is_bounded(self, end: float) -> bool:
        """p ≥ 0 waits for the whole record, since it rules out the preconditioner that each length needs."""
        return self._settings.nonnegative and end == np.inf

    def _bounds(self, end: float) -> tuple[np.ndarray, np.ndarray]:
        lower = self._vector(
            0.0 if self._is_bounded(end) else -np.inf, -np.inf, [c.lower for c in self._constants]
        )
        return lower, self._vector(np.inf, np.inf, [c.upper for c in self._constants])

    def _clipped(self, unknowns: np.ndarray, end: float) -> np.ndarray:
        return self._slabs.whole(np.clip(self._slabs.part(unknowns), *self._bounds(end)))

    def _blows_up(self, unknowns: np.ndarray) -> bool:
        return self._slabs.comm.bcast(not self._misfit.value(self.traces(unknowns))[0] < BLOWN_UP)

    def _is_stationary(self, values: list[float], tolerance: float = _STATIONARY) -> bool:
        # Data with no noise are fitted well below the model's assumed error.
        size = self._misfit.count / 2 if self._is_own else min(values[-1], self._misfit.count / 2)
        return len(values) > 4 and values[-4] - values[-1] < tolerance * size

    def _descend(
        self,
        state: FitState,
        objective: Objective | None,
        is_over: Callable[[list[float]], bool],
        moving: np.ndarray | bool = True,
    ) -> bool:
        """Step until the round ``is_over``. Returns whether it ended sooner, since no step helps."""

        def after_step(values: list[float]) -> bool:
            state.current = self._slabs.whole(self._model.point)
            state.held_out.append(self._misfit.held_out(self._model.traces(self._model.point)))
            state.grown = state.iterations if state.is_growing else state.grown
            name = "held-out misfit" if self._policy.holds_out and not self._is_own else "misfit"
            logger.info("  step %d: %s %.4g (noise gives 1)", state.iterations, name, state.held_out[-1])
            self.save(state)
            return is_over(values)

        start, bounds = self._slabs.part(state.current), self._bounds(state.end)
        is_stuck = objective is None or objective.descend(objective, start, bounds, moving, after_step)
        if not state.is_growing:
            state.round_ends.append(state.iterations)
        return is_stuck

    def _objective(self, state: FitState, *, is_exact: bool = False) -> Objective | None:
        """That of a round which starts now; None if the data do not feel p."""
        misfit, model, slabs = self._misfit, self._model, self._slabs
        traces = self.traces(state.current)
        is_far = misfit.allow_for(None if is_exact else traces)
        noise_gradient = model.gradient(misfit.white_noise())
        if not slabs.sum(noise_gradient[: slabs.size] != 0):
            return None
        with np.errstate(over="ignore"):
            if not slabs.sum(noise_gradient**2) < np.inf:
                raise DivergenceError("the fit's gradient is not finite: check F, and any `westervelt`")
        curvature = Curvature(slabs.expand(noise_gradient), slabs, by_place=self._policy.is_local)
        prior = self._prior(state, curvature, is_far)
        state.prior_weight = prior.weight / curvature.diagonal

        is_incoming = self._vector(0.0, 1.0, np.zeros(len(self._constants)))
        incoming = slabs.sum(is_incoming * noise_gradient**2) / max(slabs.sum(is_incoming), 1)
        scale = np.sqrt(self._vector(curvature.diagonal, incoming, self._constants_curvature(state, traces)))
        filters = not self._is_bounded(state.end) and (
            isinstance(prior, Smooth) or self._policy.filters_always
        )
        return Objective(model, misfit, prior, curvature, scale, filters=filters)

    def _prior(self, state: FitState, curvature: Curvature, is_far: bool) -> Prior:
        """Ours are weighted against the residual, as if that were noise."""
        misfit, settings, slabs = self._misfit, self._settings, self._slabs
        if callable(settings.prior):
            # It weakens as the data's weights do, or it would swamp them.
            return OwnPrior(settings.prior, settings.prior_weight * misfit.leniency, self._lattice, slabs)
        gradient = self._model.gradient(misfit.resampled_residual(self.traces(state.current)))
        noise = max(1.0, slabs.sum(gradient[: slabs.size] ** 2) / slabs.total / curvature.diagonal)
        current = slabs.expand(slabs.part(state.current))
        prior = PRIORS[prior_name(settings)](curvature, noise, current, settings.prior_weight)
        if is_far and self._policy.holds_out:
            # Such a residual is no noise to average away, so the held-out samples decide on the detail.
            prior.weight = min(prior.weight, prior.coarse / _RELAXATION ** len(state.round_ends))
        return prior

    def _constants_curvature(self, state: FitState, traces: np.ndarray) -> np.ndarray:
        """The Gauss–Newton Hessian's diagonal. One draw of noise would give too rough an estimate of it."""
        (widths, shares), point = self._ranges(state), self._slabs.part(state.current)
        sizes = np.copysign(SHIFT * widths, 0.5 - shares)
        changes = (
            self._model.traces(point + self._vector(0.0, 0.0, shift)) - traces for shift in np.diag(sizes)
        )
        squares = np.array([np.vdot(change, self._misfit.weights * change) for change in changes])
        # A constant that the data hardly feel may move by its whole range.
        return np.maximum(squares, SHIFT**2) / sizes**2

    def _ranges(self, state: FitState) -> tuple[np.ndarray, np.ndarray]:
        """The widths of the constants' ranges, and their values as shares of those."""
        lower, upper = np.reshape([(c.lower, c.upper) for c in self._constants], (-1, 2)).T
        return upper - lower, (state.current[self._size - lower.size :] - lower) / (upper - lower)

    def _vector(self, source: float, incoming: float, constants: Sequence[float] | np.ndarray) -> np.ndarray:
        """This rank's part of a vector with these values for each kind of unknown."""
        counts = self._lattice.size, self._size - self._lattice.size - len(constants)
        return self._slabs.part(np.append(np.repeat([source, incoming], counts), constants))
