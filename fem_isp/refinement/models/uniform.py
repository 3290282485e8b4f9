"""The traces of a source in a uniform, linear medium, where the water between needs no mesh.

There each B-spline sends out the same wave, known in closed form. So the model sums the coefficients by
their distance from each sensor, and multiplies by a table of that wave. A medium that is nearly uniform only
delays that wave, which a detour added to each distance stands for.
"""

import functools

import numpy as np
import scipy.special
from mpi4py import MPI

from fem_isp.geometry.box import bounding_box
from fem_isp.geometry.distance_sums import Delays, DistanceSums, distance_range, load_loops
from fem_isp.geometry.image import grid_points
from fem_isp.geometry.sensors import sphere_sensors
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.runtime import memory
from fem_isp.runtime.parallel import any_size
from fem_isp.traces.filters import Gain, bandpass, filtered

_OVERSAMPLING = 4  # The wave is tabulated at this many distances per lattice spacing.
_HIGHEST_FREQUENCY = 0.75  # Cycles per lattice spacing beyond which a B-spline's spectrum is under 1%.
_PULSE_REACH = 40  # A B-spline's pulse in 3D is tabulated this many lattice spacings to either side.
_PULSE_STEP = 1 / 64  # The step, in lattice spacings, at which a B-spline's pulse in 3D is tabulated.
_BYTES_AN_ENTRY = 64  # The memory for each entry of the wave's table, with the copies that filters make.


class UniformModel:
    """Collective; the ranks share the sensors. Unknowns, traces and gradients are whole on every rank."""

    def __init__(
        self, lattice: Lattice, sensors: np.ndarray, comm: MPI.Comm, delays: Delays | None = None
    ) -> None:
        self.lattice, self.size, self._comm = lattice, lattice.size, comm
        self._mine = np.array_split(np.arange(len(sensors)), comm.size)[comm.rank]
        points, step = grid_points(lattice.axes)[lattice.free.ravel()], lattice.spacing / _OVERSAMPLING
        nearest, farthest = distance_range(sensors, bounding_box(points))
        if delays:
            nearest, farthest = max(nearest + delays.detours.min(), 0), farthest + delays.detours.max()
        self._radii = nearest + step * np.arange(int((farthest - nearest) / step) + 3)
        load_loops(comm)
        self._sums = DistanceSums(points, sensors[self._mine], self._radii, delays and delays.of(self._mine))

    def set_medium(
        self,
        speed: float,
        t: np.ndarray,
        band: tuple[float, float] | None,
        *,
        in_3d: bool,
        response: Gain | None = None,
    ) -> None:
        """Tabulate the wave. With ``in_3d``, a plane source is a thin slab whose waves spread in space."""
        comm, spacing, dimension = self._comm, self.lattice.spacing, len(self.lattice.shape)
        needed = _BYTES_AN_ENTRY * self._radii.size * t.size * comm.size
        memory.require(needed, comm, "the fit", "raise `resolution` or narrow `region`")
        radii, travelled = np.array_split(self._radii, comm.size)[comm.rank] / spacing, speed * t / spacing
        if in_3d or dimension == 3:
            table = _wave_in_space(radii, travelled, dimension) * spacing ** (dimension - 3)
        else:
            table = _wave_in_plane(radii, travelled, self._radii[-1] / spacing)
        table *= t >= 0
        table = table if response is None else filtered(table, t, response)
        table = table if band is None else bandpass(table, t, band)
        self._table = np.concatenate(any_size(comm).allgather(table))

    def traces(self, unknowns: np.ndarray) -> np.ndarray:
        return np.concatenate(any_size(self._comm).allgather(self._sums.spread(unknowns) @ self._table))

    def gradient(self, sensitivity: np.ndarray) -> np.ndarray:
        gradient = self._sums.collect(sensitivity[self._mine] @ self._table.T)
        self._comm.Allreduce(MPI.IN_PLACE, gradient)
        return gradient


def _spectrum(reach: float, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers, and a B-spline's spectrum as weights for a sum over them. Lengths are in spacings."""
    # A discrete sum over k makes the wave periodic. This step keeps the copies beyond ``reach``.
    step = np.pi / (1.5 * reach)
    # Two Gauss points in each step, since the integrand has a kink at k = 0.
    middles = np.arange(int(2 * np.pi * _HIGHEST_FREQUENCY / step)) + 0.5
    k = step * (middles[:, None] + np.array([-1, 1]) / np.sqrt(12)).ravel()
    angles = np.linspace(0, np.pi / 4, 5)
    in_plane = np.column_stack([np.cos(angles), np.sin(angles)])
    directions = in_plane if dimension == 2 else sphere_sensors(64)[0]
    cycles = k / (2 * np.pi)
    spline = np.mean(np.prod(np.sinc(directions[..., None] * cycles), axis=1) ** 4, axis=0)
    # The last factor undoes the blur of interpolating between rows of the table.
    return k, spline * step / 2 / np.sinc(cycles / _OVERSAMPLING) ** 2


def _wave_in_plane(radii: np.ndarray, travelled: np.ndarray, farthest: float) -> np.ndarray:
    k, spectrum = _spectrum(farthest + travelled[-1], 2)
    rings = scipy.special.j0(np.outer(radii, k)) * (spectrum * k / (2 * np.pi))
    chunks = np.array_split(travelled, 1 + travelled.size // 512)
    return np.hstack([rings @ np.cos(np.outer(k, chunk)) for chunk in chunks])


@functools.cache
def _pulse(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets, and at each the odd pulse G that a B-spline sends into space."""
    k, spectrum = _spectrum(_PULSE_REACH, dimension)
    offsets = np.arange(-_PULSE_REACH, _PULSE_REACH + _PULSE_STEP, _PULSE_STEP)
    return offsets, np.sin(np.outer(offsets, k)) @ (spectrum * k / (4 * np.pi**2))


def _wave_in_space(radii: np.ndarray, travelled: np.ndarray, dimension: int) -> np.ndarray:
    """(G(r − ct) + G(r + ct)) / r."""
    r = np.maximum(radii, _PULSE_STEP)[:, None]
    return sum(np.interp(r + sign * travelled, *_pulse(dimension), 0, 0) for sign in (-1, 1)) / r
