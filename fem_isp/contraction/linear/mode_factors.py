"""The modal solver's preconditioner: one sparse factor in space for each mode in time."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fem_isp.contraction.discretisation.product import Kronecker, ProductSpace, Sparse, by_block
from fem_isp.contraction.linear.krylov import Progress
from fem_isp.contraction.linear.time_modes import WINDOWS, ByMode
from fem_isp.runtime.parallel import any_size, together


class ModeFactors(ByMode):
    """Each rank factors the spatial matrices of its own modes. Collective."""

    def __init__(
        self, product: ProductSpace, terms: Sequence[Kronecker], prefix: str, progress: Progress
    ) -> None:
        comm, space, size = product.comm, product.space, product.space.components
        owned = space.vertices[: space.vertex_map.size_local]
        vertices = np.concatenate(comm.allgather(owned))
        # Numbered by the grid alone, the factors do not depend on how the ranks share space.
        box = np.arange(np.prod(space.grid.vertex_shape)).reshape(space.grid.vertex_shape)
        order = np.fromiter(dissection(box), int)
        numbers = np.cumsum(np.isin(order, vertices))[np.argsort(order)] - 1
        entries = (numbers[owned, None] * size + np.arange(size)).ravel()
        super().__init__(product, *_smooth_and_rough(product, terms), entries, vertices.size * size)

        self._factors: list[PETSc.PC] = []
        pattern, values, weights = self._gathered(terms, numbers, vertices.size)

        def factor() -> None:
            for column in weights.T:
                self._factors.append(_factor(pattern, values @ column, size, prefix))
                progress(len(self._factors) / weights.shape[1])

        together(comm, factor)
        self._right = PETSc.Vec().createSeq(vertices.size * size, comm=PETSc.COMM_SELF)
        self._solution = self._right.duplicate()

    def solve(self, number: int, right: np.ndarray) -> np.ndarray:
        self._right.array_w[:] = right
        self._factors[number].apply(self._right, self._solution)
        return self._solution.array_r.copy()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"{len(self.modes)} modes in {len(WINDOWS)} windows in time, each with a factor of "
            f"{self._right.getSize()} unknowns in space; its options prefix ends in modes_\n"
        )

    def release(self) -> None:
        for factor in self._factors:
            factor.destroy()

    def _gathered(
        self, terms: Sequence[Kronecker], numbers: np.ndarray, count: int
    ) -> tuple[Sparse, Sparse, np.ndarray]:
        """All ranks' terms: the upper blocks' pattern, their values by term, and qᵀ T q for our modes."""
        space, comm = self._product.space, self._product.comm
        size = space.components**2
        rows, columns, values = by_block([term.space for term in terms], space)
        rows, columns = numbers[space.vertices[rows]], numbers[space.vertices[columns]]
        upper = rows <= columns
        weights = [np.sum(self.modes.T * (term.time @ self.modes.T), axis=0) for term in terms]
        mine = ((rows * count + columns)[upper], values[np.repeat(upper, size)], np.array(weights))
        keys, by_rank, weights_by_rank = zip(*any_size(comm).allgather(mine), strict=True)
        pairs, which = np.unique(np.concatenate(keys), return_inverse=True)
        pattern = scipy.sparse.csr_array((np.ones(pairs.size), np.divmod(pairs, count)), shape=(count, count))
        entries = scipy.sparse.block_diag(by_rank, "coo")
        places = which[entries.row // size] * size + entries.row % size
        shape = (pairs.size * size, entries.shape[1])
        by_term = scipy.sparse.csr_array((entries.data, (places, entries.col)), shape=shape)
        return pattern, by_term, np.concatenate(weights_by_rank)[:, self.mine]


def _smooth_and_rough(product: ProductSpace, terms: Sequence[Kronecker]) -> tuple[np.ndarray, np.ndarray]:
    """J's matrices in time, for the smoothest and for the roughest functions of space."""
    constant = np.arange(product.space.dofs.size) % product.space.components == 0
    size = product.time.dofs.size
    smooth, rough = np.zeros((2, size, size))
    for term in terms:
        if term.order > 0:
            smooth += (constant @ term.space @ constant) * term.time
        else:
            rough += term.space.trace() * term.time
    return product.comm.allreduce(smooth), product.comm.allreduce(rough)


def dissection(box: np.ndarray) -> Iterator[int]:
    """A box's entries in nested-dissection order: each half, then the plane between them."""
    if box.size == 0 or max(box.shape) <= 2:
        yield from box.flat
        return
    axis = int(np.argmax(box.shape))
    lower, plane, upper = np.split(box, box.shape[axis] // 2 + np.arange(2), axis)
    yield from dissection(lower)
    yield from dissection(upper)
    yield from plane.flat


def _factor(pattern: Sparse, values: np.ndarray, size: int, prefix: str) -> PETSc.PC:
    """PETSc's own block Cholesky: at this size its solves are about three times as fast as MUMPS's."""
    indices = (part.astype(PETSc.IntType) for part in (pattern.indptr, pattern.indices))
    count = pattern.shape[0] * size
    matrix = PETSc.Mat().createSBAIJ(count, size, csr=(*indices, values), comm=PETSc.COMM_SELF)
    factor = PETSc.PC().create(PETSc.COMM_SELF)
    factor.setOptionsPrefix(f"{prefix}modes_")
    factor.setOperators(matrix)
    factor.setType("cholesky")
    factor.setFromOptions()
    factor.setUp()
    return factor
