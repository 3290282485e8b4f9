"""The signal's and the noise's power by frequency, and the band and the filters that follow from them."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from fem_isp.traces.filters import band_gain
from fem_isp.traces.noise import VISIBLE_POWER

_FREQUENCIES = 128  # A spectrum is kept at this many frequencies, evenly spaced in their logarithm.
_SMOOTHING = 2.5  # The standard deviation, in frequency bins, of the Gaussian that smooths a spectrum.
_MAX_TRACES = 192  # A spectrum is the mean over at most this many traces; more would not improve it.
_TAPER = 0.25  # The fraction of a stretch of record that is tapered at each end, before its transform.
_STRETCHES = 8  # The record is cut into this many stretches, of which the quietest may stand for the noise.
# Echoes and bursts may pollute the samples before the waves arrive. So the noise's power is capped at this
# many times that of the quietest stretch, a ratio that chance alone does not exceed.
_OVER_QUIETEST = 2
_DYNAMIC_RANGE = 1e-4  # The signal's band ends where its power falls below this fraction of its peak.
_BELOW_NYQUIST = 0.8  # A band ends by this fraction of the Nyquist frequency, to leave room for its roll-off.
_MIN_BAND_ENERGY = 0.25  # A band that holds less than this fraction of the signal's energy has missed it.
_MIN_CORRELATION = 0.6  # Neighbouring traces that correlate this well hold a wave, even one of steady power.
_MIN_POWER_RATIO = 1.2  # A stretch of record that holds a signal has this many times a quiet one's power.
_SIGMAS = 8  # A stretch that holds a signal is louder than a quiet one by this many standard deviations.
_AVERAGED_NOISE = 0.1  # Summed over many sensors, broad features keep this fraction of the noise's power.
_MODEL_ERROR = 0.1  # No model of a scanner explains this fraction of the signal's power: it counts as noise.
_ROLLED_OFF = 0.1  # The sensors' band has ended where the power is this fraction of that at its upper knee.


@dataclass(frozen=True, eq=False)
class Spectra:
    """The mean power of one trace's ``signal`` and ``noise`` at ``frequencies``, for each sample."""

    frequencies: np.ndarray
    signal: np.ndarray
    noise: np.ndarray

    def before(self, band: tuple[float, float] | None) -> "Spectra":
        """The spectra as they were before this band's filter, so that whitening does not undo that filter."""
        if band is None:
            return self
        edges = np.clip(self.frequencies, *band)
        passed = band_gain(edges, band) ** 2
        signal, noise = (self._at(edges, power) / passed for power in (self.signal, self.noise))
        return Spectra(self.frequencies, signal, noise)

    def highest(self, limit: float) -> float:
        """The frequency at which the signal sinks into the noise, or ``limit`` if that comes first."""
        limit = np.clip(limit, self.frequencies[0], _BELOW_NYQUIST * self.frequencies[-1])
        within = self.frequencies <= limit
        f, signal, noise = self.frequencies[within], self.signal[within], self.noise[within]
        visible = (signal > VISIBLE_POWER * noise) & (signal > _DYNAMIC_RANGE * np.max(f * signal) / f)
        # Start from the most informative octave, so that a notch below it does not end the band.
        peak = int(np.argmax(f * signal**2 / (signal + noise) ** 2 * visible))
        return float(f[peak + np.argmin(np.append(visible[peak:], False)) - 1] if visible.any() else f[-1])

    @property
    def least_top(self) -> float:
        """The lowest frequency at which a band can end, and still hold a fair share of the signal."""
        energy = np.cumsum(self.frequencies * self.signal * (self.signal > VISIBLE_POWER * self.noise))
        return float(self.frequencies[np.searchsorted(energy, _MIN_BAND_ENERGY * energy[-1])])

    def centre(self, band: tuple[float, float]) -> float:
        """The signal's mean frequency within a band."""
        return self.mean(self.frequencies, band)

    def mean(self, values: np.ndarray, band: tuple[float, float]) -> float:
        """The mean of values at ``frequencies``, weighted by the signal's energy up to the band's end."""
        energy = self.frequencies * self.signal * (self.frequencies <= band[1])
        return float(np.average(values, weights=energy + 1e-300))

    def equalising(self, frequencies: np.ndarray) -> np.ndarray:
        """A gain that flattens the traces' spectrum, so that fine detail counts as much as the broad."""
        return self._at(frequencies, (self.signal + self.noise) ** -0.5)

    def denoising(self, frequencies: np.ndarray) -> np.ndarray:
        """A gain that keeps the signal as it is, and fades where the noise takes over."""
        return self._at(frequencies, self.signal / (self.signal + _AVERAGED_NOISE * self.noise))

    def whitening(self, frequencies: np.ndarray) -> np.ndarray:
        """A gain that flattens what no model will explain, so that least squares weighs it rightly.

        It stops rising where the sensors' band rolls off. The model's gain is flat there, so those
        frequencies would dominate the fit and the prior's weight, although they hold almost no signal.
        """
        knee = np.argmax(self.frequencies**3 * self.signal * (self.signal > self.noise))
        beyond = np.where(self.frequencies > self.frequencies[knee], _ROLLED_OFF * self.signal[knee], 0)
        floor = _MODEL_ERROR * (np.maximum(self.signal, beyond) + _DYNAMIC_RANGE * self.signal.max())
        return self._at(frequencies, (self.noise + floor) ** -0.5)

    def _at(self, frequencies: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return np.interp(frequencies, self.frequencies, gain)


class Spectrometer:
    """Measures the ``Spectra`` of evenly sampled traces."""

    def __init__(self, traces: np.ndarray, t: np.ndarray) -> None:
        self._traces, self._t = traces[:: 1 + len(traces) // _MAX_TRACES], t
        self._frequencies = np.geomspace(1 / np.ptp(t), 0.5 / (t[1] - t[0]), _FREQUENCIES)
        stretches = np.array_split(self._traces, _STRETCHES, axis=1)
        self._smoothest = min(stretches, key=lambda stretch: np.diff(stretch).std(axis=1).mean())
        self._most_noise = _OVER_QUIETEST * np.min([*map(self._power, stretches)], axis=0)

    def spectra(self, first: float = -np.inf, last: float = np.inf) -> Spectra:
        """For waves that arrive from the time ``first`` to ``last``."""
        traces, t, fewest = self._traces, self._t, self._t.size // _STRETCHES
        quiet, loud = traces[:, t < first], traces[:, (t >= first) & (t <= last)]
        both = self._power(traces if loud.shape[1] < fewest else loud)
        noise = self._power(self._smoothest if quiet.shape[1] < fewest else quiet)
        noise = np.minimum(noise, self._most_noise)
        return Spectra(self._frequencies, np.maximum(both - noise, 1e-3 * both), noise + 1e-9 * both.max())

    def _power(self, traces: np.ndarray) -> np.ndarray:
        # Differences flatten a drift, whose power would otherwise leak into the whole band.
        changes = np.diff(traces)
        size = changes.shape[1]
        position = (np.arange(size) + 0.5) / size
        taper = np.sin(np.pi / 2 * np.minimum(np.minimum(position, 1 - position) / _TAPER, 1)) ** 2
        centred = changes - changes.mean(axis=1, keepdims=True)
        power = np.mean(np.abs(scipy.fft.rfft(centred * taper)) ** 2, axis=0)[1:] / np.sum(taper**2)
        power /= 4 * np.sin(np.pi * scipy.fft.rfftfreq(size)[1:]) ** 2
        # Averaging, through the running sum, keeps a narrow line that sampling would miss.
        edges = np.sqrt(self._frequencies[:-1] * self._frequencies[1:]) * size * (self._t[1] - self._t[0])
        edges = np.clip([0, *(edges - 0.5), power.size], 0, power.size)
        lower = np.minimum(edges[:-1], power.size - 1e-3)
        upper = np.maximum(edges[1:], lower + 1e-3)
        beyond = np.append(np.cumsum(power[::-1])[::-1], 0)
        above_lower, above_upper = (np.interp(e, np.arange(beyond.size), beyond) for e in (lower, upper))
        means = np.maximum((above_lower - above_upper) / (upper - lower), 1e-300)
        return np.exp(gaussian_filter1d(np.log(means), _SMOOTHING, mode="nearest"))


def holds_signal(traces: np.ndarray, sensors: np.ndarray) -> bool:
    """Whether neighbours correlate, or some stretch of the record is clearly the loudest in some octave."""
    centred = traces - traces.mean(axis=1, keepdims=True)
    nearest = KDTree(sensors).query(sensors, [2])[1].ravel()
    if np.vdot(centred, centred[nearest]) > _MIN_CORRELATION * np.vdot(centred, centred):
        return True
    size = max(traces.shape[1] // (2 * _STRETCHES), 8)
    # The first stretch may hold what is left of the laser's spike.
    stretches = traces[:, size : traces.shape[1] // size * size].reshape(len(traces), -1, size)
    spectra = scipy.fft.rfft((stretches - stretches.mean(axis=2, keepdims=True)) * np.hanning(size))
    power = np.mean(np.abs(spectra) ** 2, axis=0)
    for octave in np.split(power, 2 ** np.arange(1, int(np.log2(size))), axis=1):
        quiet, loud = np.quantile(octave.mean(axis=1), [0.25, 1])
        spread = np.sqrt(2 / (len(traces) * octave.shape[1]))
        if loud > quiet * max(_MIN_POWER_RATIO, np.exp(_SIGMAS * spread)):
            return True
    return False
