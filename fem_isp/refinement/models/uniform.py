"""The traces of a plane source in a uniform, linear medium, where the water between needs no mesh.

There each B-spline sends out the same ring of wave, known in closed form. So the model sums the
coefficients by their distance from each sensor, and multiplies by a table of that wave.
"""

import numpy as np
import scipy.sparse
import scipy.special
from mpi4py import MPI

from fem_isp.geometry.box import bounding_box, gap_to_box
from fem_isp.geometry.image import grid_points
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.runtime import memory
from fem_isp.runtime.parallel import any_size
from fem_isp.traces.filters import Gain, bandpass, filtered

# Rows of the table for each lattice spacing.
_OVERSAMPLING = 4


class UniformModel:
    """Collective; the ranks share the sensors. Unknowns, traces and gradients are whole on every rank."""

    def __init__(self, lattice: Lattice, sensors: np.ndarray, comm: MPI.Comm) -> None:
        self.lattice, self.size, self._comm = lattice, lattice.size, comm
        self._mine = np.array_split(np.arange(len(sensors)), comm.size)[comm.rank]
        points = grid_points(lattice.axes)[lattice.free.ravel()]
        memory.require(
            32.0 * len(points) * len(sensors), comm, "the fit", "raise `resolution` or narrow `region`"
        )

        step = lattice.spacing / _OVERSAMPLING
        box = bounding_box(points)
        nearest, (lower, upper) = gap_to_box(sensors, box), box.T
        farthest = np.linalg.norm(np.maximum(sensors - lower, upper - sensors), axis=1).max()
        self._radii = nearest + step * np.arange(int((farthest - nearest) / step) + 3)

        rows = np.empty((len(points), self._mine.size, 2), dtype=np.int32)
        weights = np.empty(rows.shape)
        for k, sensor in enumerate(sensors[self._mine]):
            index, fraction = np.divmod(
                np.maximum(np.linalg.norm(points - sensor, axis=1) - nearest, 0) / step, 1
            )
            rows[:, k, 0], weights[:, k, 1] = k * self._radii.size + index, fraction
        rows[..., 1], weights[..., 0] = rows[..., 0] + 1, 1 - weights[..., 1]
        starts = np.arange(len(points) + 1) * 2 * self._mine.size
        shape = (len(points), self._mine.size * self._radii.size)
        self._by_distance = scipy.sparse.csr_array((weights.ravel(), rows.ravel(), starts), shape=shape)

    def set_medium(
        self,
        speed: float,
        t: np.ndarray,
        band: tuple[float, float] | None,
        *,
        in_3d: bool,
        response: Gain | None = None,
    ) -> None:
        """Tabulate the wave: as it spreads in the plane, or in space from a thin slab."""
        spacing, radii = self.lattice.spacing, self._radii[:, None]
        # The sum over wavenumbers repeats the wave; this step keeps the copies out of the record.
        step = np.pi / (1.5 * (radii.max() + speed * t[-1]))
        # Two Gauss points in each step, since the integrand has a kink at k = 0.
        k = step * (
            np.arange(int(1.5 * np.pi / spacing / step))[:, None] + 0.5 + np.array([-1, 1]) / np.sqrt(12)
        )
        k, angles = k.ravel(), np.linspace(0, np.pi / 4, 5)[:, None]
        cycles = k * spacing / (2 * np.pi)
        spline = np.mean((np.sinc(cycles * np.cos(angles)) * np.sinc(cycles * np.sin(angles))) ** 4, axis=0)
        # The last factor undoes the blur of interpolating between rows of the table.
        spectrum = spacing**2 * spline * step / 2 / np.sinc(cycles / _OVERSAMPLING) ** 2
        if in_3d:
            rings = np.sinc(k * radii / np.pi) * (spectrum * k**2 / (2 * np.pi**2))
        else:
            rings = scipy.special.j0(k * radii) * (spectrum * k / (2 * np.pi))
        chunks = np.array_split(t, max(self._comm.size, t.size // 512))
        mine = np.array_split(np.arange(len(chunks)), self._comm.size)[self._comm.rank]
        parts = [rings @ np.cos(np.outer(speed * k, chunks[i])) * (chunks[i] >= 0) for i in mine]
        table = np.concatenate(
            [part for parts in any_size(self._comm).allgather(parts) for part in parts], axis=1
        )
        table = table if response is None else filtered(table, t, response)
        self._table = table if band is None else bandpass(table, t, band)

    def traces(self, unknowns: np.ndarray) -> np.ndarray:
        sums = (unknowns @ self._by_distance).reshape(self._mine.size, self._radii.size)
        return np.concatenate(any_size(self._comm).allgather(sums @ self._table))

    def gradient(self, sensitivity: np.ndarray) -> np.ndarray:
        gradient = self._by_distance @ (sensitivity[self._mine] @ self._table.T).ravel()
        self._comm.Allreduce(MPI.IN_PLACE, gradient)
        return gradient
