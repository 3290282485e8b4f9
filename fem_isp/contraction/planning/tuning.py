"""The contraction's defaults, from the data's noise and bandwidth. All is on the unit domain."""

from dataclasses import dataclass

import numpy as np

from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.terms.weights import Weights, WeightShape
from fem_isp.traces.noise import bandwidth, rms
from fem_isp.traces.smoothing import DEGREE, leverage, smoothed

#: The paper's λ and η.
STRENGTH, ETA = 2.1, 0.5
#: Every wave has reached the boundary by this time, and the weight has fallen by 10⁴ and more.
DURATION = 2.5
#: λ is raised by this factor, at most this often. Accuracy falls as it rises, so the steps are small.
GROWTH, RETRIES = 1.6, 4
#: Round an open array the grid reaches this far beyond the sensors. There p is held to zero firmly, and
#: waves are held to leave only loosely, since that condition is rough.
MARGIN, SUPPORT_WEIGHT, OUTGOING_WEIGHT = 0.4, 1e4, 1.0
#: Where the sensors see poorly, whole steps overshoot and wander. Half steps have the same fixed point.
RELAXATION = 0.5
#: Half steps contract half as fast, so λ starts one step up.
OPEN_STRENGTH = round(GROWTH * STRENGTH, 1)
#: It then takes about this many times as many iterations.
OPEN_ITERATIONS = 3
#: With more unknowns than this, λ is raised where the iteration is merely slow too, and fewer times: each
#: try takes a minute, and a user can ask for a larger λ.
COSTLY, COSTLY_RETRIES = 400_000, 2
#: The fewest and the most cells to choose, by dimension. The most take a few minutes on two cores.
CELLS = {1: (48, 320), 2: (16, 64), 3: (6, 12)}
# The tensor solver allows this many on a box in 3D. Its capped solves need the sensors this many cells apart,
# or closer: waves that slip between them settle too slowly.
_CELLS_ON_A_BOX, _BETWEEN_SENSORS_ON_A_BOX = 24, 2 / 3
#: Between sensors that are more cells apart than this, nothing holds the solution.
CELLS_BETWEEN_SENSORS = 2.0
# A default mesh keeps them within this many: the finest waves already slip between them, and slow CG down.
_DEFAULT_BETWEEN_SENSORS = 1.0
# The mesh follows the data up to the frequency beyond which this share of their energy remains. With 2
# cells to that wavelength, fine vessels were twice as wrong.
_NEGLECTED, CELLS_PER_WAVELENGTH = 1e-2, 2.5
# A finer mesh would fit the noise. So splines are tried, each this much finer than the last, until one leaves
# only noise. So does one this much finer than the mesh, if it has at most this many pieces a sample.
_LADDER, _REFERENCE, _MOST_KNOTS = 1.25, 1.5, 0.6
# Two variances of noise agree within this share: three standard errors, √(2/n), for 20,000 samples.
_SAME_VARIANCE = 0.03
# Noise is judged as if this many samples fell on a patch of the boundary this wide and long.
_SAMPLES, _PATCH = 40, 1 / 8

# The rest were tuned against sweeps of the weights, whose optimum is flat. ν is the noise level.
VELOCITY_WEIGHT = 1e4
# w_f is this over ν², within these bounds; w_g is a share of w_f, within these.
_DATA_WEIGHT, _DATA_BOUNDS, _DERIVATIVE_SHARES = 30.0, (10.0, 1e4), (0.1, 1.0)
# ε is ν² times the first number for weak noise, and the second for strong. Between them it stays on a
# plateau, where less weight on the data smooths enough, and with less bias.
_EPSILON_SLOPES, EPSILON_PLATEAU, _EPSILON_BOUNDS = (0.03, 0.006), 1e-4, (1e-5, 1e-3)
# A coarse mesh filters the noise. Where f has use for a finer one, ε must do that instead: it grows
# with this power of the excess, up to this factor, beyond which it would damp the signal too.
_FINENESS_POWER, _MOST_FOR_FINENESS = 4, 10.0
#: The excess at which it has grown that far.
FULL_FINENESS = _MOST_FOR_FINENESS ** (1 / _FINENESS_POWER)


@dataclass(frozen=True)
class NoiseLevel:
    """What the weights need to know of the noise.

    Attributes:
        pressure: The noise in f over the signal, both weighted as in the functional.
        balance: The variance of f's noise over that of g's.
    """

    pressure: float
    balance: float


def fading(t: np.ndarray) -> np.ndarray:
    """The paper's weight in time, by which traces are compared whatever weight a run uses."""
    return np.exp(-STRENGTH * ETA * t**2)


def noise_level(
    traces: np.ndarray, std: np.ndarray, t: np.ndarray, area: float, dimension: int, leading: int
) -> NoiseLevel:
    """From what was recorded of (f, g) and its noise's size, on a boundary of this area.

    ``leading`` is the part that holds the signal.
    """
    weight = fading(t)
    noises = [rms(part * weight) for part in std]
    # More samples average more of the noise away.
    samples = np.isfinite(traces[0]).sum() / (area * np.ptp(t)) * _PATCH**dimension
    level = noises[leading] / max(rms(traces[leading] * weight), 1e-300) * np.sqrt(_SAMPLES / samples)
    if len(traces) == 1:
        # A g that is computed repeats f's noise, and so adds little.
        return NoiseLevel(float(level), 0.0)
    return NoiseLevel(float(level), (noises[0] / noises[1]) ** 2 if noises[1] > 0 and not leading else 1.0)


def cells_needed(pressure: np.ndarray, t: np.ndarray, slowness: float, dimension: int) -> int:
    """To resolve the data, and never fewer than a default takes."""
    wavelengths = 2 * slowness * bandwidth(pressure, t, _NEGLECTED)
    return max(int(np.ceil(CELLS_PER_WAVELENGTH * wavelengths - 1e-6)), CELLS[dimension][0])


def default_cells(needed: int, sensor_spacing: float, dimension: int) -> int:
    held = 2 * _DEFAULT_BETWEEN_SENSORS / sensor_spacing if sensor_spacing else np.inf
    return int(np.clip(min(needed, held + 1e-6), *CELLS[dimension]))


def cells_on_a_box(needed: int, sensor_spacing: float) -> int:
    return int(min(needed, 2 * _BETWEEN_SENSORS_ON_A_BOX / sensor_spacing + 1e-6, _CELLS_ON_A_BOX))


def knots(cells: float, t: np.ndarray, slowness: float) -> int:
    """The pieces of a spline through the traces that is as fine as this mesh."""
    return max(1, round(cells * np.ptp(t) / (2 * slowness)))


def useful_cells(traces: np.ndarray, t: np.ndarray, slowness: float, cells: int, needed: int) -> int:
    """The fewest, from ``needed`` up to ``cells``, beyond which finer splines find only noise."""

    def left_over(cells: float) -> float:
        """Scaled so that, for white noise, it is the same on any mesh."""
        count, weight = knots(cells, t, slowness), fading(t)
        return rms((traces - smoothed(traces, t, count)) * weight) / np.sqrt(
            (1 - leverage(t, count)) @ weight**2
        )

    finest = min(_REFERENCE * cells, _MOST_KNOTS * (t.size - DEGREE) * 2 * slowness / np.ptp(t))
    useful = needed
    if useful >= min(cells, finest / _REFERENCE):
        return cells
    noise = left_over(finest)
    while useful < min(cells, finest / _REFERENCE):
        if left_over(useful) ** 2 <= (1 + _SAME_VARIANCE) * noise**2:
            return useful
        useful = round(_LADDER * useful)
    return cells


def choose_weights(
    settings: Contraction, noise: NoiseLevel, shape: WeightShape, slowness: float, fineness: float
) -> Weights:
    """The user's numbers where given; otherwise less weight on noisier data, and more regularisation.

    They move in coarse steps, so that a change of units or of the noise's draw leaves them alone.
    ``fineness`` is the number of cells that f makes use of, over that which the data need.
    """
    variance = max(noise.pressure, 1e-3) ** 2
    pressure = settings.pressure_weight or _rounded(np.clip(_DATA_WEIGHT / variance, *_DATA_BOUNDS))
    share = np.clip(noise.balance, *_DERIVATIVE_SHARES)
    weak, strong = (slope * variance for slope in _EPSILON_SLOPES)
    for_fineness = np.clip(fineness**_FINENESS_POWER, 1, _MOST_FOR_FINENESS)
    epsilon = np.clip(max(min(weak, EPSILON_PLATEAU), strong) * for_fineness, *_EPSILON_BOUNDS)
    # W² fades in time and the regulariser's weight does not. Keep their balance for the time that a
    # wave takes from the centre to the boundary.
    epsilon *= np.exp(np.clip(2 * (STRENGTH * ETA - shape.strength * shape.eta * slowness**2), -25, 0))
    velocity = settings.initial_velocity_weight
    return Weights(
        **shape._asdict(),
        epsilon=settings.epsilon or _rounded(epsilon),
        pressure=pressure,
        normal_derivative=settings.derivative_weight or _rounded(pressure * share),
        initial_velocity=VELOCITY_WEIGHT if velocity is None else velocity,
    )


def _rounded(value: float) -> float:
    """To the nearest of 1, 3, 10, 30, ..."""
    exponent, half = divmod(round(2 * float(np.log10(value))), 2)
    return float(f"{3 if half else 1}e{exponent}")
