"""What one round of the fit minimises, and the change of unknowns that preconditions it."""

from collections.abc import Callable

import numpy as np

from fem_isp.refinement.misfit import BLOWN_UP, Misfit
from fem_isp.refinement.models.marched import MarchedModel
from fem_isp.refinement.models.uniform import UniformModel
from fem_isp.refinement.optimiser.curvature import Curvature
from fem_isp.refinement.optimiser.minimiser import minimise
from fem_isp.refinement.optimiser.priors import Prior
from fem_isp.refinement.slabs import Slabs

_LEAST_CURVATURE = 0.01  # The Hessian's estimate by wavenumber is trusted down to this fraction of its mean.

#: Takes the unknowns (the lattice's free coefficients, then any others) to traces, and back.
type Model = MarchedModel | UniformModel


class SharedModel:
    """A model whose unknowns and gradients are shared among the ranks. They are gathered for each march."""

    def __init__(self, model: Model, slabs: Slabs) -> None:
        self._model, self.slabs = model, slabs
        self.point, self._traces = np.full(slabs.part(np.empty(model.size)).size, np.nan), np.empty(0)

    def traces(self, point: np.ndarray) -> np.ndarray:
        """The last traces are cached, since a round starts where the one before it ended."""
        if self.slabs.sum(point != self.point):
            self.point, self._traces = point, self._model.traces(self.slabs.whole(point))
        return self._traces

    def use_samples(self, count: int) -> None:
        """March no further than these first samples need. Later ones are zero."""
        assert isinstance(self._model, MarchedModel)
        self._model.use_samples(count)
        self.point = np.full(self.point.size, np.nan)

    def gradient(self, sensitivity: np.ndarray) -> np.ndarray:
        return self.slabs.part(self._model.gradient(sensitivity))


class Objective:
    """χ²/2 plus a prior, with fixed weights. Collective; vectors are this rank's part of the unknowns.

    Args:
        scale: For each unknown, the root of the Hessian's diagonal.
        filters: Precondition p by wavenumber too. Not for a bounded p: filtering couples the coefficients.
    """

    def __init__(
        self,
        model: SharedModel,
        misfit: Misfit,
        prior: Prior,
        curvature: Curvature,
        scale: np.ndarray,
        *,
        filters: bool,
    ) -> None:
        self.model, self.misfit, self.prior, self._slabs = model, misfit, prior, model.slabs
        self._scale, self._local, self._gain = scale, np.sqrt(curvature.local), None
        if filters:
            hessian = curvature.symbol + prior.symbol(curvature) + _LEAST_CURVATURE * curvature.diagonal
            self._gain = hessian**-0.5

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value and its gradient. It is infinite where the wave blows up."""
        value, sensitivity = self.misfit.value(self.model.traces(point))
        if not value < BLOWN_UP:
            return np.inf, np.zeros(point.size)
        penalty, slope = self.penalty(point)
        return value + penalty, self.model.gradient(sensitivity) + slope

    def penalty(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        penalty, slope = self.prior.value(self._slabs.expand(point))
        return penalty, np.append(slope[self._slabs.free], np.zeros(point.size - self._slabs.size))

    def descend(
        self,
        function: Callable[[np.ndarray], tuple[float, np.ndarray]],
        start: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        moving: np.ndarray | bool,
        after_step: Callable[[list[float]], bool],
    ) -> bool:
        """``minimise`` it, or a ``function`` of like curvature, over the unknowns that are ``moving``."""

        def preconditioned(step: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = function(np.clip(start + moving * self._precondition(step), *bounds))
            return value, self._precondition(moving * gradient)

        lower, upper = ((bound - start) * self._scale for bound in bounds)
        return minimise(preconditioned, (lower, upper), after_step, self._slabs.comm)

    def _precondition(self, vector: np.ndarray) -> np.ndarray:
        """Multiply by an estimate of the Hessian to the power −½."""
        slabs, scaled = self._slabs, vector / self._scale
        if self._gain is not None:
            filtered = slabs.filtered(slabs.expand(vector) / self._local, self._gain) / self._local
            scaled[: slabs.size] = filtered[slabs.free]
        return scaled
