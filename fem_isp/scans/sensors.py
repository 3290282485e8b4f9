"""The sensors' frequency response: the filter that takes the pressure to the recorded traces."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

_MIN_GAIN = 0.05  # Inverting the sensors' response never divides by less than this fraction of its peak.
_CENTRED = 0.01  # An impulse response is centred if it peaks within this fraction of its length of mid-way.


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensors:
    """The sensors' response, and the waves' spreading, relative to which its phase is measured.

    Attributes:
        in_3d: Whether sensors in a plane hear waves that spread in space, from a thin slab.
        is_volume: Whether the sensors and the source are in 3D themselves.
        phase: The phase shift that the sensors give every frequency, in degrees. 180 is inverted polarity.
        knee: The frequency below which their gain falls, if they shift the phase.
        impulse: A measured impulse response, and the time between its samples.
        level: The size of that response's gain which counts as 1, as a share of its peak.
    """

    in_3d: bool = False
    is_volume: bool = False
    phase: float = 0.0
    is_polarity_sure: bool = True
    knee: float = 0.0
    impulse: tuple[np.ndarray, float] | None = None
    level: float = 1.0

    @property
    def turn(self) -> float:
        """The total phase shift, in degrees, against a slab's or a volume's. Waves in 2D lag those by 45°."""
        return self.phase - (0 if self.in_3d or self.is_volume else 45.0)

    @property
    def zero_delay(self) -> int:
        """The impulse response's sample at t = 0: its middle if it is centred, as in PATATO, or its peak."""
        assert self.impulse is not None
        samples = self.impulse[0]
        peak, middle = int(np.argmax(np.abs(samples))), samples.size // 2
        return middle if abs(peak - middle) <= _CENTRED * samples.size else peak

    def gain(self, frequencies: np.ndarray) -> np.ndarray:
        """The complex gain from the pressure to the traces."""
        turn = np.exp(1j * np.radians(self.phase))
        if self.impulse is not None:
            return turn * self._measured(frequencies)
        # A causal filter with a phase shift of 90° is a derivative, and one with none is flat.
        rising = frequencies / np.maximum(np.hypot(frequencies, self.knee), 1e-300)
        return turn * rising ** abs(turn.imag) if self.knee else np.full(frequencies.shape, turn)

    def undoing(self, frequencies: np.ndarray) -> np.ndarray:
        """A gain that takes the traces back to the pressure, as far as is safe."""
        # Below the knee there is more drift than signal. Only a fit, with its prior, can restore that part.
        gain = replace(self, knee=0.0).gain(frequencies)
        return gain.conj() / np.maximum(np.abs(gain), _MIN_GAIN / self.level) ** 2

    def restoring(self, frequencies: np.ndarray) -> np.ndarray:
        """The inverse of the gain's size, as far as is safe."""
        return 1 / np.maximum(np.abs(self.gain(frequencies)), _MIN_GAIN)

    def _measured(self, frequencies: np.ndarray) -> np.ndarray:
        assert self.impulse is not None
        samples, step = self.impulse
        size = scipy.fft.next_fast_len(max(4 * samples.size, 4096))
        spectrum = scipy.fft.rfft(np.roll(np.pad(samples, (0, size - samples.size)), -self.zero_delay))
        spectrum /= self.level * np.abs(spectrum).max()
        return np.interp(frequencies, scipy.fft.rfftfreq(size, step), spectrum)
