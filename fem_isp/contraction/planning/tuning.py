"""The contraction's defaults, from the data's noise and bandwidth. All is on the unit domain."""

import functools
from typing import NamedTuple

import numpy as np

from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.terms.weights import Weights, WeightShape
from fem_isp.traces.noise import bandwidth, rms
from fem_isp.traces.smoothing import DEGREE, leverage, smoothed
from fem_isp.traces.walls import SILENT_RATIO

STRENGTH = 2.1  #: The paper's λ, the strength of the Carleman weight.
ETA = 0.5  #: The paper's η, the rate at which the Carleman weight decays in time.
#: The length of record used, in units of the time from the centre to a side. By then every wave has
#: reached the boundary, and the Carleman weight has fallen by 10⁴ and more.
DURATION = 2.5
#: Where a part of a wall is not heard, waves reach the sensors by its echo, as if from the domain's mirror
#: image. The weight and the record are then those of a domain this many times as wide.
MIRRORED = 2.0
LAMBDA_GROWTH = 1.6  #: The factor that raises λ if the iteration fails. It is small, as λ costs accuracy.
RETRIES = 4  #: The most times that λ is raised.
COSTLY_UNKNOWNS = 400_000  #: Beyond this many unknowns a run takes minutes, so slow convergence raises λ too.
COSTLY_RETRIES = 2  #: The most times that λ is raised in a run of minutes. A user can ask for a larger λ.
MARGIN = 0.4  #: Around an open array, the grid extends this fraction of the half-width beyond the sensors.
SUPPORT_WEIGHT = 1e4  #: For an open array, the weight in J of p = 0 outside the source's region.
OUTGOING_WEIGHT = 1.0  #: For an open array, the weight in J of the outgoing condition, which is only rough.
#: An open array's iteration goes this fraction of the way to J's minimiser. Whole steps overshoot and wander
#: where the sensors see poorly, and shorter ones have the same fixed point.
RELAXATION = 0.5
#: The first λ for an open array. It starts one raise higher, since half steps contract half as fast.
OPEN_STRENGTH = round(LAMBDA_GROWTH * STRENGTH, 1)
OPEN_ITERATIONS = 3  #: An open array is expected to take this many times the iterations of a closed one.
#: A contraction that only starts the fit has this many cells for each unit of F's frequency ω, which makes
#: four cells to a period in time.
START_CELLS = 1.25
START_STRENGTH = 0.55  #: A start's first λ is at most this many times ω: λ must grow with ω to outweigh F.
START_BOUNDS = (8.6, 1e-6)  #: A start's largest λ and smallest ε. Beyond them, solves take many more steps.
#: By dimension, the (fewest, most) cells across a default mesh. The most take a few minutes on two cores.
CELLS = {1: (48, 320), 2: (16, 64), 3: (6, 12)}
_CELLS_ON_A_BOX = 24  # The most cells across a default mesh in 3D, where the tensor solver can be used.
# The tensor solver's default mesh keeps the sensors at most this many cells apart. Waves that slip between
# sensors converge too slowly for its fixed number of steps.
_SENSOR_GAP_ON_A_BOX = 2 / 3
CELLS_BETWEEN_SENSORS = 2.0  #: Between sensors more than this many cells apart, no data constrain u.
_DEFAULT_SENSOR_GAP = 1.0  # A default mesh keeps sensors at most this many cells apart; wider gaps slow CG.
CELLS_PER_WAVELENGTH = 2.5  #: Cells per shortest wavelength in the data. With 2, fine vessels' error doubles.
_SPLINE_GROWTH = 1.25  # In seeking the coarsest spline that fits all the signal, each try is this much finer.
_NOISE_SPLINE = 1.5  # The noise is measured as the residual of a spline this many times finer than the mesh.
_MOST_KNOTS = 0.6  # The spline that measures the noise has at most this many pieces per sample.
# A spline leaves only noise if its residual's variance exceeds the noise's by under this fraction. That is
# three standard errors, 3 √(2/n), for n = 20,000 samples.
_VARIANCE_TOLERANCE = 0.03
_PATCH_SIDE = 1 / 8  # The side, in space and time, of the patch of boundary on which samples are counted.
_PATCH_SAMPLES = 40  # The noise level ν is scaled by √(this / samples on a patch), as more samples average.

# These weights were tuned by sweeps, whose optimum is flat. ν is the noise level, ``NoiseLevel.pressure``.
VELOCITY_WEIGHT = 1e4  #: The weight w_q in J of the initial velocity, u_t = q.
_DATA_WEIGHT = 30.0  # The weight w_f in J of the pressure data is this / ν².
_DATA_BOUNDS = (10.0, 1e4)  # Bounds on the weight w_f of the pressure data.
_DERIVATIVE_SHARES = (0.1, 1.0)  # Bounds on w_g / w_f, the normal derivative's weight over the pressure's.
_EPSILON_SLOPES = (0.03, 0.006)  # The regulariser's weight ε over ν², for (weak, strong) noise.
EPSILON_PLATEAU = 1e-4  #: ε for moderate noise, where lowering the data's weight smooths with less bias.
_EPSILON_BOUNDS = (1e-5, 1e-3)  # Bounds on the regulariser's weight ε.
# A coarse mesh filters noise, and on a finer one ε must do so instead. ε grows with this power of the
# fineness: the cells that resolve signal in f, over the cells that the data's bandwidth needs.
_FINENESS_POWER = 4
_MAX_EPSILON_BOOST = 10.0  # A fine mesh raises ε by at most this factor; more would damp the signal too.
# A loss raises ε by the factor by which it fades the mesh's shortest wave, up to this. On fine meshes, a
# third of it lets 2% noise double the error, and three times it triples the error of traces without noise.
_MAX_LOSS_BOOST = 30.0
FULL_FINENESS = _MAX_EPSILON_BOOST ** (1 / _FINENESS_POWER)  #: The fineness at which ε stops growing.


class NoiseLevel(NamedTuple):
    """What the weights need to know of the noise.

    Attributes:
        pressure: The noise in f over the signal, both weighted as in the functional.
        balance: The variance of f's noise over that of g's.
        nepers: How much the loss fades the mesh's shortest wave, and so amplifies its noise when undone.
    """

    pressure: float
    balance: float
    nepers: float = 0.0


def fading(t: np.ndarray) -> np.ndarray:
    """The paper's weight in time, by which traces are compared whatever weight a run uses."""
    return np.exp(-STRENGTH * ETA * t**2)


def leading_part(traces: np.ndarray) -> int:
    """Which part holds the signal: 0 for f, or 1 for g if f is silent, as on a soft wall."""
    return int(len(traces) == 2 and rms(traces[0]) < SILENT_RATIO * rms(traces[1]))


def noise_level(
    traces: np.ndarray, std: np.ndarray, t: np.ndarray, area: float, dimension: int, stretch: float
) -> NoiseLevel:
    """The noise level of the recorded (f, g), given their noise's ``std``, on a boundary of this area.

    The weight in time fades ``stretch`` times as slowly as the paper's.
    """
    weight, leading = fading(t / stretch), leading_part(traces)
    noises = [rms(part * weight) for part in std]
    # Count the samples on a patch of the boundary, since more of them average more of the noise away.
    samples = np.isfinite(traces[leading]).sum() / (area * np.ptp(t)) * _PATCH_SIDE**dimension
    level = noises[leading] / max(rms(traces[leading] * weight), 1e-300) * np.sqrt(_PATCH_SAMPLES / samples)
    if len(traces) == 1:
        # A g that is computed repeats f's noise, and so adds little.
        return NoiseLevel(float(level), 0.0)
    return NoiseLevel(float(level), (noises[0] / noises[1]) ** 2 if noises[1] > 0 and not leading else 1.0)


def cells_needed(pressure: np.ndarray, t: np.ndarray, slowness: float, dimension: int) -> int:
    """The cells across that resolve the data's bandwidth, but no fewer than a default mesh has."""
    wavelengths = 2 * slowness * bandwidth(pressure, t)
    return max(int(np.ceil(CELLS_PER_WAVELENGTH * wavelengths - 1e-6)), CELLS[dimension][0])


def default_cells(needed: int, sensor_spacing: float, dimension: int) -> int:
    held = 2 * _DEFAULT_SENSOR_GAP / sensor_spacing if sensor_spacing else np.inf
    return int(np.clip(min(needed, held + 1e-6), *CELLS[dimension]))


def cells_on_a_box(needed: int, sensor_spacing: float) -> int:
    return int(min(needed, 2 * _SENSOR_GAP_ON_A_BOX / sensor_spacing + 1e-6, _CELLS_ON_A_BOX))


def knots(cells: float, t: np.ndarray, slowness: float) -> int:
    """The pieces of a spline through the traces that is as fine as this mesh."""
    return max(1, round(cells * np.ptp(t) / (2 * slowness)))


def useful_cells(traces: np.ndarray, t: np.ndarray, slowness: float, cells: int, needed: int) -> int:
    """The fewest cells, from ``needed`` up to ``cells``, beyond which finer splines fit only noise."""

    @functools.cache
    def left_over(cells: float) -> float:
        """The residual of a spline as fine as this mesh, scaled so that white noise always gives the same."""
        count, weight = knots(cells, t, slowness), fading(t)
        residual = rms((traces - smoothed(traces, t, count)) * weight)
        return residual / np.sqrt((1 - leverage(t, count)) @ weight**2)

    finest = min(_NOISE_SPLINE * cells, _MOST_KNOTS * (t.size - DEGREE) * 2 * slowness / np.ptp(t))
    useful = needed
    while useful < min(cells, finest / _NOISE_SPLINE):
        if left_over(useful) ** 2 <= (1 + _VARIANCE_TOLERANCE) * left_over(finest) ** 2:
            return useful
        useful = round(_SPLINE_GROWTH * useful)
    return cells


def choose_weights(
    settings: Contraction, noise: NoiseLevel, shape: WeightShape, to_sensors: float, fineness: float
) -> Weights:
    """The user's numbers where given; otherwise less weight on noisier data, and more regularisation.

    They move in coarse steps, so that a change of units or of the noise's draw leaves them alone.
    ``fineness`` is the cells that resolve signal in f, over the cells that the data's bandwidth needs.
    """
    variance = max(noise.pressure, 1e-3) ** 2
    pressure = settings.pressure_weight or _rounded(np.clip(_DATA_WEIGHT / variance, *_DATA_BOUNDS))
    share = np.clip(noise.balance, *_DERIVATIVE_SHARES)
    weak, strong = (slope * variance for slope in _EPSILON_SLOPES)
    for_fineness = np.clip(fineness**_FINENESS_POWER, 1, _MAX_EPSILON_BOOST)
    for_loss = np.exp(min(noise.nepers, np.log(_MAX_LOSS_BOOST)))
    epsilon = max(max(min(weak, EPSILON_PLATEAU), strong) * for_fineness, _EPSILON_BOUNDS[0])
    epsilon = min(epsilon * for_loss, _EPSILON_BOUNDS[1])
    # W² fades in time and the regulariser's weight does not. Keep their balance at the time ``to_sensors``.
    epsilon *= np.exp(np.clip(2 * (STRENGTH * ETA - shape.strength * shape.eta * to_sensors**2), -25, 0))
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
