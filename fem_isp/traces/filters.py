"""Linear filters along time. The data and the model pass through the same ones."""

from collections.abc import Callable

import numpy as np
import scipy.fft

#: A filter's gain, which may be complex, at frequencies of zero and above.
type Gain = Callable[[np.ndarray], np.ndarray]

_BUTTERWORTH_ORDER = 4  # The band filter's order: steep enough to separate bands, without ringing for long.


def band_gain(frequencies: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """The gain of a Butterworth filter run forwards and backwards: one half at each edge."""
    low, high = band
    with np.errstate(divide="ignore", over="ignore"):
        gain = 1 / (1 + (frequencies / high) ** (2 * _BUTTERWORTH_ORDER))
        return gain / (1 + (low / frequencies) ** (2 * _BUTTERWORTH_ORDER)) if low > 0 else gain


def bandpass(traces: np.ndarray, t: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """The filter of ``condition``. For evenly spaced times it is its own adjoint."""
    # Filtering the change from the first sample keeps a stuck channel exactly constant, for screen to find.
    level = traces[..., :1]
    return filtered(traces - level, t, lambda f: band_gain(f, band)) + (band[0] == 0) * level


def filtered(traces: np.ndarray, t: np.ndarray, gain: Gain) -> np.ndarray:
    """Finite traces, filtered along their last axis."""
    even = even_times(t)
    frequencies, spectrum = mirrored_spectrum(traces if even is t else _resampled(traces, t, even), even)
    result = scipy.fft.irfft(gain(frequencies) * spectrum)[..., : even.size]
    return np.ascontiguousarray(result) if even is t else _resampled(result, even, t)


def mirrored_spectrum(traces: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and the spectrum of evenly sampled traces, followed by their mirror image.

    Unlike zeros, the mirror image makes no jump at either end to ring through a filter.
    """
    frequencies = scipy.fft.rfftfreq(2 * t.size, np.ptp(t) / (t.size - 1))
    return frequencies, scipy.fft.rfft(np.concatenate([traces, traces[..., ::-1]], axis=-1))


def even_times(t: np.ndarray) -> np.ndarray:
    """``t`` itself if it is even up to rounding, or else a finer even grid over the same span."""
    steps = np.diff(t)
    if np.abs(t - np.linspace(t[0], t[-1], t.size)).max() <= 0.05 * steps.mean():
        return t
    return np.linspace(t[0], t[-1], min(round(4 * steps.sum() / np.median(steps)), 16 * t.size) + 1)


def _resampled(traces: np.ndarray, t: np.ndarray, new_t: np.ndarray) -> np.ndarray:
    left = np.clip(np.searchsorted(t, new_t) - 1, 0, t.size - 2)
    share = (new_t - t[left]) / (t[left + 1] - t[left])
    return traces[..., left] * (1 - share) + traces[..., left + 1] * share
