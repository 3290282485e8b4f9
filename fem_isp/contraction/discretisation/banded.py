"""A small matrix, applied along one axis of a large array at the speed of DGEMM."""

import functools

import numpy as np

_BLOCK = 8  # Rows per block. With 50 functions an axis, blocks are three times as fast as one dense product.


class Banded:
    """Kept as dense blocks of rows, each without the columns that are zero at either side of it."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix

    @functools.cached_property
    def _blocks(self) -> list[tuple[slice, slice, np.ndarray]]:
        return [self._block(slice(first, first + _BLOCK)) for first in range(0, len(self.matrix), _BLOCK)]

    @functools.cached_property
    def transpose(self) -> "Banded":
        return Banded(self.matrix.T)

    def turn(self, rows: np.ndarray) -> np.ndarray:
        """Apply it along each row's first axis, which then stands last. So no array is ever transposed."""
        source = rows.reshape(len(rows), self.matrix.shape[1], -1).swapaxes(1, 2)
        target = np.empty((*source.shape[:2], len(self.matrix)))
        for outputs, inputs, block in self._blocks:
            np.matmul(source[..., inputs], block, out=target[..., outputs])
        return target.reshape(len(rows), -1)

    def mix(self, rows: np.ndarray) -> np.ndarray:
        """The matrix times an array of rows."""
        target = np.empty((len(self.matrix), rows.shape[1]))
        for outputs, inputs, block in self._blocks:
            np.matmul(block.T, rows[inputs], out=target[outputs])
        return target

    def mix_some(self, rows: np.ndarray, outputs: slice) -> np.ndarray:
        """Only the rows ``outputs`` of the product that ``mix`` gives."""
        _, inputs, block = self._block(outputs)
        return block.T @ rows[inputs]

    def _block(self, outputs: slice) -> tuple[slice, slice, np.ndarray]:
        used = np.flatnonzero(self.matrix[outputs].any(axis=0))
        inputs = slice(used[0], used[-1] + 1) if used.size else slice(0)
        return outputs, inputs, self.matrix[outputs, inputs].T.copy()


def turn_all(rows: np.ndarray, matrices: list[Banded]) -> np.ndarray:
    """Apply one matrix along each of a row's axes."""
    for matrix in matrices:
        rows = matrix.turn(rows)
    return rows
