"""The priors on the lattice's coefficients, with weights that come from the noise.

Ours take the misfit's curvature, the ratio of the true noise variance to the assumed one, the current
coefficients, and the user's factor. ``coarse`` is a weight that leaves only broad features. All are
collective: coefficients and gradients are this rank's slab, and a penalty is that of the whole lattice.
"""

import numpy as np
from scipy.ndimage import convolve1d

from fem_isp.geometry.image import Image
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.optimiser.curvature import Curvature
from fem_isp.refinement.settings import Penalty
from fem_isp.refinement.slabs import Slabs
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import any_size, on_root

_EDGE_WEIGHT = 0.5  # Total variation's weight, in standard deviations of the misfit's gradient under noise.
_TV_SMOOTHING = 0.01  # Total variation's δ as a fraction of p's peak. It keeps the penalty differentiable.
GRADIENT_TOLERANCE = 0.02  #: The relative error allowed between a user's gradient and finite differences.
# Relative steps for the finite differences that check a user's gradient; one must pass. Short steps suit a
# penalty with kinks, and long ones a penalty in single precision.
_DIFFERENCE_STEPS = (1e-5, 1e-7, 1e-3, 1e-2)


class Smooth:
    """β/2 · Σ |∇Δp|², with the β under which the data are likeliest (MacKay's update from the current p)."""

    def __init__(self, curvature: Curvature, noise: float, current: np.ndarray, factor: float) -> None:
        # While p is zero, start smooth: the prior outweighs the data beyond a third of the lattice's band.
        self.weight, self._slabs = curvature.midband, curvature.slabs
        self.coarse = factor * self.weight
        if (penalty := self._slabs.sum(current * self._slabs.roughness(current))) > 0:
            for _ in range(20):
                determined = curvature.determined(self.weight * curvature.roughness)
                self.weight = min(curvature.midband, noise * determined / penalty)
        self.weight *= factor

    def value(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient."""
        gradient = self.weight * self._slabs.roughness(coefficients)
        return self._slabs.sum(gradient * coefficients) / 2, gradient

    def symbol(self, curvature: Curvature) -> np.ndarray:
        """Its Hessian, by wavenumber."""
        return self.weight * curvature.roughness


class TotalVariation:
    """β Σ √(|∇p|² + δ²), with β from the noise and δ from the peak."""

    def __init__(self, curvature: Curvature, noise: float, current: np.ndarray, factor: float) -> None:
        self.weight = factor * _EDGE_WEIGHT * float(np.sqrt(noise * curvature.diagonal))
        self.coarse, self._local, self._slabs = np.inf, curvature.local, curvature.slabs
        peak = self._slabs.comm.allreduce(float(np.abs(current).max(initial=0.0)), op=max)
        self._corner = _TV_SMOOTHING * peak or float(np.sqrt(noise / curvature.diagonal))

    def value(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient."""
        slabs = self._slabs
        slopes = [slabs.shifted(coefficients, axis, -1) - coefficients for axis in range(coefficients.ndim)]
        size = np.sqrt(sum(slope**2 for slope in slopes) + self._corner**2)
        fluxes = [self._local * slope / size for slope in slopes]
        gradient = sum(slabs.shifted(flux, axis, 1) - flux for axis, flux in enumerate(fluxes))
        penalty = slabs.sum(self._local * (size - self._corner))
        return self.weight * penalty, self.weight * np.asarray(gradient)

    def symbol(self, curvature: Curvature) -> np.ndarray:
        """Its Hessian, by wavenumber, where p is flat."""
        return self.weight / self._corner * curvature.laplacian


class OwnPrior:
    """The user's penalty on the values of p at the lattice's points, times their ``weight``."""

    def __init__(self, penalty: Penalty, weight: float, lattice: Lattice, slabs: Slabs) -> None:
        self._penalty, self.weight, self._lattice, self._slabs = penalty, weight, lattice, slabs

    def value(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient."""
        parts = any_size(self._slabs.comm).gather(coefficients) or []
        value, gradient = on_root(self._slabs.comm, lambda: self._whole(np.concatenate(parts)))
        return self.weight * value, self.weight * gradient[self._slabs.rows]

    def symbol(self, curvature: Curvature) -> np.ndarray:
        """Nothing is known of its Hessian."""
        return np.zeros(curvature.symbol.shape)

    def signature(self) -> tuple[float, ...]:
        """Numbers that tell it from any other: its value and slope at one fixed source. Not collective."""
        source, probe = np.random.default_rng(0).uniform(-1, 1, (2, *self._lattice.shape))
        value, gradient = self._whole(source * self._lattice.free)
        return value, float(np.vdot(gradient, probe))

    def gradient_error(self, amplitude: float) -> float:
        """How far its gradient is from central differences, as a share of the larger. Not collective."""
        free = self._lattice.free
        source, *others = amplitude * free * np.random.default_rng(0).uniform(-1, 1, (3, *free.shape))
        gradient, least = self._whole(source)[1], np.inf
        directions = (source, *others)
        claimed = np.array([np.vdot(gradient, direction) for direction in directions])
        # Along a random direction the slope may vanish by chance; this is its usual size.
        usual = max(float(np.linalg.norm(gradient * others[0])), 1e-300)
        for step in _DIFFERENCE_STEPS:
            ahead = np.array([self._whole(source + step * direction)[0] for direction in directions])
            behind = np.array([self._whole(source - step * direction)[0] for direction in directions])
            if np.array_equal(ahead, behind):  # The value is constant, or the step was lost in its rounding.
                continue
            measured = (ahead - behind) / (2 * step)
            sizes = np.maximum(abs(measured), abs(claimed)).clip(usual)
            if (least := min(least, np.max(abs(measured - claimed) / sizes))) < GRADIENT_TOLERANCE:
                break
        return float(least if least < np.inf else claimed.any())

    def _whole(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        image = Image(tuple(axis.copy() for axis in self._lattice.axes), _at_points(coefficients))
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
        return float(value), _at_points(gradient)


def _at_points(coefficients: np.ndarray) -> np.ndarray:
    """The values of cubic B-splines at their own centres. The map is its own transpose."""
    for axis in range(coefficients.ndim):
        coefficients = convolve1d(coefficients, np.array([1, 4, 1]) / 6, axis, mode="constant")
    return coefficients


type Prior = Smooth | TotalVariation | OwnPrior
PRIORS: dict[str, type[Smooth | TotalVariation]] = {"smooth": Smooth, "tv": TotalVariation}
