"""What Westervelt's term and the loss do to a wave."""

import numpy as np
from mpi4py import MPI

from fem_isp.equation.wave import WaveEquation, coefficient_at, loss_at, westervelt_at
from fem_isp.geometry.box import longest_side, points_over

#: The equation ceases to be a wave's as 1 − 2βu nears zero. Below this value, sound is over three times as
#: fast as at rest. A result that comes so low is not trusted, and the contraction's iterates are held to it.
LEAST_INERTIA = 0.1
# A grid holds a front that rises over this many of its spacings. It makes a true shock rise over about two.
_FRONT_SPACINGS = 4.0


def nepers(wave: WaveEquation, box: np.ndarray, wavelengths: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """How much waves fade from the centre of a box to its side, in its mean medium. Collective.

    A wave of angular frequency ω has the wavenumber ω √(c / (1 + b (iω)^α)). Its wavelength is 2π / (ω √c).
    """
    c, b = (np.mean(field_at(wave, points_over(box), comm)) for field_at in (coefficient_at, loss_at))
    lossless = 2 * np.pi / wavelengths
    wavenumbers = lossless / np.sqrt(1 + b * (1j * lossless / np.sqrt(c)) ** wave.loss_order)
    return -wavenumbers.imag * longest_side(box) / 2


def degeneracy(
    wave: WaveEquation, points: np.ndarray, u: np.ndarray, comm: MPI.Comm, margin: float = 1.0
) -> str | None:
    """In words, if 1 − 2βu nears zero on any rank. The last axis of u runs over the points. Collective."""
    if wave.westervelt is None:
        return None
    least = comm.allreduce(np.nanmin(1 - 2 * westervelt_at(wave, points, comm) * u, initial=1.0), op=MPI.MIN)
    words = f"1 − 2βu falls to {least:.2g}, and Westervelt's equation breaks down as that nears zero"
    return words if least < margin * LEAST_INERTIA else None


def shock(
    wave: WaveEquation,
    box: np.ndarray,
    pressure: np.ndarray,
    t: np.ndarray,
    spacing: float,
    comm: MPI.Comm,
    noise: np.ndarray | float = 0.0,
) -> str | None:
    """In words, if traces show a front that β has steepened beyond what a grid of this spacing holds.

    A plane wave that arrives at time t with the slope u_t has steepened by the factor 1 + β u_t t. A front
    counts once that is 2, which is half-way to a shock. β is the strongest in the box. Collective.
    """
    if wave.westervelt is None:
        return None
    beta, c = (field_at(wave, points_over(box), comm) for field_at in (westervelt_at, coefficient_at))
    strongest = beta[np.abs(beta).argmax()]
    # Noise alone makes a difference of 6 standard deviations once in 100,000 pairs of samples.
    rises = np.sign(strongest) * np.diff(pressure) - 6 * np.broadcast_to(noise, pressure.shape)[:, 1:]
    slopes, heights = np.nan_to_num(rises) / np.diff(t), np.ptp(np.nan_to_num(pressure), axis=1)[:, None]
    # Samples that are further apart than the grid's nodes hide how sharp a front is.
    shortest = _FRONT_SPACINGS * np.maximum(spacing * np.sqrt(c.mean()), np.diff(t) / 2)
    is_shock = (abs(strongest) * slopes * t[1:] > 1) & (slopes * shortest > heights)
    if not is_shock.any():
        return None
    return f"by t = {t[1:][is_shock.any(axis=0)][0]:.3g} the wave has steepened into a shock, or nearly"
