"""The fit, from coarse to fine, in rounds.

Each round counts what is still unexplained as noise. That makes the prior strong and the weights even
at first, so early rounds are well conditioned and find the broad features; later ones add the detail.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import scipy.fft
from mpi4py import MPI

from fem_isp.refinement.curvature import Curvature
from fem_isp.refinement.minimiser import minimise
from fem_isp.refinement.misfit import Misfit
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.priors import PRIORS, OwnPrior, Prior, Smooth
from fem_isp.refinement.settings import Refinement, prior_name
from fem_isp.runtime.errors import DivergenceError

logger = logging.getLogger(__name__)

# The most steps in each round. The early ones are short, since their weights are soon out of date.
_ROUNDS = (5, 10, 15, 20, 30, 40)
# A round that lowers the held-out misfit by less than this share for each of its steps is the last.
_WORTHWHILE = 5e-4
# For a fit that seeks the minimum, it is one that moves p by less than this share for each step.
_MOVING = 3e-3
# A round ends early once three steps lower χ² by less than this, for each sample.
_STALLED = 5e-4
# A fit that is cut short still counts as settled if its last five steps gained less than this share.
_SETTLED = 0.1
# While the misfit dwarfs the noise, each round divides the prior's weight by this.
_RELAXATION = 8.0
# The Hessian's symbol is an average over the lattice, too rough to trust below this share of its mean.
_LEAST_CURVATURE = 0.01
# A fit's pace is taken over this many steps: a single one can be lucky or wasted.
_PACE_STEPS = 4
# A misfit beyond this, or NaN, means that the wave blew up.
_BLOWN_UP = 1e30


class Model(Protocol):
    """Takes the unknowns (the lattice's free coefficients, then any others) to traces, and back."""

    lattice: Lattice
    size: int

    def traces(self, unknowns: np.ndarray) -> np.ndarray: ...

    def gradient(self, sensitivity: np.ndarray) -> np.ndarray: ...


@dataclass
class FitState:
    """All that a fit needs in order to go on. ``held_out`` has the start's misfit, then each iterate's."""

    current: np.ndarray
    best: np.ndarray
    held_out: list[float]
    round_ends: list[int] = field(default_factory=list)
    prior_weight: float = 0.0
    converged: bool = False

    @property
    def iterations(self) -> int:
        return len(self.held_out) - 1

    @property
    def is_settled(self) -> bool:
        """Whether more steps would gain little on the held-out samples."""
        earlier = min(self.held_out[:-5], default=np.inf)
        return self.converged or min(self.held_out) > (1 - _SETTLED) * earlier

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "FitState":
        small = {
            name: arrays[name].tolist() for name in ("held_out", "round_ends", "prior_weight", "converged")
        }
        return cls(arrays["current"], arrays["best"], **small)


class Fit:
    """Collective. ``save`` is called after each step.

    Args:
        patience: Give up if, at its recent pace, this many more steps would not explain the data.
        is_measured: The traces hold echoes and other clutter, which no sample can predict of another.
            So held-out samples could not judge an iterate, and the fit goes on to the minimum instead.
    """

    def __init__(
        self,
        model: Model,
        misfit: Misfit,
        settings: Refinement,
        comm: MPI.Comm,
        *,
        patience: int | None,
        is_measured: bool,
    ) -> None:
        self._comm, self._patience, self._is_measured, self.gave_up = comm, patience, is_measured, False
        # The user's own prior is theirs to weigh, so there too the minimum is the answer.
        self._seeks_minimum = is_measured or callable(settings.prior)
        self._residuals: list[float] = []
        self._model, self._misfit, self._settings = model, misfit, settings
        self._point, self._traces = np.empty(0), np.empty(0)
        self._lower = np.full(model.size, -np.inf)
        if settings.nonnegative:
            self._lower[: model.lattice.size] = 0.0
        self.save: Callable[[FitState], None] = lambda state: None

    def traces(self, unknowns: np.ndarray) -> np.ndarray:
        """The model's traces, remembered: a round starts where the last one ended."""
        if unknowns.shape != self._point.shape or not np.allclose(unknowns, self._point, rtol=1e-13, atol=0):
            self._point, self._traces = unknowns, self._model.traces(unknowns)
        return self._traces

    def begin(self, start: np.ndarray) -> FitState:
        start = np.maximum(start, self._lower)
        held_out = self._misfit.held_out(self.traces(start))
        if not held_out < _BLOWN_UP:
            raise DivergenceError(
                "the wave from the refinement's starting guess blew up: check F, or set `cutoff`"
            )
        return FitState(start, start, [held_out])

    def run(self, state: FitState, limit: int) -> None:
        """Go on until a round gains too little, or until ``limit`` iterations in all."""
        while not (state.converged or self.gave_up) and state.iterations < limit:
            number, start = len(state.round_ends), state.current
            first = state.round_ends[-1] if number else 0
            self.round(state, min(limit, first + _ROUNDS[min(number, len(_ROUNDS) - 1)]))
            before, steps = min(state.held_out[: first + 1]), state.iterations - first
            has_stalled = before - min(state.held_out) <= _WORTHWHILE * steps * before
            if self._seeks_minimum:
                has_stalled = np.linalg.norm(state.current - start) <= _MOVING * steps * np.linalg.norm(start)
            finished = not self.gave_up and (state.iterations < limit or steps >= _ROUNDS[0])
            state.converged = bool(finished and number >= 2 and has_stalled)
            self.save(state)

    def round(self, state: FitState, until: int, moving: np.ndarray | bool = True) -> None:
        """Step with fixed weights, up to iteration ``until``. Only the unknowns in ``moving`` change."""
        misfit, lattice, start = self._misfit, self._model.lattice, state.current
        best_traces = self.traces(state.best)
        unexplained = misfit.allow_for(self.traces(start))
        noise_gradient = self._model.gradient(misfit.white_noise())
        if noise_gradient[: lattice.size].any() and not self.gave_up:
            curvature = Curvature(lattice.expand(noise_gradient), lattice.free, by_place=self._is_measured)
            prior = self._prior(state, curvature, unexplained)
            # A filter would turn the bound on each coefficient into one on many.
            filters = not self._settings.nonnegative and (isinstance(prior, Smooth) or self._is_measured)
            symbol = curvature.symbol + prior.symbol(curvature) if filters else None
            precondition = _preconditioner(lattice, noise_gradient, symbol, curvature.local)

            def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = self._objective(start + moving * precondition(step), prior)
                return value, precondition(moving * gradient)

            lower = (self._lower - start) * np.sqrt(curvature.diagonal)
            minimise(objective, lower, self._monitor(state, until, best_traces))
        state.round_ends.append(state.iterations)

    def _prior(self, state: FitState, curvature: Curvature, unexplained: bool) -> Prior:
        """The prior for the round that starts now, weighted against the residual as if that were noise."""
        lattice, settings, start = self._model.lattice, self._settings, state.current
        if callable(settings.prior):
            state.prior_weight = settings.prior_weight / curvature.diagonal
            return OwnPrior(settings.prior, settings.prior_weight, lattice, self._comm)
        residual_gradient = self._model.gradient(self._misfit.resampled_residual(self.traces(start)))[
            : lattice.size
        ]
        noise = max(1.0, np.mean(residual_gradient**2) / curvature.diagonal)
        prior = PRIORS[prior_name(settings)](curvature, noise, lattice.expand(start), settings.prior_weight)
        if unexplained and not self._is_measured:
            # Such a residual is no noise to average away, so the held-out samples decide on the detail.
            prior.weight = min(prior.weight, prior.coarse / _RELAXATION ** len(state.round_ends))
        state.prior_weight = prior.weight / curvature.diagonal
        return prior

    def _objective(self, unknowns: np.ndarray, prior: Prior) -> tuple[float, np.ndarray]:
        """χ²/2 plus the prior, and its gradient. It is infinite where the wave blows up."""
        lattice, unknowns = self._model.lattice, np.maximum(unknowns, self._lower)
        value, sensitivity = self._misfit.value(self.traces(unknowns))
        if not value < _BLOWN_UP:
            return np.inf, np.zeros(unknowns.size)
        penalty, slope = prior.value(lattice.expand(unknowns))
        gradient = self._model.gradient(sensitivity)
        gradient[: lattice.size] += slope[lattice.free]
        return value + penalty, gradient

    def _monitor(self, state: FitState, until: int, best_traces: np.ndarray) -> Callable[[list[float]], bool]:
        """What follows each step: it keeps the iterate, and says whether the round is over."""
        # Iterates are judged as they are fitted: with a wrong speed, strict weights would favour p = 0.
        scores = [self._misfit.held_out(best_traces, lenient=True)]

        def after_step(values: list[float]) -> bool:
            state.current = self._point
            scores.append(self._misfit.held_out(self._traces, lenient=True))
            if scores[-1] == min(scores) or self._seeks_minimum:
                state.best = self._point
            state.held_out.append(self._misfit.held_out(self._traces))
            name = "misfit" if self._is_measured else "held-out misfit"
            logger.info("  step %d: %s %.4g", state.iterations, name, state.held_out[-1])
            self.save(state)
            if self._patience and self._is_stuck(self._patience):
                self.gave_up = True
                return True
            least_gain = _STALLED * min(values[-1], self._misfit.count / 2)
            return state.iterations >= until or (len(values) > 3 and values[-4] - values[-1] < least_gain)

        return after_step

    def _is_stuck(self, patience: int) -> bool:
        """Whether, at its pace of late, the residual would stay far above the noise for long."""
        self._residuals.append(now := self._misfit.relative(self._traces))
        if len(self._residuals) <= _PACE_STEPS:
            return False
        pace = (now / max(self._residuals[-1 - _PACE_STEPS], 1e-300)) ** (1 / _PACE_STEPS)
        return now * min(pace, 1) ** patience > self._misfit.tolerable


def _preconditioner(
    lattice: Lattice, noise_gradient: np.ndarray, symbol: np.ndarray | None, local: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """About the Hessian to the power −½: by wavenumber if its ``symbol`` is given, otherwise by a number."""
    sizes = [
        np.sqrt(np.mean(part**2)) if part.size else 1.0 for part in np.split(noise_gradient, [lattice.size])
    ]
    scale = np.repeat(sizes, [lattice.size, noise_gradient.size - lattice.size])
    if symbol is None:
        return lambda step: step / scale
    gain = (symbol + _LEAST_CURVATURE * sizes[0] ** 2) ** -0.5
    root = np.sqrt(local)

    def precondition(step: np.ndarray) -> np.ndarray:
        filtered = scipy.fft.ifftn(gain * scipy.fft.fftn(lattice.expand(step) / root)).real / root
        return np.append(filtered[lattice.free], (step / scale)[lattice.size :])

    return precondition
