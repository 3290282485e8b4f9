"""A cheap picture of the misfit's Hessian in p, to weight the priors and precondition the fit.

The gradient that white noise causes has the Hessian as its covariance. So one such gradient shows how
strongly the data hold each wavenumber.
"""

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter, gaussian_filter1d

# Rings of wavenumbers over which the power is averaged: more would show the draw's own noise.
_BANDS = 48
# How firmly the data hold each place is averaged over this share of the lattice, and trusted down to this
# share of its mean.
_NEIGHBOURHOOD, _LOOSEST = 0.04, 0.1


class Curvature:
    """The Hessian as a filter by wavenumber.

    Attributes:
        diagonal: Its mean diagonal entry.
        symbol: The filter, on the wavenumbers of the lattice's FFT.
        laplacian: The symbol of −Δ on the lattice.
        roughness: That of the smooth prior.
        local: The root of the diagonal at each place, over that of its mean; 1 unless ``by_place``.
    """

    def __init__(self, noise_gradient: np.ndarray, free: np.ndarray, *, by_place: bool = False) -> None:
        self._count = int(free.sum())
        self.diagonal = float(np.mean(noise_gradient[free] ** 2))
        self.local = np.ones(free.shape)
        if by_place:
            width = _NEIGHBOURHOOD * max(free.shape)
            squares, weights = (gaussian_filter(a, width) for a in (noise_gradient**2, 1.0 * free))
            self.local = np.sqrt(squares / np.maximum(weights, 1e-300) / self.diagonal).clip(_LOOSEST)
        cycles = np.meshgrid(*map(scipy.fft.fftfreq, free.shape), indexing="ij", sparse=True)
        self.laplacian = sum(4 * np.sin(np.pi * c) ** 2 for c in cycles)
        self.roughness = self.laplacian**3
        power = np.abs(scipy.fft.fftn(noise_gradient / self.local)) ** 2 / self._count
        radius = np.sqrt(sum(c**2 for c in cycles)) * min(2 * _BANDS, max(free.shape))
        bands = np.rint(radius).astype(int).ravel()
        by_band = np.bincount(bands, power.ravel()) / np.maximum(np.bincount(bands), 1)
        smooth = gaussian_filter1d(np.log(by_band + 1e-6 * self.diagonal), 1.0)
        self.symbol = np.exp(np.interp(radius, np.arange(smooth.size), smooth))

    def determined(self, prior_symbol: np.ndarray) -> float:
        """How many coefficients the data decide, rather than a prior with this symbol."""
        return float(np.mean(self.symbol / (self.symbol + prior_symbol)) * self._count)
