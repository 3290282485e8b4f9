"""The priors on the lattice's coefficients, with weights that come from the noise.

Each takes the misfit's curvature, the ratio of the true noise variance to the assumed one, the current
coefficients, and the user's factor. ``coarse`` is a weight that leaves only broad features.
"""

import numpy as np

from fem_isp.refinement.curvature import Curvature
from fem_isp.refinement.models.lattice import Lattice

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


class TotalVariation:
    """β Σ √(|∇p|² + δ²), with β from the noise and δ from the peak."""

    def __init__(self, curvature: Curvature, noise: float, current: np.ndarray, factor: float) -> None:
        self.weight = factor * _EDGE_WEIGHT * float(np.sqrt(noise * curvature.diagonal))
        self.coarse = np.inf
        self._corner = _CORNER * float(np.abs(current).max()) or float(np.sqrt(noise / curvature.diagonal))

    def value(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient."""
        slopes = [np.roll(coefficients, -1, axis) - coefficients for axis in range(coefficients.ndim)]
        size = np.sqrt(sum(slope**2 for slope in slopes) + self._corner**2)
        gradient = sum(np.roll(slope / size, 1, axis) - slope / size for axis, slope in enumerate(slopes))
        return self.weight * float(np.sum(size - self._corner)), self.weight * np.asarray(gradient)


type Prior = Smooth | TotalVariation
PRIORS: dict[str, type[Prior]] = {"smooth": Smooth, "tv": TotalVariation}
