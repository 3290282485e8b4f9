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
from fem_isp.refinement.priors import PRIORS, Smooth
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import DivergenceError

logger = logging.getLogger(__name__)

_ROUNDS = (5, 10, 15, 20, 30, 40)
# A round that lowers the held-out misfit by less than this share for each of its steps is the last.
_WORTHWHILE = 5e-4
# A round ends early once three steps lower χ² by less than this, for each sample.
_SETTLED = 5e-4
_RELAXATION = 8.0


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
        """Whether more steps would gain little: under 2% each, of late, on the held-out samples."""
        return self.converged or (self.iterations > 5 and min(self.held_out) > 0.9 * min(self.held_out[:-5]))

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Progress":
        small = {
            name: arrays[name].tolist() for name in ("held_out", "round_ends", "prior_weight", "converged")
        }
        return cls(arrays["current"], arrays["best"], **small)


class Fit:
    """Collective, through the model."""

    def __init__(self, model: Model, misfit: Misfit, settings: Refinement) -> None:
        self._model, self._misfit, self._settings = model, misfit, settings
        self._point, self._traces = np.empty(0), np.empty(0)
        self._lower = np.full(model.size, -np.inf)
        if settings.nonnegative:
            self._lower[: model.lattice.size] = 0.0

    def traces(self, unknowns: np.ndarray) -> np.ndarray:
        """The model's traces, remembered: a round starts where the last one ended."""
        if unknowns.shape != self._point.shape or not np.allclose(unknowns, self._point, rtol=1e-13, atol=0):
            self._point, self._traces = unknowns, self._model.traces(unknowns)
        return self._traces

    def begin(self, start: np.ndarray) -> Progress:
        start = np.maximum(start, self._lower)
        held_out = self._misfit.held_out(self.traces(start))
        if not held_out < 1e30:
            raise DivergenceError(
                "the wave from the refinement's starting guess blew up: check F, or set `cutoff`"
            )
        return Progress(start, start, [held_out])

    def run(self, progress: Progress, save: Callable[[Progress], None], limit: int) -> None:
        """Go on until the held-out samples gain no more, or until ``limit`` iterations in all."""
        while not progress.converged and progress.iterations < limit:
            number = len(progress.round_ends)
            first = progress.round_ends[-1] if number else 0
            self.round(progress, min(limit, first + _ROUNDS[min(number, len(_ROUNDS) - 1)]), save)
            progress.round_ends.append(progress.iterations)
            before = min(progress.held_out[: first + 1])
            gain = (before - min(progress.held_out)) / max(before, 1e-300)
            finished = progress.iterations < limit or progress.iterations - first >= _ROUNDS[0]
            progress.converged = (
                finished and number >= 2 and gain <= _WORTHWHILE * (progress.iterations - first)
            )
            save(progress)

    def round(
        self,
        progress: Progress,
        until: int,
        save: Callable[[Progress], None],
        moving: np.ndarray | None = None,
    ) -> None:
        """Step with fixed weights, up to iteration ``until``. Only the unknowns in ``moving`` change."""
        model, misfit, lattice, start = self._model, self._misfit, self._model.lattice, progress.current
        best_traces = self.traces(progress.best)
        unexplained = misfit.allow_for(traces := self.traces(start))
        # Iterates are judged as they are fitted: with a wrong speed, strict weights would favour p = 0.
        scores = [misfit.held_out(best_traces, lenient=True)]
        pull = model.gradient(misfit.white_noise())
        if not pull[: lattice.size].any():
            return
        curvature = Curvature(lattice.expand(pull), lattice.free)
        true_pull = model.gradient(misfit.resampled_residual(traces))[: lattice.size]
        noise = max(1.0, np.mean(true_pull**2) / curvature.diagonal)
        prior = PRIORS[self._settings.prior](
            curvature, noise, lattice.expand(start), self._settings.prior_weight
        )
        if unexplained:
            # Such a residual is no noise to average away, so the held-out samples decide on the detail.
            prior.weight = min(prior.weight, prior.coarse / _RELAXATION ** len(progress.round_ends))
        progress.prior_weight = prior.weight / curvature.diagonal
        # A filter would turn the bound on each coefficient into one on many.
        filters = isinstance(prior, Smooth) and not self._settings.nonnegative
        symbol = curvature.symbol + prior.weight * curvature.roughness if filters else None
        precondition = _preconditioner(lattice, pull, symbol)
        mask = np.ones(model.size) if moving is None else moving
        values: list[float] = []
        accepted: list[float] = []

        def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
            unknowns = np.maximum(start + mask * precondition(step), self._lower)
            value, sensitivity = misfit.value(self.traces(unknowns))
            if not value < 1e30:
                # The line search must step back from a wave that blew up.
                return 1e6 * values[0], np.zeros(step.size)
            penalty, slope = prior.value(lattice.expand(unknowns))
            gradient = model.gradient(sensitivity)
            gradient[: lattice.size] += slope[lattice.free]
            values.append(value + penalty)
            return values[-1], precondition(mask * gradient)

        def after_step() -> bool:
            held_out = misfit.held_out(self._traces)
            if not held_out < 1e30 or values[-1] > min(accepted or values[:1]):
                return True
            progress.current = self._point
            scores.append(misfit.held_out(self._traces, lenient=True))
            if scores[-1] == min(scores):
                progress.best = self._point
            progress.held_out.append(held_out)
            accepted.append(values[-1])
            logger.info("  step %d: held-out misfit %.4g", progress.iterations, held_out)
            save(progress)
            settled = len(accepted) > 3 and accepted[-4] - accepted[-1] < _SETTLED * min(
                accepted[-1], misfit.count / 2
            )
            return settled or progress.iterations >= until

        minimise(objective, (self._lower - start) * np.sqrt(curvature.diagonal), after_step)


def _preconditioner(
    lattice: Lattice, pull: np.ndarray, symbol: np.ndarray | None
) -> Callable[[np.ndarray], np.ndarray]:
    """About the Hessian to the power −½: by wavenumber if its ``symbol`` is given, otherwise by a number."""
    sizes = [np.sqrt(np.mean(part**2)) if part.size else 1.0 for part in np.split(pull, [lattice.size])]
    scale = np.repeat(sizes, [lattice.size, pull.size - lattice.size])
    if symbol is None:
        return lambda step: step / scale
    # The symbol is an average over the lattice, too rough to trust where it is very small.
    gain = (symbol + 0.01 * sizes[0] ** 2) ** -0.5

    def precondition(step: np.ndarray) -> np.ndarray:
        result = step / scale
        result[: lattice.size] = scipy.fft.ifftn(gain * scipy.fft.fftn(lattice.expand(step))).real[
            lattice.free
        ]
        return result

    return precondition
