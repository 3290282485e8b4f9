"""Quadrature on a rank's cells by sum factorisation: one small dense product along each axis in turn.

An array here has a row for each time. A row holds a box of coefficients or of Gauss points, flattened.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import basix
import numpy as np
from mpi4py import MPI

from fem_isp.contraction.discretisation.banded import Banded
from fem_isp.contraction.discretisation.space import HermiteSpace
from fem_isp.geometry.grid import Grid, corners

BATCH = 2**16  #: Large arrays are worked on in batches of about this many values, to stay in the cache.

#: How often a function is differentiated in time, and then along each axis of space.
type Orders = tuple[int, ...]
type Fields = dict[Orders, np.ndarray]
#: For each axis, the matrices that an entry of ``Orders`` picks from.
type Matrices = Sequence[Sequence[Banded]]


class TimeRule(NamedTuple):
    """A quadrature in time. ``basis[k]`` holds each basis function's k-th derivative, or D^α for k = 3."""

    times: np.ndarray
    weights: np.ndarray
    basis: list[np.ndarray]


class BoxRule:
    """Gauss's rule of one degree, on the smallest box of cells that holds all of this rank's.

    Attributes:
        points: The Gauss points along each axis.
        bases: Along each axis, the Hermite functions of the box there, as (order, point, function).
        banded: Those matrices in banded form.
        functions: Along each axis, which of the whole grid's functions those are.
        size: The number of coefficients in the box.
    """

    def __init__(self, space: HermiteSpace, degree: int) -> None:
        grid = space.grid
        # A rank without cells takes one, in which all its weights are zero.
        cells = space.cells if len(space.cells) else np.zeros((1, grid.dimension), dtype=int)
        first, last = cells.min(axis=0), cells.max(axis=0) + 1
        reference, weights = basix.make_quadrature(basix.CellType.interval, degree)
        order = np.argsort(reference[:, 0])
        ends = [axis[a : b + 1] for axis, a, b in zip(grid.axes, first, last, strict=True)]
        self.points = [(x[:-1, None] + (x[1] - x[0]) * reference[order, 0]).ravel() for x in ends]
        self.bases = [line_basis(*pair) for pair in zip(ends, self.points, strict=True)]
        self.banded = [[Banded(matrix) for matrix in basis] for basis in self.bases]
        self.functions = [slice(2 * a, 2 * b + 2) for a, b in zip(first, last, strict=True)]
        self.size = int(np.prod(2 * (last - first + 1)))
        self.shape = tuple(points.size for points in self.points)
        self._entries = box_entries(grid, space.vertices, first, last)
        # Any value will do for a coefficient that is not ours, since its weights are zero.
        self._sources = np.zeros(self.size, dtype=int)
        self._sources[self._entries] = np.arange(self._entries.size)

        pairs = zip(self.points, space.gauss_points(degree).T, strict=True)
        indices = [np.searchsorted((along[1:] + along[:-1]) / 2, x) for along, x in pairs]
        self._places = np.ravel_multi_index(indices, self.shape)
        by_axis = [weights[order][index % order.size] for index in indices]
        #: The quadrature weights, in the order of the space's own Gauss points.
        self.weights = np.prod(space.spacing) * np.prod(by_axis, axis=0)

    def embedded(self, values: np.ndarray) -> np.ndarray:
        """Values (..., the space's Gauss points) at the box's points; zero in cells that are not ours."""
        embedded = np.zeros((*values.shape[:-1], int(np.prod(self.shape))))
        embedded[..., self._places] = values
        return embedded

    def picked(self, values: np.ndarray) -> np.ndarray:
        """The inverse of ``embedded``."""
        return values.take(self._places, axis=-1)

    def rows(self, table: np.ndarray) -> np.ndarray:
        """A table's coefficients, with a row for each function of time. Fortran order is the quicker."""
        return table.T.take(self._sources, axis=1) if len(table) else np.zeros((table.shape[1], self.size))

    def table(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of ``rows``."""
        return rows.take(self._entries, axis=1).T

    def batches(self, count: int) -> Iterator[slice]:
        step = max(1, BATCH // max(self.size, int(np.prod(self.shape))))
        return (slice(first, first + step) for first in range(0, count, step))

    def derivatives(
        self, rows: np.ndarray, time: TimeRule, wanted: Collection[Orders]
    ) -> Iterator[tuple[slice, Fields]]:
        """For each batch of the rule's times, these derivatives of a function at the box's points."""
        in_time = {orders[:1]: Banded(time.basis[orders[0]]) for orders in wanted}
        for batch in self.batches(time.times.size):
            fields = {key: basis.mix_some(rows, batch) for key, basis in in_time.items()}
            yield batch, fan_out(fields, self.banded, wanted)

    def tested(
        self, time: TimeRule, batches: Iterable[tuple[slice, Fields]], orders: list[int]
    ) -> np.ndarray:
        """The transpose of ``derivatives``, for fields that have these ``orders`` in time."""
        transposes = [[matrix.transpose for matrix in along] for along in self.banded]
        parts = np.empty((time.times.size, len(orders), self.size))
        for batch, fields in batches:
            for (order,), part in fan_in(fields, transposes).items():
                parts[batch, orders.index(order)] = part
        in_time = np.stack([time.basis[order] for order in orders], axis=1)
        return Banded(in_time.reshape(-1, in_time.shape[2]).T).mix(parts.reshape(-1, self.size))


def line_basis(axis: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The Hermite functions on a mesh of one axis, in their order along it, as (order, point, function)."""
    line = HermiteSpace(Grid.whole(axis), MPI.COMM_SELF)
    along = np.argsort(np.repeat(line.vertices, 2), kind="stable")
    return np.array([line.tabulate(points[:, None], derivative=(k,)).toarray()[:, along] for k in range(3)])


def box_entries(grid: Grid, vertices: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Where these vertices' coefficients stand, in the box from one vertex of the grid to another."""
    indices = np.stack(np.unravel_index(vertices, grid.vertex_shape), axis=-1)
    entries = (2 * (indices - first)[:, None] + corners(grid.dimension)).reshape(-1, grid.dimension)
    return np.ravel_multi_index(tuple(entries.T), tuple(2 * (last - first + 1)))


def fan_out(fields: Fields, matrices: Matrices, wanted: Collection[Orders]) -> Fields:
    """The ``wanted`` derivatives, from fields keyed by order in time. Common prefixes are computed once."""
    for length, along in enumerate(matrices, 2):
        keys = sorted({key[:length] for key in wanted})
        fields = {key: along[key[-1]].turn(fields[key[:-1]]) for key in keys}
    return fields


def fan_in(fields: Mapping[Orders, np.ndarray], matrices: Matrices) -> Mapping[Orders, np.ndarray]:
    """The transpose of ``fan_out``: sums keyed by order in time. Common suffixes are applied once."""
    for along in matrices:
        sums: Fields = {}
        for (order, pick, *rest), field in fields.items():
            part, key = along[pick].turn(field), (order, *rest)
            sums[key] = np.add(sums[key], part, out=part) if key in sums else part
        fields = sums
    return fields
