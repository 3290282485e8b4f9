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

from fem_isp.refinement.curvature import Curvature
from fem_isp.refinement.minimiser import minimise
from fem_isp.refinement.misfit import Misfit
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.priors import PRIORS, Prior, Smooth
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import DivergenceError

logger = logging.getLogger(__name__)

# The most steps in each round. The early ones are short, since their weights are soon out of date.
_ROUNDS = (5, 10, 15, 20, 30, 40)
# A round that lowers the held-out misfit by less than this share for each of its steps is the last.
_WORTHWHILE = 5e-4
# A round ends early once three steps lower χ² by less than this, for each sample.
_STALLED = 5e-4
# A fit that is cut short still counts as settled if its last five steps gained less than this share.
_SETTLED = 0.1
# While the misfit dwarfs the noise, each round divides the prior's weight by this.
_RELAXATION = 8.0
# The Hessian's symbol is an average over the lattice, too rough to trust below this share of its mean.
_LEAST_CURVATURE = 0.01
# A misfit beyond this, or NaN, means that the wave blew up.
_BLOWN_UP = 1e30


class Model(Protocol):
    """Takes the unknowns (the lattice's free coefficients, then any others) to traces, and back."""

    lattice: Lattice
    size: int

    def traces(self, unknowns: np.ndarray) -> np.ndarray: ...

    def gradient(self, sensitivity: np.ndarray) -> np.ndarray: ...


@dataclass
class Progress:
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
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Progress":
        small = {
            name: arrays[name].tolist() for name in ("held_out", "round_ends", "prior_weight", "converged")
        }
        return cls(arrays["current"], arrays["best"], **small)


class Fit:
    """Collective, through the model. ``save`` is called after each step."""

    def __init__(self, model: Model, misfit: Misfit, settings: Refinement) -> None:
        self._model, self._misfit, self._settings = model, misfit, settings
        self._point, self._traces = np.empty(0), np.empty(0)
        self._lower = np.full(model.size, -np.inf)
        if settings.nonnegative:
            self._lower[: model.lattice.size] = 0.0
        self.save: Callable[[Progress], None] = lambda progress: None

    def traces(self, unknowns: np.ndarray) -> np.ndarray:
        """The model's traces, remembered: a round starts where the last one ended."""
        if unknowns.shape != self._point.shape or not np.allclose(unknowns, self._point, rtol=1e-13, atol=0):
            self._point, self._traces = unknowns, self._model.traces(unknowns)
        return self._traces

    def begin(self, start: np.ndarray) -> Progress:
        start = np.maximum(start, self._lower)
        held_out = self._misfit.held_out(self.traces(start))
        if not held_out < _BLOWN_UP:
            raise DivergenceError(
                "the wave from the refinement's starting guess blew up: check F, or set `cutoff`"
            )
        return Progress(start, start, [held_out])

    def run(self, progress: Progress, limit: int) -> None:
        """Go on until the held-out samples gain no more, or until ``limit`` iterations in all."""
        while not progress.converged and progress.iterations < limit:
            number = len(progress.round_ends)
            first = progress.round_ends[-1] if number else 0
            self.round(progress, min(limit, first + _ROUNDS[min(number, len(_ROUNDS) - 1)]))
            before, steps = min(progress.held_out[: first + 1]), progress.iterations - first
            gain = (before - min(progress.held_out)) / max(before, 1e-300)
            finished = progress.iterations < limit or steps >= _ROUNDS[0]
            progress.converged = finished and number >= 2 and gain <= _WORTHWHILE * steps
            self.save(progress)

    def round(self, progress: Progress, until: int, moving: np.ndarray | bool = True) -> None:
        """Step with fixed weights, up to iteration ``until``. Only the unknowns in ``moving`` change."""
        misfit, lattice, start = self._misfit, self._model.lattice, progress.current
        best_traces = self.traces(progress.best)
        unexplained = misfit.allow_for(self.traces(start))
        pull = self._model.gradient(misfit.white_noise())
        if pull[: lattice.size].any():
            curvature = Curvature(lattice.expand(pull), lattice.free)
            prior = self._prior(progress, curvature, unexplained)
            # A filter would turn the bound on each coefficient into one on many.
            filters = isinstance(prior, Smooth) and not self._settings.nonnegative
            symbol = curvature.symbol + prior.weight * curvature.roughness if filters else None
            precondition = _preconditioner(lattice, pull, symbol)

            def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = self._objective(start + moving * precondition(step), prior)
                return value, precondition(moving * gradient)

            lower = (self._lower - start) * np.sqrt(curvature.diagonal)
            minimise(objective, lower, self._judge(progress, until, best_traces))
        progress.round_ends.append(progress.iterations)

    def _prior(self, progress: Progress, curvature: Curvature, unexplained: bool) -> Prior:
        """The prior for the round that starts now, weighted against the residual as if that were noise."""
        lattice, settings, start = self._model.lattice, self._settings, progress.current
        true_pull = self._model.gradient(self._misfit.resampled_residual(self.traces(start)))[: lattice.size]
        noise = max(1.0, np.mean(true_pull**2) / curvature.diagonal)
        prior = PRIORS[settings.prior](curvature, noise, lattice.expand(start), settings.prior_weight)
        if unexplained:
            # Such a residual is no noise to average away, so the held-out samples decide on the detail.
            prior.weight = min(prior.weight, prior.coarse / _RELAXATION ** len(progress.round_ends))
        progress.prior_weight = prior.weight / curvature.diagonal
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

    def _judge(
        self, progress: Progress, until: int, best_traces: np.ndarray
    ) -> Callable[[list[float]], bool]:
        """What follows each step: it keeps the iterate, and says whether the round is over."""
        # Iterates are judged as they are fitted: with a wrong speed, strict weights would favour p = 0.
        scores = [self._misfit.held_out(best_traces, lenient=True)]

        def after_step(values: list[float]) -> bool:
            progress.current = self._point
            scores.append(self._misfit.held_out(self._traces, lenient=True))
            if scores[-1] == min(scores):
                progress.best = self._point
            progress.held_out.append(self._misfit.held_out(self._traces))
            logger.info("  step %d: held-out misfit %.4g", progress.iterations, progress.held_out[-1])
            self.save(progress)
            least_gain = _STALLED * min(values[-1], self._misfit.count / 2)
            return progress.iterations >= until or (len(values) > 3 and values[-4] - values[-1] < least_gain)

        return after_step


def _preconditioner(
    lattice: Lattice, pull: np.ndarray, symbol: np.ndarray | None
) -> Callable[[np.ndarray], np.ndarray]:
    """About the Hessian to the power −½: by wavenumber if its ``symbol`` is given, otherwise by a number."""
    sizes = [np.sqrt(np.mean(part**2)) if part.size else 1.0 for part in np.split(pull, [lattice.size])]
    scale = np.repeat(sizes, [lattice.size, pull.size - lattice.size])
    if symbol is None:
        return lambda step: step / scale
    gain = (symbol + _LEAST_CURVATURE * sizes[0] ** 2) ** -0.5

    def precondition(step: np.ndarray) -> np.ndarray:
        filtered = scipy.fft.ifftn(gain * scipy.fft.fftn(lattice.expand(step))).real
        return np.append(filtered[lattice.free], (step / scale)[lattice.size :])

    return precondition
