"""What both preconditioners share: modes in time, each of which leaves a problem in space alone.

In a basis of modes q that nearly diagonalises every T, the matrix Σ S ⊗ T is nearly block diagonal, with
blocks Σ S (qᵀ T q). No one basis suits the whole record, since W² fades in time and the regulariser's weight
does not. So overlapping windows in time each have their own modes, and their solutions are added.
The modes are tapered. A sharp cut would add much to J for a wave that crosses it, and double the CG steps.
"""

import abc

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from fem_isp.contraction.discretisation.banded import Banded
from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.runtime.parallel import on_root

#: Where each window begins to rise, has risen, begins to fall and has fallen, as shares of the record.
#: More than three windows save no CG steps.
WINDOWS = ((-2.0, -1.0, 0.4, 0.65), (0.4, 0.65, 0.8, 1.0), (0.8, 1.0, 2.0, 3.0))


class ByMode(abc.ABC):
    """The context of a Python PC. Ranks share out the modes, each of which spans all of space. Collective.

    Args:
        smooth, rough: J's matrices in time for the smoothest and for the roughest functions of space.
        entries: Where the coefficients of this rank's own vertices stand in a function of all of space.
        size: The length of such a function.

    Attributes:
        modes: The modes in time, one in each row.
        mine: The slice of them that this rank solves for.
    """

    def __init__(
        self, product: ProductSpace, smooth: np.ndarray, rough: np.ndarray, entries: np.ndarray, size: int
    ) -> None:
        self._product, comm = product, product.comm
        self.modes = on_root(comm, lambda: _windowed_modes(product.time.vertices, smooth, rough))
        self._banded = Banded(self.modes)
        bounds = share_out(len(self.modes), comm.size)
        self.mine, self._counts = slice(*bounds[comm.rank : comm.rank + 2]), np.diff(bounds)
        self._entries, self._in_space = comm.allgather(entries), np.zeros(size)

    @abc.abstractmethod
    def solve(self, number: int, right: np.ndarray) -> np.ndarray:
        """The problem in space, for one of this rank's modes."""

    def release(self) -> None:  # noqa: B027
        """Free any factors."""

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        comm, size, count = self._product.comm, self._product.space.components, self.modes.shape[1]
        by_mode = self._banded.mix(x.array_r.reshape(-1, count, size).transpose(1, 0, 2).reshape(count, -1))
        held, sent = self._counts[comm.rank], self._counts * by_mode.shape[1]
        received = [held * entries.size for entries in self._entries]
        mine = np.empty(sum(received))
        comm.Alltoallv([by_mode, sent], [mine, received])
        by_rank = zip(np.split(mine, np.cumsum(received)), self._entries, strict=False)
        parts = [(part.reshape(held, entries.size), entries) for part, entries in by_rank]
        for k in range(held):
            for part, entries in parts:
                self._in_space[entries] = part[k]
            solution = self.solve(k, self._in_space)
            for part, entries in parts:
                part[k] = solution[entries]
        comm.Alltoallv([mine, received], [by_mode, sent])
        by_time = self._banded.transpose.mix(by_mode).reshape(count, -1, size)
        y.array_w.reshape(-1, count, size)[...] = by_time.transpose(1, 0, 2)


def share_out(count: int, ranks: int) -> np.ndarray:
    """Where each rank's modes begin, and the last one's end.

    The ranks that take one more are spread evenly, so that they do not fill the first machine.
    """
    return np.arange(ranks + 1) * count // ranks


def _windowed_modes(vertices: np.ndarray, smooth: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """Tapered modes that diagonalise both matrices within each window."""
    cells = vertices.max()
    position = np.repeat(vertices, 2) / cells

    def modes(window: tuple[float, ...]) -> np.ndarray:
        inside = np.flatnonzero((position > window[0]) & (position < window[-1]))
        plain = np.zeros((inside.size, position.size))
        plain[:, inside] = scipy.linalg.eigh(*(m[np.ix_(inside, inside)] for m in (smooth, rough)))[1].T
        ramps = [np.interp(position + shift, window, [0, 1, 1, 0]) for shift in (-1e-6, 0, 1e-6)]
        before, taper, after = np.sin(np.pi / 2 * np.array(ramps))
        # The product rule, for coefficients that alternate between values and slopes.
        tapered = plain * taper
        tapered[:, 1::2] += (plain * (after - before) / (2e-6 * cells))[:, ::2]
        return tapered

    return np.concatenate([modes(window) for window in WINDOWS])
