"""Caputo's derivative in a march, as a few relaxation variables.

Each variable φ follows u with a lag: it starts as u, and a step takes it to ρφ + (1 − ρ)u. Then D^α u is
Σ a (u − φ). The weights a are fitted to that recursion itself, so their accuracy covers the time step too.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from fem_isp.runtime.errors import InputError

# Across the band, the fit's error in (iω)^α is at most this share of its imaginary part, which is the loss.
# For orders near zero, where that part vanishes, a tenth of ω^α takes its place.
_ACCURACY = 0.01


class Relaxation(NamedTuple):
    """Each variable's ρ and a."""

    decays: np.ndarray
    weights: np.ndarray

    def response(self, angles: np.ndarray) -> np.ndarray:
        """What it makes of u = exp(iωt), over u, at these values of ω dt."""
        delay = np.exp(-1j * angles)[:, None]
        return (1 - delay) / (1 - self.decays * delay) @ self.weights


def fitted_relaxation(order: float, lowest: float, highest: float, dt: float) -> Relaxation:
    """The fewest variables that are accurate between these angular frequencies, and that amplify no wave."""
    # The band is widened to round values of ω dt, so that similar marches share one fit.
    ends = 2 ** np.floor(np.log2(min(lowest, highest) * dt)), 2 ** (np.ceil(4 * np.log2(highest * dt)) / 4)
    decays, weights = _per_step(order, *ends)
    return Relaxation(decays, weights / dt**order)


@functools.cache
def _per_step(order: float, lowest: float, highest: float) -> Relaxation:
    band = np.geomspace(lowest, highest, 60)
    exact, everywhere = (1j * band) ** order, np.geomspace(band[0] / 100, 3.14, 200)
    size = np.maximum(exact.imag, np.abs(exact) / 10)
    # These are rates of relaxation times dt. Those near 2 act as differences in time, and 0 holds u(·, 0).
    choices = itertools.product(range(1, 25), ([2], [1, 2, 4], [2, 0]), np.geomspace(1, band[0] / 10, 8))
    for count, fixed, slowest in (choice for choice in choices if choice[0] >= len(choice[1])):
        spread = np.geomspace(min(fixed[0], 20 * band[-1]), slowest, count - len(fixed) + 1)
        rates = np.append(fixed, spread[1:])
        decays = (2 - rates) / (2 + rates)
        table = Relaxation(decays, np.eye(count)).response(band) / size[:, None]
        left, right = (np.concatenate([z.real, z.imag]) for z in (table, exact / size))
        weights = np.linalg.lstsq(left, right)[0]
        fit, error = Relaxation(decays, weights), np.abs(table @ weights - exact / size).max()
        if error < _ACCURACY and fit.response(everywhere).imag.min() > 0:
            return fit
    raise InputError(f"a march cannot carry a `loss` of order {order:g} over so long a record")
