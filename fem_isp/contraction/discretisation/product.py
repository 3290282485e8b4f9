"""The product of a distributed space and a time axis, and matrices that are sums of Kronecker products."""

import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import basix
import numpy as np
import scipy.sparse
from dolfinx import la
from mpi4py import MPI
from petsc4py import PETSc
from scipy.special import gamma

from fem_isp.contraction.discretisation.axes import BoxRule, TimeRule
from fem_isp.contraction.discretisation.space import HermiteSpace
from fem_isp.geometry.grid import Grid

type Sparse = scipy.sparse.csr_array


class Kronecker(NamedTuple):
    """S ⊗ T, where S is this rank's contribution. ``order`` counts T's derivatives in time, but not D^α."""

    space: Sparse
    time: Sparse
    order: int


class ProductSpace:
    """Hermite functions of space and time. Each rank holds all times for its share of space.

    A function's coefficients are a *table* (local space entries, time entries), or a PETSc vector.
    The vector runs over space vertices, then time vertices, then a block of 2^(d+1) entries in the
    order of the space-time element.
    """

    def __init__(self, grid: Grid, times: np.ndarray, comm: MPI.Comm) -> None:
        self.comm = comm
        self.space = HermiteSpace(grid, comm)
        self.time = HermiteSpace(Grid.whole(times), MPI.COMM_SELF)
        self.block_size = 2 * self.space.components
        self._per_vertex = times.size * self.block_size
        self._ghosted = la.vector(self.space.vertex_map, self._per_vertex)
        self._owned = self.space.vertex_map.size_local * self._per_vertex
        self.size = self.space.vertex_map.size_global * self._per_vertex
        local_vertices = np.arange(self.space.vertices.size, dtype=np.int32)
        self._global_vertices = self.space.vertex_map.local_to_global(local_vertices)
        #: Gives Gauss's rule of a degree in space. Collective.
        self.box_rule = functools.cache(functools.partial(BoxRule, self.space))
        self._time_rules: dict[tuple[int | None, float | None], TimeRule] = {}

    def time_rule(self, degree: int | None, loss_order: float | None = None) -> TimeRule:
        """Gauss's rule of this degree; for None, the value at t = 0."""
        if rule := self._time_rules.get((degree, loss_order)):
            return rule
        time, times, weights = self.time, np.zeros(1), np.ones(1)
        if degree is not None:
            points, weights = basix.make_quadrature(basix.CellType.interval, degree)
            times = (time.grid.axes[0][:-1, None] + time.spacing * points.T).ravel()
            weights = np.resize(time.spacing * weights, times.size)
        basis = [time.tabulate(times[:, None], derivative=(k,)).toarray() for k in range(3)]
        if loss_order:
            basis.append(basis[1] if loss_order == 1 else self._caputo(times, loss_order))
        return self._time_rules.setdefault((degree, loss_order), TimeRule(times, weights, basis))

    def _caputo(self, times: np.ndarray, order: float) -> np.ndarray:
        """D^α of each function of time. A jump at s in its k-th derivative adds that of (t − s)^k / k!."""
        starts, half, tabulate = self.time.grid.axes[0][:-1], self.time.spacing[0] / 2, self.time.tabulate
        slope = tabulate(np.zeros((1, 1)), derivative=(1,)).toarray()
        second, third = (tabulate(starts[:, None] + half, derivative=(k,)).toarray() for k in (2, 3))
        jumps = {1: slope, 2: second - half * third, 3: np.diff(third, axis=0, prepend=0)}
        jumps[2][1:] -= (second + half * third)[:-1]
        since = np.maximum(times[:, None] - starts, 0)
        return sum(since[:, : len(j)] ** (k - order) / gamma(k + 1 - order) @ j for k, j in jumps.items())

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self._owned, self.size), bsize=self.block_size, comm=self.comm)

    def table(self, vector: PETSc.Vec, order: Literal["C", "F"] = "C") -> np.ndarray:
        """A vector's coefficients, with ghosts. Collective."""
        self._ghosted.array[: self._owned] = vector.array_r
        self._ghosted.scatter_forward()
        table = np.empty((self.space.dofs.size, self.time.dofs.size), order=order)
        table.reshape(self._view().shape)[...] = self._view()
        return table

    def store(self, table: np.ndarray, vector: PETSc.Vec, *, add_ghosts: bool) -> None:
        """Write a table into a vector, summing the ranks' contributions if ``add_ghosts``. Collective."""
        self._view()[...] = table.reshape(self._view().shape)
        if add_ghosts:
            self._ghosted.scatter_reverse(la.InsertMode.add)
        vector.array_w[:] = self._ghosted.array[: self._owned]

    def positions(self, space_vertices: np.ndarray, time_vertices: np.ndarray) -> np.ndarray:
        """Where the blocks of these grid vertices stand in the vector, (n, block size). Collective."""
        numbers = np.full(np.prod(self.space.grid.vertex_shape), -1)
        numbers[self.space.vertices] = self._global_vertices
        self.comm.Allreduce(MPI.IN_PLACE, numbers, op=MPI.MAX)
        starts = numbers[space_vertices] * self._per_vertex
        starts += np.argsort(self.time.vertices)[time_vertices] * self.block_size
        return starts[:, None] + np.arange(self.block_size)

    def matrix(self, prefix: str | None = None, kind: str = "sbaij") -> PETSc.Mat:
        """An empty symmetric matrix, which stores its upper half unless the options say otherwise."""
        matrix = PETSc.Mat().create(self.comm)
        matrix.setOptionsPrefix(prefix)
        matrix.setSizes(((self._owned, self.size),) * 2, bsize=self.block_size)
        matrix.setType(kind)
        if prefix is not None:
            matrix.setFromOptions()
        return matrix

    def assemble(self, terms: Sequence[Kronecker], matrix: PETSc.Mat) -> None:
        """Fill ``matrix`` with the sum of the terms. Collective."""
        space, time = self.space, self.time
        space_rows, space_columns, space_blocks = by_block([term.space for term in terms], space)
        time_rows, time_columns, time_blocks = by_block([term.time for term in terms], time)
        time_blocks = time_blocks.toarray().T
        count, size = time.vertices.size, space.components
        in_time_row = [np.flatnonzero(time_rows == row) for row in range(count)]
        starts = np.searchsorted(space_rows, np.arange(space.vertices.size + 1))

        self._preallocate(matrix)
        for vertex, number in enumerate(self._global_vertices):
            first, last = starts[vertex : vertex + 2]
            # [neighbour in space, row in space, column in space, pair in time, row in time, column in time]
            values = space_blocks[first * size**2 : last * size**2] @ time_blocks
            values = values.reshape(-1, size, size, time_rows.size, 2, 2).transpose(4, 1, 0, 3, 5, 2)
            columns = self._global_vertices[space_columns[first:last], None] * count + time_columns
            columns = columns.astype(PETSc.IntType)
            for row, pairs in enumerate(in_time_row):
                places, block_row = columns[:, pairs].ravel(), values[:, :, :, pairs].ravel()
                matrix.setValuesBlocked(number * count + row, places, block_row, addv=True)
        matrix.assemble()

    def _view(self) -> np.ndarray:
        shape = (self.space.vertices.size, self.time.dofs.size, self.space.components)
        return self._ghosted.array.reshape(shape).transpose(0, 2, 1)

    def _preallocate(self, matrix: PETSc.Mat) -> None:
        rows, columns = self.space.neighbours()
        pairs = np.stack([self._global_vertices[rows], self._global_vertices[columns]], axis=-1)
        rows, columns = np.unique(np.concatenate(self.comm.allgather(pairs)), axis=0).T
        first, last = self.space.vertex_map.local_range
        kind = matrix.getType()
        wanted = (rows >= first) & (rows < last) & ((columns >= rows) | ("sbaij" not in kind))
        local = (columns >= first) & (columns < last)
        per_block = 1 if "baij" in kind else self.block_size

        def row_lengths(part: np.ndarray, width: int) -> np.ndarray:
            """In the ``part`` of the matrix that is ``width`` columns wide. Time has three neighbours."""
            in_space = np.bincount(rows[wanted & part] - first, minlength=last - first)
            lengths = np.repeat(3 * per_block * in_space, self.time.vertices.size * per_block)
            return np.minimum(lengths, width * per_block // self.block_size).astype(PETSc.IntType)

        diagonal, others = row_lengths(local, self._owned), row_lengths(~local, self.size - self._owned)
        matrix.setPreallocationNNZ([diagonal, others])
        # Preallocation sets this only on ranks that own rows, and assembly hangs if the ranks differ.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        if "sbaij" in kind:
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)


def by_block(matrices: Sequence[Sparse], space: HermiteSpace) -> tuple[np.ndarray, np.ndarray, Sparse]:
    """Neighbouring vertices, and the matrices' blocks there as (pair and entry of the block, matrix)."""
    rows, columns = space.neighbours()
    count, size = space.vertices.size, space.components
    entries = [matrix.tocoo() for matrix in matrices]
    row, column = (np.concatenate([e.coords[k] for e in entries]).astype(np.int64) for k in (0, 1))
    pair = np.searchsorted(rows * count + columns, row // size * count + column // size)
    position = (pair * size + row % size) * size + column % size
    which = np.repeat(np.arange(len(entries)), [e.nnz for e in entries])
    values = np.concatenate([e.data for e in entries])
    shape = (rows.size * size**2, len(entries))
    return rows, columns, scipy.sparse.csr_array((values, (position, which)), shape=shape)
