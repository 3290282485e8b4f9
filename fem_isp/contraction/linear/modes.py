"""The preconditioner: one sparse factor in space for each mode in time.

In a basis of modes q that nearly diagonalises every T, the matrix Σ S ⊗ T is nearly block diagonal, with
blocks Σ S (qᵀ T q). No one basis suits the whole record, since W² fades in time and the regulariser's weight
does not. So overlapping windows in time each have their own modes, and their solutions are added.
The modes are tapered. A sharp cut would add much to J for a wave that crosses it, and double the CG steps.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

from fem_isp.contraction.discretisation.product import Kronecker, ProductSpace, Sparse, by_block
from fem_isp.contraction.linear.krylov import Progress
from fem_isp.runtime.parallel import any_size, on_root, together

#: Where each window begins to rise, has risen, begins to fall and has fallen, as shares of the record.
#: More windows gained nothing.
WINDOWS = ((-2.0, -1.0, 0.4, 0.65), (0.4, 0.65, 0.8, 1.0), (0.8, 1.0, 2.0, 3.0))


class Modes:
    """The context of a Python PC. Ranks share out the modes, each of which spans all of space. Collective."""

    def __init__(
        self, product: ProductSpace, terms: Sequence[Kronecker], prefix: str, progress: Progress
    ) -> None:
        self._product, comm, space = product, product.comm, product.space
        self._modes = time_modes(product, terms)
        self._shares = np.array_split(np.arange(len(self._modes)), comm.size)
        owned = comm.allgather(space.vertices[: space.vertex_map.size_local])
        vertices = np.concatenate(owned)
        # Numbered by the grid alone, the factors do not depend on how the ranks share space.
        order = np.fromiter(
            dissection(np.arange(np.prod(space.grid.vertex_shape)).reshape(space.grid.vertex_shape)), int
        )
        numbers = np.cumsum(np.isin(order, vertices))[np.argsort(order)] - 1
        self._positions = [numbers[part] for part in owned]

        self._factors: list[PETSc.PC] = []
        pattern, values, weights = self._gathered(terms, numbers, vertices.size)

        def factor() -> None:
            for column in weights.T:
                self._factors.append(_factor(pattern, values @ column, space.components, prefix))
                progress(len(self._factors) / weights.shape[1])

        together(comm, factor)
        self._right = PETSc.Vec().createSeq(vertices.size * space.components, comm=PETSc.COMM_SELF)
        self._solution = self._right.duplicate()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        comm, size, count = self._product.comm, self._product.space.components, self._modes.shape[1]
        by_time = x.array_r.reshape(-1, count, size).transpose(1, 0, 2).reshape(count, -1)
        by_mode = self._modes @ by_time
        sent = [share.size * by_time.shape[1] for share in self._shares]
        received = [len(self._factors) * part.size * size for part in self._positions]
        mine = np.empty(sum(received))
        comm.Alltoallv([by_mode, sent], [mine, received])
        parts = [
            part.reshape(len(self._factors), positions.size, size)
            for part, positions in zip(np.split(mine, np.cumsum(received)), self._positions, strict=False)
        ]
        for k, factor in enumerate(self._factors):
            for part, positions in zip(parts, self._positions, strict=True):
                self._right.array_w.reshape(-1, size)[positions] = part[k]
            factor.apply(self._right, self._solution)
            for part, positions in zip(parts, self._positions, strict=True):
                part[k] = self._solution.array_r.reshape(-1, size)[positions]
        comm.Alltoallv([mine, received], [by_mode, sent])
        y.array_w.reshape(-1, count, size)[...] = (
            (self._modes.T @ by_mode).reshape(count, -1, size).transpose(1, 0, 2)
        )

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"{len(self._modes)} modes in {len(WINDOWS)} windows in time, each with a factor of "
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
        weights = [np.sum(self._modes.T * (term.time @ self._modes.T), axis=0) for term in terms]
        mine = ((rows * count + columns)[upper], values[np.repeat(upper, size)], np.array(weights))
        keys, by_rank, weights_by_rank = zip(*any_size(comm).allgather(mine), strict=True)
        pairs, which = np.unique(np.concatenate(keys), return_inverse=True)
        pattern = scipy.sparse.csr_array((np.ones(pairs.size), np.divmod(pairs, count)), shape=(count, count))
        entries = scipy.sparse.block_diag(by_rank, "coo")
        places = which[entries.row // size] * size + entries.row % size
        shape = (pairs.size * size, entries.shape[1])
        by_term = scipy.sparse.csr_array((entries.data, (places, entries.col)), shape=shape)
        return pattern, by_term, np.concatenate(weights_by_rank)[:, self._shares[comm.rank]]


def time_modes(product: ProductSpace, terms: Sequence[Kronecker]) -> np.ndarray:
    """One mode a row. They diagonalise J for both the smoothest and the roughest functions of space."""
    constant = np.arange(product.space.dofs.size) % product.space.components == 0
    size = product.time.dofs.size
    smooth, rough = np.zeros((2, size, size))
    for term in terms:
        if term.order > 0:
            smooth += (constant @ term.space @ constant) * term.time
        else:
            rough += term.space.trace() * term.time
    smooth, rough = (product.comm.allreduce(part) for part in (smooth, rough))
    cells = product.time.vertices.max()
    position = np.repeat(product.time.vertices, 2) / cells

    def modes(window: tuple[float, ...]) -> np.ndarray:
        inside = np.flatnonzero((position > window[0]) & (position < window[-1]))
        plain = np.zeros((inside.size, size))
        plain[:, inside] = scipy.linalg.eigh(*(m[np.ix_(inside, inside)] for m in (smooth, rough)))[1].T
        before, taper, after = (
            np.sin(np.pi / 2 * np.interp(position + shift, window, [0, 1, 1, 0]))
            for shift in (-1e-6, 0, 1e-6)
        )
        # The product rule, for coefficients that alternate between values and slopes.
        tapered = plain * taper
        tapered[:, 1::2] += (plain * (after - before) / (2e-6 * cells))[:, ::2]
        return tapered

    return on_root(product.comm, lambda: np.concatenate([modes(window) for window in WINDOWS]))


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
    matrix = PETSc.Mat().createSBAIJ(
        pattern.shape[0] * size, size, csr=(*indices, values), comm=PETSc.COMM_SELF
    )
    factor = PETSc.PC().create(PETSc.COMM_SELF)
    factor.setOptionsPrefix(f"{prefix}modes_")
    factor.setOperators(matrix)
    factor.setType("cholesky")
    factor.setFromOptions()
    factor.setUp()
    return factor
