"""The contraction's defaults, from the data's noise and bandwidth. All is on the unit domain."""

from dataclasses import dataclass

import numpy as np

from fem_isp.contraction.discretisation.problem import Weights
from fem_isp.contraction.settings import Contraction
from fem_isp.traces.noise import bandwidth, rms

#: The paper's λ and η.
STRENGTH, ETA = 2.1, 0.5
#: Every wave has reached the boundary by this time, and the weight has fallen by 10⁴ and more.
DURATION = 2.5
#: The fewest and the most cells to choose, by dimension. The most take under a minute on one core.
CELLS = {1: (48, 160), 2: (16, 24), 3: (6, 6)}
_VELOCITY_WEIGHT = 1e4


@dataclass(frozen=True)
class NoiseLevel:
    """What the weights need to know of the noise.

    Attributes:
        pressure: The noise in f over the signal, both weighted as in the functional.
        balance: The variance of f's noise over that of g's.
    """

    pressure: float
    balance: float

    def resembles(self, other: "NoiseLevel") -> bool:
        """Whether one set of weights serves both. Their optimum is flat."""
        low, high = sorted((max(self.pressure, 0.06), max(other.pressure, 0.06)))
        return high < 3 * low


def noise_level(
    traces: np.ndarray, std: np.ndarray, t: np.ndarray, area: float, dimension: int
) -> NoiseLevel:
    """From the traces (f, g) and their noise's size, on a boundary of this area."""
    weight = np.exp(-STRENGTH * ETA * t**2)
    noises = [rms(part * weight) for part in std]
    # More samples average more of the noise away. The reference is 40 on a patch 1/8 wide and long.
    samples = np.isfinite(traces[0]).sum() / (area * np.ptp(t)) / 8**dimension
    level = noises[0] / max(rms(traces[0] * weight), 1e-300) * np.sqrt(40 / samples)
    return NoiseLevel(float(level), (noises[0] / noises[1]) ** 2 if noises[1] > 0 else 1.0)


def cells_to_resolve(pressure: np.ndarray, t: np.ndarray, slowness: float, neglected: float) -> int:
    """Two cells for each wavelength, up to where the share ``neglected`` of the signal's energy remains."""
    return int(np.ceil(4 * slowness * bandwidth(pressure, t, neglected) - 1e-6))


def default_cells(pressure: np.ndarray, t: np.ndarray, slowness: float, dimension: int) -> int:
    return int(np.clip(cells_to_resolve(pressure, t, slowness, 1e-2), *CELLS[dimension]))


def choose_weights(
    settings: Contraction, noise: NoiseLevel, x0: np.ndarray, slowness: float, strength: float
) -> Weights:
    """The user's numbers where given; otherwise less weight on noisier data, and more regularisation.

    They move in coarse steps, so that a change of units or of the noise's draw leaves them alone.
    """
    variance = max(noise.pressure, 1e-3) ** 2
    pressure = settings.pressure_weight or _rounded(np.clip(30 / variance, 10, 1e4))
    eta = float(f"{ETA / slowness**2:.2g}") if settings.eta is None else settings.eta
    # Between 5% and 15% of noise, less weight on the data smooths enough, and with less bias.
    epsilon = np.clip(max(min(0.03 * variance, 1e-4), 0.006 * variance), 1e-5, 1e-3)
    # W² fades in time and the regulariser's weight does not. Keep their balance for the time that a
    # wave takes from the centre to the boundary.
    epsilon *= np.exp(np.clip(2 * (STRENGTH * ETA - strength * eta * slowness**2), -25, 0))
    return Weights(
        strength=strength,
        eta=eta,
        x0=tuple(x0.tolist()),
        epsilon=settings.epsilon or _rounded(epsilon),
        pressure=pressure,
        normal_derivative=settings.derivative_weight or _rounded(pressure * np.clip(noise.balance, 0.1, 1)),
        initial_velocity=_VELOCITY_WEIGHT,
    )


def _rounded(value: float) -> float:
    """To the nearest of 1, 3, 10, 30, ..."""
    exponent, half = divmod(round(2 * float(np.log10(value))), 2)
    return float(f"{3 if half else 1}e{exponent}")
