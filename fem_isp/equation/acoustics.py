"""What Westervelt's term and the loss do to a wave."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from fem_isp.equation.wave import WaveEquation, coefficient_at, medium_at
from fem_isp.geometry.box import longest_side, points_over

#: The equation ceases to be a wave's as 1 − 2βu nears zero. Below this value, sound is over three times as
#: fast as at rest. A result that comes so low is not trusted, and the contraction's iterates are held to it.
LEAST_INERTIA = 0.1
# A grid holds a front that rises over this many of its spacings. It makes a true shock rise over about two.
_FRONT_SPACINGS = 4.0


def nepers(wave: WaveEquation, box: np.ndarray, wavelengths: Any, comm: MPI.Comm) -> Any:
    """How much waves fade from the centre of a box to its side, in its mean medium. Collective."""
    points = points_over(box)
    c, b = coefficient_at(wave, points, comm).mean(), medium_at(wave, "loss", points, comm).mean()
    # At the angular frequency ω the wavenumber is ω √(c / (1 + b (iω)^α)), and without the loss it is ω √c.
    lossless = 2 * np.pi / wavelengths
    wavenumbers = lossless / np.sqrt(1 + b * (1j * lossless / np.sqrt(c)) ** wave.loss_order)
    return -wavenumbers.imag * longest_side(box) / 2


def least_inertia(wave: WaveEquation, points: np.ndarray, u: Any, comm: MPI.Comm) -> float:
    """The least 1 − 2βu. The last axis of u runs over the points, which are the same on all ranks."""
    return float(np.nanmin(1 - 2 * medium_at(wave, "westervelt", points, comm) * u, initial=1.0))


def degeneracy(least: float, margin: int = 1) -> str | None:
    """In words, if this least value of 1 − 2βu is near zero."""
    words = f"1 − 2βu falls to {max(least, 0):.2g}, and Westervelt's equation breaks down as that nears zero"
    return words if least < margin * LEAST_INERTIA else None


def shock(
    wave: WaveEquation, box: np.ndarray, f: Any, t: Any, spacing: float, comm: MPI.Comm, noise: Any = 0.0
) -> str | None:
    """In words, if the traces f show a front that β has steepened beyond what a grid of this spacing holds.

    A plane wave that arrives at time t with the slope u_t has steepened by the factor 1 + β u_t t. A front
    counts once that is 2, which is half-way to a shock. β is the strongest of its sign in the box.
    Collective.
    """
    if wave.westervelt is None:
        return None
    beta, c = medium_at(wave, "westervelt", x := points_over(box), comm), coefficient_at(wave, x, comm)
    rises = np.diff(f)
    # Noise alone makes a rise of 6 standard deviations once in 100,000 pairs of samples.
    slopes = (np.abs(rises) - 6 * np.broadcast_to(noise, f.shape)[:, 1:]) / np.diff(t)
    has_steepened = np.where(rises > 0, beta.max(), -beta.min()).clip(0) * slopes * t[1:] > 1
    # Samples that are further apart than the grid's nodes hide how sharp a front is.
    shortest = _FRONT_SPACINGS * np.maximum(spacing * np.sqrt(c.mean()), np.diff(t) / 2)
    # A front is held against the range of the samples around it, so that a taller pulse cannot hide it.
    around = np.nan_to_num(f), 1 + int(4 * np.median(shortest / np.diff(t)))
    heights = (maximum_filter1d(*around) - minimum_filter1d(*around))[:, 1:]
    times = t[1:][(has_steepened & (slopes * shortest > heights)).any(axis=0)]
    return f"by t = {times[0]:.3g} the wave has steepened into a shock, or nearly" if times.size else None
