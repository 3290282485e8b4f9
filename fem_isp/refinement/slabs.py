"""How the ranks share the fit's unknowns: the lattice in slabs, with its differences and its transform."""

import itertools

import numpy as np
import scipy.fft
from mpi4py import MPI

from fem_isp.runtime.communicators import private
from fem_isp.runtime.parallel import any_size


class Slabs:
    """A lattice cut across its first axis. Arrays here are this rank's part, and methods are collective.

    Args:
        free: Which coefficients of the whole lattice are unknown.
        others: How many further unknowns follow those. They are shared out evenly.

    Attributes:
        size: The free coefficients on this rank. Its part of the unknowns starts with them.
        total: Those on all ranks.
        cycles: For each axis, the wavenumbers of ``transform``, in cycles per spacing.
    """

    def __init__(self, free: np.ndarray, comm: MPI.Comm, others: int = 0) -> None:
        self.comm, self._private, self.shape = comm, private(comm), free.shape
        self._rows = _split(self.shape[0], comm.size)
        self._columns = _split(self.shape[1] if free.ndim > 1 else 1, comm.size)
        self.rows = rows = self._rows[comm.rank]
        self.free = free[rows]
        self._sizes = [int(np.count_nonzero(free[each])) for each in self._rows]
        self._others = _split(others, comm.size)
        self.size, self.total = self._sizes[comm.rank], sum(self._sizes)
        # With more ranks than rows, some have none, and are nobody's neighbour.
        self._before, self._after = (
            next((k for k, each in enumerate(self._rows) if each.start <= row < each.stop), MPI.PROC_NULL)
            for row in ((rows.start - 1, rows.stop) if len(self.free) else (-1, -1))
        )
        cycles = [np.arange(n) / (2 * n) for n in (self.shape if free.ndim > 1 else (*self.shape, 1))]
        cycles[1] = cycles[1][self._columns[comm.rank]]
        self.cycles = np.meshgrid(*cycles, indexing="ij", sparse=True)

    def part(self, unknowns: np.ndarray) -> np.ndarray:
        """This rank's part of the whole vector. Not collective."""
        first, others = sum(self._sizes[: self.comm.rank]), self._others[self.comm.rank]
        return np.append(unknowns[first : first + self.size], unknowns[self.total :][others])

    def whole(self, part: np.ndarray) -> np.ndarray:
        unknowns = np.empty(self.total + self._others[-1].stop)
        self.comm.Allgatherv(part[: self.size], (unknowns[: self.total], self._sizes))
        counts = [each.stop - each.start for each in self._others]
        self.comm.Allgatherv(part[self.size :], (unknowns[self.total :], counts))
        return unknowns

    def expand(self, part: np.ndarray) -> np.ndarray:
        """The slab's coefficients, from this rank's part of the unknowns. Not collective."""
        coefficients = np.zeros(self.free.shape)
        coefficients[self.free] = part[: self.size]
        return coefficients

    def sum(self, values: np.ndarray) -> float:
        return self.comm.allreduce(float(np.sum(values)))

    def shifted(self, values: np.ndarray, axis: int, by: int) -> np.ndarray:
        """As ``np.roll`` by 1 or −1, but zeros come in at the lattice's end."""
        shifted = np.roll(values, by, axis)
        edge = (*[slice(None)] * axis, slice(None, 1) if by > 0 else slice(-1, None))
        incoming = np.zeros(shifted[edge].shape)
        if axis == 0:
            source, target = (self._before, self._after)[::by]
            self._private.Sendrecv(shifted[edge].copy(), target, recvbuf=incoming, source=source)
        shifted[edge] = incoming
        return shifted

    def laplacian(self, values: np.ndarray) -> np.ndarray:
        neighbours = (self.shifted(values, axis, by) for axis in range(values.ndim) for by in (1, -1))
        return sum(neighbours, -2.0 * values.ndim * values)

    def roughness(self, values: np.ndarray) -> np.ndarray:
        """The gradient of ½ Σ |∇Δp|²."""
        return -self.laplacian(self.laplacian(self.laplacian(values)))

    def transform(self, values: np.ndarray) -> np.ndarray:
        """The orthonormal cosine transform. It is cut across the second axis."""
        values = values if values.ndim > 1 else values[:, None]
        values = scipy.fft.dctn(values, axes=range(1, values.ndim), norm="ortho")
        columns = np.concatenate(self._exchanged([values[:, each] for each in self._columns]))
        return scipy.fft.dct(columns, axis=0, norm="ortho")

    def filtered(self, values: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """With each term of the transform multiplied by its ``gain``."""
        columns = scipy.fft.idct(gain * self.transform(values), axis=0, norm="ortho")
        rows = np.concatenate(self._exchanged([columns[each] for each in self._rows]), axis=1)
        return scipy.fft.idctn(rows, axes=range(1, rows.ndim), norm="ortho").reshape(values.shape)

    def _exchanged(self, blocks: list[np.ndarray]) -> list[np.ndarray]:
        return any_size(self.comm).alltoall(blocks) if self.comm.size > 1 else blocks


def _split(count: int, ranks: int) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(count * k // ranks for k in range(ranks + 1))]
