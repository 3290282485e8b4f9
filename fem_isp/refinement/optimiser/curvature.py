"""A cheap estimate of the misfit's Hessian in p, to weight the priors and precondition the fit.

The gradient that white noise causes has the Hessian as its covariance. So one such gradient shows how
strongly the data constrain each wavenumber.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fem_isp.refinement.slabs import Slabs

_RINGS = 48  # The gradient's power is averaged in this many rings of |k|; more would show the draw's noise.
_NEIGHBOURHOOD = 0.04  # The Hessian's diagonal is smoothed over this fraction of the lattice's longest side.
_LOCAL_FLOOR = 0.1  # The root of the Hessian's diagonal is trusted down to this fraction of its mean.


class Curvature:
    """The Hessian as a filter by wavenumber. Collective; arrays are this rank's part of ``slabs``.

    Attributes:
        diagonal: Its mean diagonal entry.
        symbol: The filter, on the wavenumbers of the lattice's cosine transform.
        midband: The filter at a third of the lattice's band.
        laplacian: The symbol of −Δ on the lattice.
        roughness: The symbol of (−Δ)³, which is the smooth prior's Hessian.
        local: The root of the diagonal at each place, over that of its mean; 1 unless ``by_place``.
    """

    def __init__(self, noise_gradient: np.ndarray, slabs: Slabs, *, by_place: bool = False) -> None:
        self.slabs, longest = slabs, max(slabs.shape)
        self.diagonal = slabs.sum(noise_gradient**2) / slabs.total
        radius = np.sqrt(sum(c**2 for c in slabs.cycles))
        self.local: np.ndarray | float = 1.0
        if by_place:
            blur = np.exp(-0.5 * (2 * np.pi * radius * _NEIGHBOURHOOD * longest) ** 2)
            squares, weights = (slabs.filtered(a, blur) for a in (noise_gradient**2, 1.0 * slabs.free))
            # Far from any free coefficient, both are rounding error.
            self.local = np.sqrt((squares / np.maximum(weights, 1e-6) / self.diagonal).clip(_LOCAL_FLOOR**2))
        self.laplacian = sum(4 * np.sin(np.pi * c) ** 2 for c in slabs.cycles)
        self.roughness = self.laplacian**3

        power = slabs.transform(noise_gradient / self.local) ** 2 * (np.prod(slabs.shape) / slabs.total)
        per_cycle = min(2 * _RINGS, longest)
        bands = np.rint(radius * per_cycle).astype(int).ravel()
        mine = [np.bincount(bands, weights, per_cycle + 1) for weights in (power.ravel(), None)]
        sums, counts = slabs.comm.allreduce(np.array(mine, float))
        present = np.flatnonzero(counts)
        smooth = gaussian_filter1d(np.log(sums[present] / counts[present] + 1e-6 * self.diagonal), 1.0)
        self.symbol = np.exp(np.interp(radius * per_cycle, present, smooth))
        self.midband = float(np.exp(np.interp(per_cycle / 6, present, smooth)))

    def determined(self, prior_symbol: np.ndarray) -> float:
        """How many coefficients the data decide, rather than a prior with this symbol."""
        slabs = self.slabs
        return slabs.sum(self.symbol / (self.symbol + prior_symbol)) * slabs.total / int(np.prod(slabs.shape))
