"""The nodes of a spectral-element grid, shared among the ranks in slabs, and its PETSc operators."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from fem_isp.geometry.image import grid_points
from fem_isp.geometry.spline import along_axes
from fem_isp.marching.line import Line, Sparse


class Nodes:
    """The product of ``lines``. Each rank owns a slab across the first axis; arrays here are its part."""

    def __init__(self, lines: Sequence[Line], comm: MPI.Comm) -> None:
        self.lines, self.comm = tuple(lines), comm
        self.shape = tuple(line.nodes.size for line in lines)
        self.slab = slice(*(self.shape[0] * rank // comm.size for rank in (comm.rank, comm.rank + 1)))
        self.axes = (lines[0].nodes[self.slab], *(line.nodes for line in lines[1:]))
        self.points = grid_points(self.axes)
        self.size = len(self.points)
        self.first = self.slab.start * int(np.prod(self.shape[1:]))

    def along(self, axis: int, matrix: Sparse, slab: slice | None = None) -> Sparse:
        """This rank's rows of the operator that applies a line's matrix along one axis."""
        factors = [
            matrix if k == axis else scipy.sparse.eye_array(n, format="csr") for k, n in enumerate(self.shape)
        ]
        factors[0] = factors[0][slab or self.slab]
        return functools.reduce(lambda a, b: scipy.sparse.kron(a, b, format="csr"), factors)

    def summed(self, matrices: Sequence[Sparse]) -> Sparse:
        """This rank's rows of the Kronecker sum of one matrix for each line."""
        parts = [self.along(axis, matrix) for axis, matrix in enumerate(matrices)]
        return sum(parts[1:], parts[0])

    def probe_traces(self, sensors: np.ndarray, normals: np.ndarray | None) -> Sparse:
        """This rank's columns of the matrix that gives u at the sensors and then, with normals, ∂u/∂ν."""
        if normals is None:
            return self.probe(sensors)
        parts = [scipy.sparse.diags_array(n) @ self.probe(sensors, axis) for axis, n in enumerate(normals.T)]
        return scipy.sparse.vstack([self.probe(sensors), sum(parts[1:], parts[0])], format="csr")

    def on_axes(self, values: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        """This rank's values interpolated to a grid, whole on every rank. Collective."""
        matrices = [
            Nodes([line], MPI.COMM_SELF).probe(axis[:, None])
            for line, axis in zip(self.lines, axes, strict=True)
        ]
        matrices[0] = matrices[0][:, self.slab]
        whole = np.ascontiguousarray(along_axes(matrices, values.reshape([a.size for a in self.axes])))
        self.comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def probe(self, points: np.ndarray, derivative_axis: int | None = None) -> Sparse:
        """This rank's columns of the matrix that gives values, or one derivative, at points."""
        columns, weights = np.zeros((len(points), 1), dtype=np.int64), np.ones((len(points), 1))
        for axis, line in enumerate(self.lines):
            nodes, factors = line.interpolation(points[:, axis], int(axis == derivative_axis))
            columns = (columns[:, :, None] * line.nodes.size + nodes[:, None, :]).reshape(len(points), -1)
            weights = (weights[:, :, None] * factors[:, None, :]).reshape(len(points), -1)
        rows, columns = np.indices(columns.shape)[0], columns - self.first
        mine = (columns >= 0) & (columns < self.size)
        return scipy.sparse.csr_array(
            (weights[mine], (rows[mine], columns[mine])), shape=(len(points), self.size)
        )


class Operator:
    """A square PETSc matrix, from this rank's rows, that acts on NumPy arrays. Collective."""

    def __init__(self, rows: Sparse, comm: MPI.Comm) -> None:
        rows.sum_duplicates()
        arrays = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        self.matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=arrays, comm=comm)
        self._in, self._out = self.matrix.createVecs()

    @functools.cached_property
    def _transpose(self) -> PETSc.Mat:
        # Stored, because a product by rows is much faster than a transposed one.
        return self.matrix.transpose(PETSc.Mat())

    def scale_rows(self, factors: np.ndarray) -> None:
        self._out.array_w[:] = factors
        self._transpose.diagonalScale(R=self._out)
        self.matrix.diagonalScale(L=self._out)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._multiply(self.matrix, values)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        return self._multiply(self._transpose, values)

    def _multiply(self, matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
        product = np.empty_like(values)
        self._in.placeArray(values)
        self._out.placeArray(product)
        matrix.mult(self._in, self._out)
        self._in.resetArray()
        self._out.resetArray()
        return product
