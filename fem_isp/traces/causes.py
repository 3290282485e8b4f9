"""Why a model misses the data. Each suspected fault is undone in the traces, which are then fitted again.

The residual alone would mislead: a fit hides part of a wrong speed in p, and the rest looks like a delay.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.interpolate import CubicSpline

from fem_isp.traces.filters import bandpass
from fem_isp.traces.noise import bandwidth, bridged, rms

# A misfit is far above the noise at this many times it, once it is beyond a default mesh's own error.
# It always is if next to nothing is explained.
_FAR_ABOVE, _MODEL_ERROR, _NOTHING = 2.5, 0.05, 0.9
# A search starts with a shift of this many radians, at the signal's typical frequency.
_FIRST_SHIFT = 0.12
# It takes at most this many more fits, each at most this many times as far out, until it is this precise.
_MOST_FITS, _GROWTH, _PRECISION = 5, 3.0, 0.04
# That must rest on a second fit within this share.
_NEAR = 0.3
# A cause must remove this share of the misfit's square beyond the noise, and this share of all of it.
_OF_EXCESS, _OF_ALL = 0.5, 0.2
# Smaller faults than these are within a mesh's own error: in radians, and as a share of g.
_LEAST_SHIFT, _LEAST_SCALING = 0.03, 0.1
# A fault that moves the traces by more than this share of the record leaves too little to judge by.
_MOST_SHIFT = 0.4
# Interpolation damps the fastest noise, which would pass for a better fit. So only this many times the
# signal's band is shifted, or down to periods of this many samples.
_SHIFTED_BAND, _SHIFTED_PERIOD = 1.5, 5


@dataclass(frozen=True)
class Trial:
    """A fit that can be repeated on other traces.

    Attributes:
        traces: f, and g if the fit uses it, as (1 or 2, sensors, times).
        misfit: The size of what a fit to such traces leaves. Collective.
        noise: What noise alone would leave.
        has_derivative: Whether g was recorded, rather than found from f.
    """

    traces: np.ndarray
    t: np.ndarray
    misfit: Callable[[np.ndarray], float]
    noise: float
    has_derivative: bool


@dataclass(frozen=True, kw_only=True)
class Doubt:
    """A stage's sign that its model misses the data.

    Attributes:
        misfit: Relative to the signal, where the stage can tell.
        is_large: Whether it is far above the noise, and so calls for a warning even if no cause is found.
        is_rough: Whether even a fit that bends the equation misses the traces.
        trial: Sets up the fit for a search, if that is worth its cost. Collective.
    """

    misfit: float | None
    is_large: bool
    is_rough: bool = False
    is_measured: bool = False
    trial: Callable[[], Trial] | None = None


def is_far_above(misfit: float, noise: float) -> bool:
    """Both are relative to the signal."""
    return misfit > min(max(_MODEL_ERROR, _FAR_ABOVE * noise), _NOTHING)


@dataclass(frozen=True)
class Cause:
    """A fault, and the share of the misfit's square beyond the noise that it ``explains``.

    ``size`` is the true speed over the model's, less 1; the time by which the traces are late; or the factor
    that mends g, less 1.
    """

    kind: Literal["speed", "delay", "derivative", "reversed"]
    size: float
    explains: float


def likely_causes(trial: Trial, backwards: np.ndarray) -> list[Cause]:
    """The likeliest first. ``backwards`` reverses the order in which the channels were given. Collective."""
    traces, t = trial.traces, trial.t
    top = _SHIFTED_BAND * bandwidth(traces[0], t, 1e-3)
    filled = np.array([bridged(part, t, t) for part in traces])
    signal = bandpass(filled[0], t, (0, top))
    slope = np.gradient(signal, t, axis=1)
    if not slope.any():
        return []
    radian, arrival = rms(signal) / rms(slope), np.average(t, weights=np.sum(slope**2, axis=0))
    smooth = bandpass(filled, t, (0, max(top, 1 / (_SHIFTED_PERIOD * np.median(np.diff(t))))))
    waves = CubicSpline(t, smooth, axis=2)

    def read_at(times: np.ndarray) -> np.ndarray:
        # A wave that starts from rest is even in time.
        moved = waves(np.clip(np.abs(times), t[0], t[-1]))
        if not trial.has_derivative:
            # An outgoing wave's g follows the slope of f.
            moved[1:] *= np.ptp(times) / np.ptp(t)
        return traces - smooth + moved

    def square(mended: np.ndarray) -> float:
        return min(1e100, np.nan_to_num(trial.misfit(mended), nan=np.inf)) ** 2

    before = square(traces)
    excess = max(before - trial.noise**2, _OF_ALL / _OF_EXCESS * before, 1e-300)

    def search(
        mend: Callable[[float], np.ndarray], step: float, least: float, most: float
    ) -> tuple[float, float]:
        size, after = _minimum(lambda size: square(mend(size)), before, step, _OF_EXCESS * excess)
        return float(size), float((before - after) / excess if least < abs(size) < most else 0)

    shifts = np.array([_FIRST_SHIFT * radian, _LEAST_SHIFT * radian, _MOST_SHIFT * t[-1]])
    stretch, explains = search(lambda s: read_at(t * np.exp(-s)), *shifts / arrival)
    causes = [
        Cause("speed", float(np.expm1(stretch)), explains),
        Cause("delay", *search(lambda delay: read_at(t + delay), *shifts)),
    ]
    if trial.has_derivative:
        scaled = search(lambda s: traces * np.array([1, 1 + s])[:, None, None], 0.5, _LEAST_SCALING, np.inf)
        causes.append(Cause("derivative", *scaled))
    # The fit's weights are set for the samples that exist.
    backward = np.where(np.isnan(traces), np.nan, filled[:, backwards])
    causes.append(Cause("reversed", 0.0, float((before - square(backward)) / excess)))
    return sorted((cause for cause in causes if cause.explains > _OF_EXCESS), key=lambda c: -c.explains)


def _minimum(
    function: Callable[[float], float], at_zero: float, step: float, wanted: float
) -> tuple[float, float]:
    """Where a function is least, and its value, by parabolas. It stops if it will not fall by ``wanted``."""
    values = {0.0: at_zero, -step: function(-step), step: function(step)}
    for _ in range(_MOST_FITS):
        sizes = sorted(values)
        best = min(sizes, key=values.__getitem__)
        middle = int(np.clip(sizes.index(best), 1, len(sizes) - 2))
        near = sizes[middle - 1 : middle + 2]
        curve = np.polynomial.Polynomial.fit(near, [values[size] for size in near], 2)
        reach = _GROWTH * max(abs(best), step)
        if curve.coef[2] > 0:
            size = float(np.clip(curve.deriv().roots()[0], -reach, reach))
            is_hopeless = abs(size) < step and at_zero - curve(size) < wanted / 2
        else:
            size, is_hopeless = float(np.sign(best) * reach), False
        gaps = sorted(abs(size - tried) for tried in sizes)
        is_known = gaps[0] <= _PRECISION * abs(size)
        if is_hopeless or (is_known and gaps[1] <= _NEAR * abs(size)):
            break
        # A parabola through distant points may only seem to end at one that was tried.
        size *= 1 - is_known * _NEAR / 2
        values[size] = function(size)
    best = min(values, key=values.__getitem__)
    return best, values[best]
