"""The unknown: p as cubic B-splines on a uniform lattice."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy.ndimage import laplace
from scipy.sparse.linalg import LinearOperator, cg

from fem_isp.geometry.image import grid_points
from fem_isp.geometry.spline import Spline, basis
from fem_isp.marching.line import Sparse
from fem_isp.refinement.slabs import Slabs
from fem_isp.runtime.parallel import any_size


class Lattice:
    """B-splines ``spacing`` apart that cover a box. Only those centred where ``allowed`` holds are free.

    B-splines are non-negative, so non-negative coefficients give a non-negative source.
    """

    def __init__(
        self,
        box: np.ndarray,
        spacing: float,
        allowed: Callable[[np.ndarray], np.ndarray],
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        self.spacing, self._comm = spacing, comm
        halves = np.ceil(np.ptp(box, axis=1) / (2 * spacing) - 1e-6).astype(int)
        # The outermost rows are never free, so that p falls smoothly to zero within the knots.
        steps = [np.arange(-n - 4, n + 5) for n in halves]
        self.axes = tuple(middle + spacing * each for middle, each in zip(box.mean(1), steps, strict=True))
        self.knots = tuple(axis[0] + spacing * np.arange(-2, axis.size + 2) for axis in self.axes)
        self.shape = tuple(axis.size for axis in self.axes)
        self.free = np.zeros(self.shape, dtype=bool)
        core = (slice(3, -3),) * len(box)
        self.free[core] = self.at_centres(allowed)[core]
        self.size = int(self.free.sum())

    def at_centres(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A function of points, at every B-spline's centre. Collective: the ranks share the work."""
        mine = np.array_split(self.axes[0], self._comm.size)[self._comm.rank]
        parts = [function(grid_points((mine, *self.axes[1:])))] if mine.size else []
        by_rank = any_size(self._comm).allgather(parts)
        return np.concatenate([part for each in by_rank for part in each]).reshape(self.shape)

    def expand(self, unknowns: np.ndarray) -> np.ndarray:
        """All the coefficients, from a vector that starts with the free ones."""
        coefficients = np.zeros(self.shape)
        coefficients[self.free] = unknowns[: self.size]
        return coefficients

    def spline(self, unknowns: np.ndarray) -> Spline:
        return Spline(self.knots, self.expand(unknowns))

    def evaluation(self, axes: tuple[np.ndarray, ...]) -> list[Sparse]:
        """For each axis, the matrix from coefficients to values at these positions."""
        return [basis(knots, axis) for knots, axis in zip(self.knots, axes, strict=True)]

    def approximate(self, source: Spline) -> np.ndarray:
        """Free coefficients that reproduce a smooth source to fourth order."""
        values = source.on_axes(self.axes)
        return (values - laplace(values) / 6)[self.free]

    def continued(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Free coefficients that keep the ``known`` ones, and fade from them as smoothly as can be."""
        whole = Slabs(self.free, MPI.COMM_SELF)

        def stiffness(unknowns: np.ndarray) -> np.ndarray:
            return whole.roughness(self.expand(unknowns))[self.free] * ~known

        operator = LinearOperator((self.size, self.size), lambda v: stiffness(v * ~known), dtype=float)
        return values * known + cg(operator, -stiffness(values * known), rtol=1e-10, maxiter=5000)[0]
