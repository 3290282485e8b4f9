"""The priors on the lattice's coefficients, with weights that come from the noise.

Ours take the misfit's curvature, the ratio of the true noise variance to the assumed one, the current
coefficients, and the user's factor. ``coarse`` is a weight that leaves only broad features.
"""

import numpy as np
from mpi4py import MPI
from scipy.ndimage import convolve1d

from fem_isp.geometry.image import Image
from fem_isp.refinement.curvature import Curvature
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.settings import Penalty
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import on_root

# Total variation's weight, in standard deviations that noise causes in one entry of the gradient.
_EDGE_WEIGHT = 0.5
# Slopes below this share of the peak are penalised as squares, which keeps the penalty differentiable.
_CORNER = 0.01


class Smooth:
    """β/2 · Σ |∇Δp|², with the β under which the data are likeliest (MacKay's update from the current p)."""

    def __init__(self, curvature: Curvature, noise: float, current: np.ndarray, factor: float) -> None:
        # From nothing, start coarse: the prior takes over from the data at a third of the lattice's band.
        self.weight = float(np.median(curvature.symbol[abs(curvature.laplacian - 1) < 0.5]))
        self.coarse = factor * self.weight
        if (penalty := float(np.vdot(current, Lattice.roughness(current)))) > 0:
            coarse = self.weight
            for _ in range(20):
                self.weight = min(
                    coarse, noise * curvature.determined(self.weight * curvature.roughness) / penalty
                )
        self.weight *= factor

    def value(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient."""
        gradient = self.weight * Lattice.roughness(coefficients)
        return float(np.vdot(gradient, coefficients)) / 2, gradient

    def symbol(self, curvature: Curvature) -> np.ndarray:
        """Its Hessian, by wavenumber."""
        return self.weight * curvature.roughness


class TotalVariation:
    """β Σ √(|∇p|² + δ²), with β from the noise and δ from the peak."""

    def __init__(self, curvature: Curvature, noise: float, current: np.ndarray, factor: float) -> None:
        self.weight = factor * _EDGE_WEIGHT * float(np.sqrt(noise * curvature.diagonal))
        self.coarse, self._local = np.inf, curvature.local
        self._corner = _CORNER * float(np.abs(current).max()) or float(np.sqrt(noise / curvature.diagonal))

    def value(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient."""
        slopes = [np.roll(coefficients, -1, axis) - coefficients for axis in range(coefficients.ndim)]
        size = np.sqrt(sum(slope**2 for slope in slopes) + self._corner**2)
        fluxes = [self._local * slope / size for slope in slopes]
        gradient = sum(np.roll(flux, 1, axis) - flux for axis, flux in enumerate(fluxes))
        return self.weight * float(np.sum(self._local * (size - self._corner))), self.weight * np.asarray(
            gradient
        )

    def symbol(self, curvature: Curvature) -> np.ndarray:
        """Its Hessian, by wavenumber, where p is flat."""
        return self.weight / self._corner * curvature.laplacian


class OwnPrior:
    """The user's penalty on the values of p at the lattice's points, times their ``weight``. Collective."""

    def __init__(self, penalty: Penalty, weight: float, lattice: Lattice, comm: MPI.Comm) -> None:
        self._penalty, self.weight, self._lattice, self._comm = penalty, weight, lattice, comm

    def value(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient."""
        image = Image(tuple(axis.copy() for axis in self._lattice.axes), _at_points(coefficients))
        # On one rank alone, so that all take the same steps even if the penalty draws random numbers.
        value, gradient = on_root(self._comm, lambda: self._checked(image))
        return self.weight * value, self.weight * _at_points(gradient)

    def symbol(self, curvature: Curvature) -> np.ndarray:
        """Nothing is known of its Hessian."""
        return np.zeros(curvature.symbol.shape)

    def signature(self) -> list[float]:
        """Numbers that tell this penalty from another: what it makes of one fixed source."""
        source, probe = np.random.default_rng(0).uniform(-1, 1, (2, *self._lattice.shape))
        value, gradient = self.value(source * self._lattice.free)
        return [value, float(np.vdot(gradient, probe))]

    def _checked(self, image: Image) -> tuple[float, np.ndarray]:
        name = f"the `prior` {getattr(self._penalty, '__name__', type(self._penalty).__name__)}"
        try:
            returned = self._penalty(image)
        except Exception as error:
            raise InputError(f"{name} failed with {type(error).__name__}: {error}") from error
        try:
            value, gradient = (np.asarray(part).astype(float, casting="same_kind") for part in returned)
        except (TypeError, ValueError):
            raise InputError(f"{name} must return two real things: its value, and its gradient") from None
        if value.shape != () or gradient.shape != image.values.shape:
            raise InputError(
                f"{name} must return one number and a gradient of shape {image.values.shape}, "
                f"but their shapes are {value.shape} and {gradient.shape}"
            )
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise InputError(f"{name} returned a value or a gradient that is not finite")
        return float(value), gradient


def _at_points(coefficients: np.ndarray) -> np.ndarray:
    """The values of cubic B-splines at their own centres. The map is its own transpose."""
    for axis in range(coefficients.ndim):
        coefficients = convolve1d(coefficients, np.array([1, 4, 1]) / 6, axis, mode="constant")
    return coefficients


type Prior = Smooth | TotalVariation | OwnPrior
PRIORS: dict[str, type[Smooth | TotalVariation]] = {"smooth": Smooth, "tv": TotalVariation}
