"""Delay-and-sum, which gives a picture at every phase of the sensors at once.

Far from a thin slab of source, each trace is the time derivative of p's integrals along straight lines. So
filtered backprojection is a Hilbert transform, a delay and a sum. Summing analytic signals gives a complex
picture B, and sensors with a phase shift of φ show p as Re(B exp(−iφ)). A volume needs another derivative.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
from mpi4py import MPI
from scipy.spatial import KDTree

from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.distance_sums import Delays, DistanceSums, load_loops
from fem_isp.geometry.image import grid_points
from fem_isp.scans.spectra import Spectrometer
from fem_isp.traces.filters import Gain, band_gain, mirrored_spectrum
from fem_isp.traces.noise import evenly_sampled
from fem_isp.traces.recording import Recording

_SAMPLES_A_PERIOD = 16  # Traces get this many samples per shortest period, so delays need no interpolation.


@dataclass(frozen=True, eq=False)
class Signals:
    """Complex ``values`` at evenly spaced ``times``, for this rank's sensors, with a zero at each end."""

    times: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Sinogram:
    """The working sensors' traces, finite and at evenly spaced times. Collective: the ranks share them.

    Attributes:
        live: Which of the recording's sensors they are.
        shares: The length or area of the array that each stands for.
        delays: Their travel times, if those are not the distance over one speed.
    """

    live: np.ndarray
    sensors: np.ndarray
    normals: np.ndarray
    shares: np.ndarray
    t: np.ndarray
    traces: np.ndarray
    comm: MPI.Comm
    delays: Delays | None = None

    @classmethod
    def of(cls, recording: Recording, boundary: Boundary, comm: MPI.Comm) -> "Sinogram":
        """From the end of the mute on, with straight lines across the gaps."""
        live, t, traces = evenly_sampled(recording, since=0.0)
        sensors, normals = recording.sensors[live], boundary.normals[live]
        load_loops(comm)
        return cls(live, sensors, normals, boundary.shares[live], t, traces, comm)

    def of_sensors(self, chosen: np.ndarray) -> "Sinogram":
        parts = {name: getattr(self, name)[chosen] for name in ("sensors", "normals", "shares", "traces")}
        return replace(self, **parts, delays=self.delays and self.delays.of(chosen))

    @cached_property
    def mine(self) -> np.ndarray:
        """This rank's sensors."""
        return np.arange(self.comm.rank, len(self.sensors), self.comm.size)

    @cached_property
    def spectrometer(self) -> Spectrometer:
        return Spectrometer(self.traces, self.t)

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return mirrored_spectrum(self.traces[self.mine], self.t)

    def analytic(self, gain: Gain, band: tuple[float, float]) -> Signals:
        """The traces' analytic signals, filtered by ``gain`` within ``band``, and shifted by −90°."""
        frequencies, spectrum = self._spectrum
        size = scipy.fft.next_fast_len(int(_SAMPLES_A_PERIOD * band[1] / frequencies[1]) + 16)
        kept = frequencies[:size]
        weights = -1j * gain(kept) * band_gain(kept, band) * np.where(kept > 0, size, size / 2) / self.t.size
        values = np.zeros((len(spectrum), size // 2 + 2), dtype=complex)
        # A few rows at a time are transformed twice as fast as one, and need no copy of them all.
        for rows in (slice(first, first + 8) for first in range(0, len(values), 8)):
            values[rows, 1:-1] = scipy.fft.ifft(spectrum[rows, :size] * weights, size)[:, : size // 2]
        return Signals(self.t[0] + np.arange(-1, size // 2 + 1) / (size * frequencies[1]), values)

    def summed(self, signals: Signals, axes: Sequence[np.ndarray], speed: float) -> np.ndarray:
        """The picture B, in which each sensor has the weight of its length or area, as each point sees it."""
        mine, delays = self.mine, self.delays and self.delays.of(self.mine)
        sums = DistanceSums(grid_points(tuple(axes)), self.sensors[mine], speed * signals.times, delays)
        picture = sums.backproject(signals.values, self.normals[mine] * self.shares[mine, None])
        self.comm.Allreduce(MPI.IN_PLACE, picture)
        return picture.reshape([axis.size for axis in axes])

    def distance(self, region: np.ndarray) -> float:
        """The mean distance from the middle of a box to the sensors."""
        return float(np.linalg.norm(self.sensors - region.mean(axis=1), axis=1).mean())

    def directions(self, region: np.ndarray) -> np.ndarray:
        """Unit vectors from the middle of a box to the sensors."""
        offsets = self.sensors - region.mean(axis=1)
        return offsets / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-300)

    def opposed_share(self, region: np.ndarray) -> float:
        """The share of the sensors that face another across the middle of a box."""
        tree = KDTree(directions := self.directions(region))
        # Within the array, no direction is further from a sensor than a square's middle from its corners.
        # The gap is not to the nearest neighbour, since a corner may stand twice.
        gaps = np.sqrt(0.5) * tree.query(directions, [2 * directions.shape[1] - 1])[0].ravel()
        misses, nearest = tree.query(-directions)
        return float(np.average(misses < gaps[nearest], weights=self.shares))
