"""What traces say about their own noise and bandwidth."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

from fem_isp.traces.recording import Recording

_DIFFERENCE_ORDER = 6  # Differences in time of this order leave only the highest frequencies, mostly noise.
_BINS = 12  # Samples are sorted by magnitude into this many groups, each of which gives one noise variance.
# A standard deviation that is found from n overlapping differences may be off, by chance, by a factor of
# exp(this / √n). That is about two standard errors.
_CHANCE = 3.0
_MAX_DIFFERENCES = 200_000  # The noise is estimated from about this many differences; more would not help.
_FADE_IN = 0.15  # The fraction of the record tapered at its start, lest the cut add high frequencies.
_FADE_OUT = 0.4  # The fraction of the record tapered at its end, lest the cut add high frequencies.
VISIBLE_POWER = 0.25  #: Averaged over many sensors, a signal shows at this fraction of the noise's power.
_NEGLECTED_ENERGY = 1e-2  # By default, a signal's band leaves out this fraction of its energy.


@dataclass(frozen=True)
class Noise:
    """White noise whose variance at a sample of size f is ``additive``² + (``relative`` · f)²."""

    additive: float
    relative: float

    def std(self, traces: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The standard deviation at each sample."""
        # Smooth f² first: weights from a sample's own noisy size would bias a fit towards zero.
        squares = gaussian_filter1d(bridged(traces, t, t) ** 2, 1.5, axis=1)
        return np.sqrt(self.additive**2 + self.relative**2 * squares)


def recorded(recording: Recording) -> dict[str, np.ndarray]:
    """The pressure f, and its normal derivative g if that was recorded, under their fields' names."""
    both = {"pressure": recording.pressure, "normal_derivative": recording.normal_derivative}
    return {name: traces for name, traces in both.items() if traces is not None}


def rms(values: np.ndarray) -> float:
    """The root mean square of the samples that exist."""
    present = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(present**2))) if present.size else 0.0


def spans_of(traces: np.ndarray) -> np.ndarray:
    """Each channel's range: 0 if it is constant, and NaN if it has no sample."""
    return np.fmax.reduce(traces, axis=1) - np.fmin.reduce(traces, axis=1)


def estimate_noise(traces: np.ndarray, t: np.ndarray, *, allows_for_chance: bool = True) -> Noise:
    """Fit the model to the spread of high differences in time, grouped by the size of the signal.

    Unless it ``allows_for_chance``, it is low on few samples. Checkpoints of format 1 were weighted so.
    """
    if t.size <= _DIFFERENCE_ORDER:
        return Noise(0.0, 0.0)
    stride = 1 + min(traces.size // _MAX_DIFFERENCES, t.size // 100)
    width = _DIFFERENCE_ORDER + 1
    times = sliding_window_view(t / np.ptp(t) * t.size, width)[::stride]
    stencils = 1 / np.prod(times[:, :, None] - times[:, None, :] + np.eye(width), axis=2)
    stencils /= np.linalg.norm(stencils, axis=1, keepdims=True)
    windows = sliding_window_view(traces, width, axis=1)[:, ::stride]
    rough = np.abs(np.einsum("stk,tk->st", windows, stencils))
    size = np.abs(np.einsum("stk,tk->st", windows, np.abs(stencils) / np.abs(stencils).sum(1, keepdims=True)))
    rough, size = rough[np.isfinite(rough)], size[np.isfinite(rough)]
    if rough.size < 4 * _BINS:
        return Noise(0.0, 0.0)
    groups = np.array_split(np.argsort(size, kind="stable"), _BINS)
    # Medians pass over the sharp fronts of the signal itself.
    variances = np.array([(np.median(rough[g]) / 0.6745) ** 2 for g in groups])
    squares = np.array([np.median(size[g]) ** 2 for g in groups])
    if not variances.any():
        return Noise(0.0, 0.0)
    design, expected = np.stack([np.ones(_BINS), squares], axis=1), variances
    chance = np.exp(2 * _CHANCE / np.sqrt(len(groups[0]))) if allows_for_chance else 1.1**2
    # Weighted by their own variances, the groups that are quiet by chance would pull the fit down. So a
    # second pass weights them by the fitted ones, as far as chance accounts for the difference.
    for _ in range(1 + allows_for_chance):
        scale = expected + 0.01 * variances.mean()
        norms = np.linalg.norm(design / scale[:, None], axis=0) + 1e-300
        fit = nnls(design / scale[:, None] / norms, variances / scale)[0] / norms
        expected = np.clip(design @ fit, variances / chance, variances * chance)
    # Cap the additive noise by that of the quietest samples, which the fit hardly feels.
    return Noise(float(np.sqrt(min(fit[0], chance * variances[0]))), float(np.sqrt(fit[1])))


def bridged(traces: np.ndarray, t: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The traces at the times ``at``, with straight lines across gaps. A dead channel gives zeros."""
    rows = zip(traces, np.isfinite(traces), strict=True)
    return np.array([np.interp(at, t[k], row[k]) if k.any() else np.zeros(at.size) for row, k in rows])


def evenly_sampled(recording: Recording, since: float = -np.inf) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A mask of the channels that have samples, even times that span those, and the bridged pressure."""
    present = np.isfinite(recording.pressure) & (recording.t >= since)
    live, (first, last) = present.any(axis=1), np.flatnonzero(present.any(axis=0))[[0, -1]]
    t = np.linspace(recording.t[first], recording.t[last], last + 1 - first)
    return live, t, bridged(recording.pressure[live], recording.t, t)


def recording_noise(recording: Recording, is_wall: np.ndarray | None = None) -> tuple[Noise, ...]:
    """The noise in f, then in g if that was recorded. A wall's zeros, masked as (part, sensor), show none."""
    parts = list(recorded(recording).values())
    kept = parts if is_wall is None else [part[~each] for part, each in zip(parts, is_wall, strict=True)]
    return tuple(estimate_noise(part, recording.t) for part in kept)


def bandwidth(traces: np.ndarray, t: np.ndarray, neglected: float = _NEGLECTED_ENERGY) -> float:
    """The frequency beyond which lies only noise, or only the share ``neglected`` of the signal's energy."""
    even = np.linspace(t[0], t[-1], t.size)
    frequencies = np.fft.rfftfreq(t.size, even[1] - even[0])
    position = np.linspace(0, 1, t.size)
    fade = np.clip(np.minimum(position / _FADE_IN, (1 - position) / _FADE_OUT), 0, 1)
    tapered = bridged(traces, t, even) * np.sin(np.pi / 2 * fade) ** 2
    power = np.mean(np.abs(np.fft.rfft(tapered)) ** 2, axis=0)
    smooth = gaussian_filter1d(power, 1 + power.size / 100)
    floor = np.quantile(smooth[power.size // 2 :], 0.25)
    signal, visible = power - floor, smooth - floor > floor * max(VISIBLE_POWER, 2 / np.sqrt(len(traces)))
    peak = int(np.argmax(signal))
    end = peak + int(np.argmin(np.append(visible[peak:], False)))
    beyond = np.cumsum(np.maximum(signal[:end], 0)[::-1])[::-1]
    count = np.count_nonzero(beyond > neglected * beyond[0]) if end else 0
    return float(frequencies[np.clip(count, 1, frequencies.size - 1)])
