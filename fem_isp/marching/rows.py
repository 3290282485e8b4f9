"""A grid as step.c sees it: a list of rows along the last axis, and the operators on them.

A row holds its nodes, then zeros up to ``pitch``, then the memory of the absorbing layers along it. The
memory of the layers across the other axes makes further rows, which lie beside the nodes nearest to them.
So an operator is a small sparse matrix across the rows, plus one matrix that is the same along every row.
"""

import functools
import math

import numpy as np
import scipy.sparse
from mpi4py import MPI

from fem_isp.geometry.image import grid_points
from fem_isp.marching.absorbing import stretched_second
from fem_isp.marching.line import Sparse
from fem_isp.marching.nodes import Nodes
from fem_isp.runtime.communicators import private
from fem_isp.runtime.native import Struct

# The numbers in a line of the processor's cache. Rows start on one, and have as many zeros to either side.
_LINE = 8


class Rows:
    """The rows that this rank holds: its own, and those of other ranks that one step reads. Collective.

    Attributes:
        points: The nodes of those rows. An array of values there is laid out by ``padded``.
        own: The part of ``points`` that is the rank's own, and equals ``nodes.points``.
    """

    def __init__(self, nodes: Nodes) -> None:
        lines, me = nodes.lines, nodes.comm.rank
        self._lines, self._comm = lines, private(nodes.comm)
        # Which entries the layers link does not depend on the speed or the step.
        stretched = [stretched_second(line, 1.0, line.width) for line in lines]
        self.count, memory = nodes.shape[-1], stretched[-1][1].size
        self.pitch = _rounded_up(self.count, _LINE) + _LINE
        self.width = self.pitch + (_rounded_up(memory, _LINE) + _LINE if memory else 0)
        self._in_row = np.append(np.arange(self.count), self.pitch + np.arange(memory))

        self._sizes = [(n, n + places.size) for n, (_, places) in zip(nodes.shape, stretched, strict=True)]
        self._order, is_node, planes = _ordered_rows(nodes, stretched[0][1], self._sizes[:-1])
        # The stretched Laplacian and its transpose link all the rows that any other operator does.
        links = self._across_rows({k: abs(matrix) + abs(matrix.T) for k, (matrix, _) in enumerate(stretched)})
        links += scipy.sparse.eye_array(planes.size, format="csr")

        own = range(*np.searchsorted(planes, (nodes.slab.start, nodes.slab.stop)))
        near = _reached(links, own)
        self._held = held = _reached(links, near)
        others = {rank: rows for rank, rows in enumerate(self._comm.allgather((own, held))) if rank != me}
        self._sent = self._overlaps(own, {rank: theirs for rank, (_, theirs) in others.items()})
        self._received = self._overlaps(held, {rank: theirs for rank, (theirs, _) in others.items()})
        self.has_neighbours = bool(self._sent or self._received)
        self._lag = int(np.abs(np.subtract(*links.nonzero())).max())
        self._ranges = [end - held.start for end in (held.stop, near.start, near.stop, own.start, own.stop)]

        self._of_nodes = np.flatnonzero(is_node[held.start : held.stop])
        before = [np.count_nonzero(is_node[:end]) for end in (held.start, own.start, own.stop, held.stop)]
        self.own = slice(*((end - before[0]) * self.count for end in before[1:3]))
        across = grid_points((np.zeros(1), *(line.nodes for line in lines[:-1])))[before[0] : before[3], 1:]
        along = np.tile(lines[-1].nodes, len(across))
        self.points = np.column_stack([np.repeat(across, self.count, axis=0), along])
        self.nodes_size, self.ring_size = len(across) * self.pitch, (2 * self._lag + 1) * self.width

    def struct(self, arrays: int) -> Struct:
        """``struct rows``, for a state with so many arrays in each row."""
        rows, in_nodes = np.arange(len(self._held)), np.full(len(self._held), -1)
        in_nodes[self._of_nodes] = self.pitch * np.arange(self._of_nodes.size)
        lengths = self.count, self.pitch - _LINE, self.pitch, self.width
        starts = rows * arrays * self.width, rows * self.width % self.ring_size, in_nodes
        return Struct(*lengths, self._lag, self.nodes_size, self.ring_size, *self._ranges, *starts)

    def operators(self, speed: float, dt: float) -> list[Struct]:
        """``struct operators`` and that of their transposes, with layers that suit this speed and step."""
        lines, last = dict(enumerate(self._lines)), len(self._lines) - 1
        operators = [
            {axis: stretched_second(line, speed, dt)[0] for axis, line in lines.items()},
            {axis: line.second for axis, line in lines.items() if line.degree > 1},
            *({axis: lines[axis].first} if axis in lines else {} for axis in range(3)),
        ]
        held = slice(self._held.start, self._held.stop)

        def linear(matrices: dict[int, Sparse]) -> Struct:
            along = self._along_row(matrices[last].tocoo()) if last in matrices else [None] * 3
            return Struct(sparse_struct(self._across_rows(matrices)[held, held]), *along)

        transposes = [{axis: matrix.T.tocsr() for axis, matrix in each.items()} for each in operators]
        return [Struct(*map(linear, each)) for each in (operators, transposes)]

    def laplacian(self, values: np.ndarray) -> np.ndarray:
        """At this rank's own nodes, of values at ``points``."""
        rows, of_nodes = values.reshape(-1, self.count), self._held.start + self._of_nodes
        across = self._across_rows({axis: line.second for axis, line in enumerate(self._lines)})
        return (across[of_nodes][:, of_nodes] @ rows + rows @ self._lines[-1].second.T).ravel()[self.own]

    def state_shape(self, arrays: int) -> tuple[int, int, int]:
        return len(self._held), arrays, self.width

    def places(self, arrays: int) -> np.ndarray:
        """Where the first array's value at each of ``points`` lies in a flattened state."""
        return (self._of_nodes[:, None] * arrays * self.width + np.arange(self.count)).ravel()

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values at ``points``, with the rows ``pitch`` apart."""
        rows = aligned_zeros(self._of_nodes.size, self.pitch)
        rows[:, : self.count] = values.reshape(-1, self.count)
        return rows

    def exchanges(self, state: np.ndarray) -> list[MPI.Prequest]:
        """Persistent requests, which fetch the rows that other ranks own. The caller frees them."""
        requests = [self._comm.Recv_init(state[rows], rank) for rank, rows in self._received]
        return requests + [self._comm.Send_init(state[rows], rank) for rank, rows in self._sent]

    def _overlaps(self, mine: range, theirs: dict[int, range]) -> list[tuple[int, slice]]:
        """The ranks whose rows overlap these, each with the overlap as a part of the state."""
        ends = {rank: (max(mine.start, r.start), min(mine.stop, r.stop)) for rank, r in theirs.items()}
        return [
            (rank, slice(a - self._held.start, b - self._held.start))
            for rank, (a, b) in ends.items()
            if a < b
        ]

    def _across_rows(self, matrices: dict[int, Sparse]) -> Sparse:
        """The Kronecker sum of these matrices along every axis but the last, on all ranks' rows."""
        sizes, total = self._sizes[:-1], scipy.sparse.csr_array((self._order.size,) * 2)
        for axis in sorted(matrices.keys() - {len(sizes)}):
            factors = [scipy.sparse.diags_array(1.0 * (np.arange(size) < nodes)) for nodes, size in sizes]
            factors[axis] = matrices[axis].copy()
            factors[axis].resize(sizes[axis][1], sizes[axis][1])
            total += functools.reduce(scipy.sparse.kron, factors).tocsr()[self._order][:, self._order]
        total.eliminate_zeros()
        return total

    def _along_row(self, matrix: scipy.sparse.coo_array) -> list[np.ndarray | Struct]:
        """The ``block``, ``rest`` and ``targets`` of ``struct linear``."""
        quads, middle = self.width // 4, self.count // 8
        out, into = self._in_row[matrix.row], self._in_row[matrix.col]
        # Here entry (4q + i, 4 + j) takes place j of a row to place i of its quad q.
        rest = scipy.sparse.csr_array((matrix.data, (out, into + 4)), shape=(self.width, self.width + 8))
        block = rest[4 * middle : 4 * middle + 4, 4 * middle : 4 * middle + 9].toarray()
        quad, i, j = np.indices((_rounded_up(self.count, 4) // 4, 4, 9)).reshape(3, -1)
        is_real = (4 * quad + i < self.count) & (4 * quad + j >= 4) & (4 * quad + j < self.count + 4)
        rest -= scipy.sparse.csr_array(
            (block[i, j] * is_real, (4 * quad + i, 4 * quad + j)), shape=rest.shape
        )
        grouped = scipy.sparse.bsr_array(rest[:, 4:], blocksize=(4, 1))
        # The memory's quads are written even if they are empty, to clear what was there.
        is_memory = np.isin(np.arange(quads), out[out >= self.pitch] // 4)
        targets = np.flatnonzero((np.diff(grouped.indptr) > 0) | is_memory)
        starts = np.append(grouped.indptr[targets], grouped.indptr[-1])
        return [block.T.copy(), Struct(targets.size, starts, grouped.indices, grouped.data), 4 * targets]


def sparse_struct(matrix: Sparse) -> Struct:
    """``struct sparse``."""
    return Struct(matrix.shape[0], matrix.indptr, matrix.indices, matrix.data)


def aligned_zeros(*shape: int) -> np.ndarray:
    """They start on a line of the cache, and the zeros go on for a line beyond either end."""
    buffer = np.zeros(math.prod(shape) + 3 * _LINE)
    first = _LINE + -(buffer.ctypes.data // 8) % _LINE
    return buffer[first : first + math.prod(shape)].reshape(shape)


def _ordered_rows(
    nodes: Nodes, memory: np.ndarray, sizes: list[tuple[int, int]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows by their plane across the first axis: their numbers, which hold nodes, and those planes.

    Args:
        memory: The positions of the first axis's memory.
        sizes: For each axis but the last, its nodes, and its nodes and memory together.
    """
    if not sizes:
        return np.zeros(1, int), np.ones(1, bool), np.zeros(1, int)
    line, indices = nodes.lines[0], np.indices([size for _, size in sizes]).reshape(len(sizes), -1)
    memories = np.sum(indices >= np.array(sizes)[:, :1], axis=0)
    planes = np.searchsorted(line.nodes, np.append(line.nodes, memory) - 1e-6 * line.width)[indices[0]]
    order = np.argsort(planes, kind="stable")
    order = order[memories[order] < 2]
    return order, memories[order] == 0, planes[order]


def _reached(links: Sparse, rows: range) -> range:
    columns = links[rows.start : rows.stop].indices
    return range(int(columns.min()), int(columns.max()) + 1) if rows else rows


def _rounded_up(count: int, multiple: int) -> int:
    return count + -count % multiple
