"""What Westervelt's term and the loss do to a wave."""

from typing import Any

import numpy as np
from mpi4py import MPI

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


def degeneracy(wave: WaveEquation, points: np.ndarray, u: Any, comm: MPI.Comm, margin: int = 1) -> str | None:
    """In words, if 1 − 2βu nears zero on any rank. The last axis of u runs over the points. Collective."""
    beta = 0.0 if wave.westervelt is None else medium_at(wave, "westervelt", points, comm)
    least = comm.allreduce(np.nanmin(1 - 2 * beta * u, initial=1.0), op=MPI.MIN)
    words = f"1 − 2βu falls to {least:.2g}, and Westervelt's equation breaks down as that nears zero"
    return words if least < margin * LEAST_INERTIA else None


def shock(
    wave: WaveEquation, box: np.ndarray, f: Any, t: Any, spacing: float, comm: MPI.Comm, noise: Any = 0.0
) -> str | None:
    """In words, if the traces f show a front that β has steepened beyond what a grid of this spacing holds.

    A plane wave that arrives at time t with the slope u_t has steepened by the factor 1 + β u_t t. A front
    counts once that is 2, which is half-way to a shock. β is the strongest in the box. Collective.
    """
    if wave.westervelt is None:
        return None
    beta, c = medium_at(wave, "westervelt", x := points_over(box), comm), coefficient_at(wave, x, comm)
    strongest, heights = beta[np.abs(beta).argmax()], np.ptp(np.nan_to_num(f), axis=1)[:, None]
    # Noise alone makes a rise of 6 standard deviations once in 100,000 pairs of samples.
    slopes = (np.sign(strongest) * np.diff(f) - 6 * np.broadcast_to(noise, f.shape)[:, 1:]) / np.diff(t)
    # Samples that are further apart than the grid's nodes hide how sharp a front is.
    shortest = _FRONT_SPACINGS * np.maximum(spacing * np.sqrt(c.mean()), np.diff(t) / 2)
    times = t[1:][((abs(strongest) * slopes * t[1:] > 1) & (slopes * shortest > heights)).any(axis=0)]
    return f"by t = {times[0]:.3g} the wave has steepened into a shock, or nearly" if times.size else None
