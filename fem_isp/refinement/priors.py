"""The priors on the lattice's coefficients, with weights that come from the noise.

Each takes the misfit's curvature, the ratio of the true noise variance to the assumed one, the current
coefficients, and the user's factor. ``coarse`` is a weight that leaves only broad features.
"""

import numpy as np

from fem_isp.refinement.curvature import Curvature
from fem_isp.refinement.models.lattice import Lattice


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
    """β Σ √(|∇p|² + δ²), with β half of the noise's pull on one coefficient and δ 1% of the peak."""

    def __init__(self, curvature: Curvature, noise: float, current: np.ndarray, factor: float) -> None:
        self.weight = factor * float(np.sqrt(noise * curvature.diagonal)) / 2
        self.coarse = np.inf
        self._corner = 0.01 * float(np.abs(current).max()) or float(np.sqrt(noise / curvature.diagonal))

    def value(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient."""
        slopes = [np.roll(coefficients, -1, axis) - coefficients for axis in range(coefficients.ndim)]
        size = np.sqrt(sum(slope**2 for slope in slopes) + self._corner**2)
        gradient = sum(np.roll(slope / size, 1, axis) - slope / size for axis, slope in enumerate(slopes))
        return self.weight * float(np.sum(size - self._corner)), self.weight * np.asarray(gradient)


PRIORS: dict[str, type[Smooth | TotalVariation]] = {"smooth": Smooth, "tv": TotalVariation}
