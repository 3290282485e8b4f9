"""The functional's matrix, Σ S ⊗ T, applied without ever being formed."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.discretisation.axes import BATCH
from fem_isp.contraction.discretisation.product import Kronecker, ProductSpace, by_block


class KroneckerSum:
    """The context of a Python Mat. It takes a table U to Σ S U Tᵀ. Collective.

    Terms that reach every vertex are applied together, as small dense products. That is about three times
    as fast as one sparse product each. The others, such as the data terms, stay sparse.
    """

    varying: Callable[[np.ndarray], np.ndarray] | None = None  #: Gives what the iterate adds to a product.

    def __init__(self, product: ProductSpace, terms: Sequence[Kronecker]) -> None:
        self._product, self._count, space = product, len(terms), product.space
        whole, self._sparse = [], []
        for term in terms:
            rows = np.flatnonzero(np.diff(term.space.indptr))
            if rows.size == space.dofs.size:
                whole.append(term)
            else:
                self._sparse.append((rows, term.space[rows], term.time))
        rows, columns, values = by_block([term.space for term in whole], space)
        slots, size = np.arange(rows.size) - np.searchsorted(rows, rows), space.components
        self._neighbours = np.zeros((space.vertices.size, 3**space.grid.dimension), dtype=int)
        self._neighbours[rows, slots] = columns
        # [vertex, row, term, neighbour, column]
        blocks = np.zeros((space.vertices.size, size, len(whole), self._neighbours.shape[1], size))
        blocks[rows, :, :, slots] = values.toarray().reshape(-1, size, size, len(whole)).transpose(0, 1, 3, 2)
        self._in_space = blocks.reshape(len(blocks), size * len(whole), self._neighbours.shape[1] * size)
        self._in_time = np.concatenate([term.time.T.toarray() for term in whole])

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        table = self._product.table(x)
        result, width, count = np.empty_like(table), self._in_space.shape[2], table.shape[1]
        per_vertex = self._product.space.components * count
        source, target = table.reshape(-1, per_vertex), result.reshape(-1, per_vertex)
        step = max(1, BATCH // (width * count))
        for first in range(0, len(source), step):
            batch = slice(first, first + step)
            by_term = self._in_space[batch] @ source[self._neighbours[batch]].reshape(-1, width, count)
            target[batch] = (by_term.reshape(-1, len(self._in_time)) @ self._in_time).reshape(-1, per_vertex)
        for rows, in_space, in_time in self._sparse:
            result[rows] += (in_space @ table) @ in_time.T
        if self.varying:
            result += self.varying(table)
        self._product.store(result, y, add_ghosts=True)

    def view(self, matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"a sum of Kronecker products in space and time: {self._count} on rank 0\n")
