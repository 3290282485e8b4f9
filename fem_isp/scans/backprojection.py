"""Delay-and-sum, which gives a picture at every phase of the sensors at once.

Far from a thin slab of source, each trace is the time derivative of p's integrals along straight lines. So
filtered backprojection is a Hilbert transform, a delay and a sum. Summing analytic signals gives a complex
picture B, and sensors that turn the phase by φ show p as Re(B exp(−iφ)).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from mpi4py import MPI

from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import longest_side
from fem_isp.traces.filters import Gain, band_gain, mirrored_spectrum
from fem_isp.traces.noise import bridged
from fem_isp.traces.recording import Recording

# With this many samples to the shortest period, the nearest one serves for any delay.
_SAMPLES_A_PERIOD = 16


@dataclass(frozen=True, eq=False)
class Sinogram:
    """The working sensors' traces, finite and at evenly spaced times. Its methods are collective.

    Attributes:
        live: Which of the recording's sensors they are.
        shares: The length of the array that each stands for.
    """

    live: np.ndarray
    sensors: np.ndarray
    normals: np.ndarray
    shares: np.ndarray
    t: np.ndarray
    traces: np.ndarray
    comm: MPI.Comm

    @classmethod
    def of(cls, recording: Recording, boundary: Boundary, comm: MPI.Comm) -> "Sinogram":
        """From the end of the mute on, with straight lines across the gaps."""
        present = np.isfinite(recording.pressure) & (recording.t >= 0)
        live, (first, last) = present.any(axis=1), np.flatnonzero(present.any(axis=0))[[0, -1]]
        t = np.linspace(recording.t[first], recording.t[last], last + 1 - first)
        traces = bridged(recording.pressure[live], recording.t, t)
        return cls(
            live, recording.sensors[live], boundary.normals[live], boundary.shares[live], t, traces, comm
        )

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return mirrored_spectrum(self.traces, self.t)

    def analytic(self, gain: Gain, band: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        """Finely spaced times, and the filtered traces' analytic signals at them."""
        frequencies, spectrum = self._spectrum
        size = scipy.fft.next_fast_len(int(_SAMPLES_A_PERIOD * band[1] / frequencies[1]) + 16)
        kept = frequencies[:size]
        weights = gain(kept) * band_gain(kept, band) * np.where(kept > 0, size, size / 2) / self.t.size
        signals = scipy.fft.ifft((spectrum[:, :size] * weights).astype(np.complex64), size)
        return self.t[0] + np.arange(size // 2) / (size * frequencies[1]), signals[:, : size // 2]

    def summed(
        self, times: np.ndarray, signals: np.ndarray, axes: Sequence[np.ndarray], speeds: Sequence[float]
    ) -> np.ndarray:
        """The pictures (speeds, x, y) that delaying and summing these signals gives.

        A sensor counts by the angle that it subtends, times its distance.
        """
        # The ranks share the rows, so that the sums do not depend on how many there are.
        x, y = np.array_split(axes[0], self.comm.size)[self.comm.rank], axes[1]
        pictures = np.zeros((len(speeds), x.size, y.size), dtype=signals.dtype)
        step = times[1] - times[0]
        rates, first = (1 / (np.asarray(speeds) * step)).astype(np.float32), np.float32(1.5 - times[0] / step)
        padded = np.pad(signals, ((0, 0), (1, 1)))
        for sensor, facing, signal in zip(
            self.sensors, self.normals * self.shares[:, None], padded, strict=True
        ):
            across, along = (x - sensor[0]).astype(np.float32), (y - sensor[1]).astype(np.float32)
            distance = np.sqrt(np.add.outer(across**2, along**2) + np.float32(1e-30))
            weight = np.abs(np.add.outer(across * float(facing[0]), along * float(facing[1]))) / distance
            for picture, rate in zip(pictures, rates, strict=True):
                picture += weight * signal.take((distance * rate + first).astype(np.intp), mode="clip")
        return np.concatenate(self.comm.allgather(pictures), axis=1)

    def pictures(
        self, gain: Gain, band: tuple[float, float], axes: Sequence[np.ndarray], speeds: Sequence[float]
    ) -> np.ndarray:
        """B at each speed, from the traces filtered by ``gain`` within ``band``."""
        return -1j * self.summed(*self.analytic(gain, band), axes, speeds).astype(complex)

    def distances(self, region: np.ndarray) -> tuple[float, float]:
        """The shortest and the longest way from a box to a sensor."""
        lower, upper = region.T
        nearest = np.linalg.norm(self.sensors - np.clip(self.sensors, lower, upper), axis=1).min()
        farthest = np.linalg.norm(np.maximum(self.sensors - lower, upper - self.sensors), axis=1).max()
        return float(nearest), float(farthest)

    def view(self, region: np.ndarray) -> float:
        """The angle that the sensors span, seen from the middle of a box."""
        angles = np.sort(np.arctan2(*(self.sensors - region.mean(axis=1)).T))
        gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
        return float(2 * np.pi - gaps.max() + np.median(gaps))


def axes_of(region: np.ndarray, spacing: float, most: int) -> list[np.ndarray]:
    """A grid on a box, about ``spacing`` fine, with at most ``most`` points along an axis."""
    spacing = max(spacing, longest_side(region) / most)
    return [np.linspace(a, b, max(round((b - a) / spacing), 8)) for a, b in region]
