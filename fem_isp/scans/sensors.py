"""What the sensors make of the pressure."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

# A response is not inverted where it is below this share of its peak.
_WEAKEST = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensors:
    """Their response, and the spreading of the waves against which its phase is counted.

    Attributes:
        in_3d: Whether the waves spread in space from a thin slab, rather than in the plane.
        phase: The turn that the sensors give to every frequency, in degrees. 180 is inverted polarity.
        knee: The frequency below which their gain falls, if they turn the phase.
        impulse: A measured impulse response, with no delay at its peak, and the time between its samples.
    """

    in_3d: bool
    phase: float = 0.0
    knee: float = 0.0
    impulse: tuple[np.ndarray, float] | None = None

    def gain(self, frequencies: np.ndarray) -> np.ndarray:
        """From the pressure to the traces."""
        turn = np.exp(1j * np.radians(self.phase))
        if self.impulse is not None:
            return turn * self._measured(frequencies)
        # A causal filter that turns by a quarter is a derivative, and one that does not turn is flat.
        rising = frequencies / np.maximum(np.hypot(frequencies, self.knee), 1e-300)
        return turn * rising ** abs(turn.imag) if self.knee else np.full(frequencies.shape, turn)

    def undoing(self, frequencies: np.ndarray) -> np.ndarray:
        """A gain that takes the traces back to the pressure of a thin slab, as far as is safe."""
        # Below the knee there is more drift than signal. Only a fit, with its prior, can restore that part.
        gain = replace(self, knee=0.0).gain(frequencies)
        inverse = gain.conj() / np.maximum(np.abs(gain), _WEAKEST * np.abs(gain).max()) ** 2
        return inverse if self.in_3d else inverse * np.sqrt(1j * frequencies)

    def restoring(self, frequencies: np.ndarray) -> np.ndarray:
        """The inverse of the gain's size, as far as is safe."""
        return 1 / np.maximum(np.abs(self.gain(frequencies)), _WEAKEST)

    def _measured(self, frequencies: np.ndarray) -> np.ndarray:
        assert self.impulse is not None
        samples, step = self.impulse
        size = scipy.fft.next_fast_len(max(4 * samples.size, 4096))
        centred = np.roll(np.pad(samples, (0, size - samples.size)), -np.argmax(np.abs(samples)))
        spectrum = scipy.fft.rfft(centred)
        return np.interp(frequencies, scipy.fft.rfftfreq(size, step), spectrum / np.abs(spectrum).max())
