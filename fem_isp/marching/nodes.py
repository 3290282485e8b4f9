"""The nodes of a spectral-element grid, shared among the ranks in slabs."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from mpi4py import MPI

from fem_isp.geometry.image import grid_points
from fem_isp.geometry.spline import along_axes
from fem_isp.marching.line import Line, Sparse


class Nodes:
    """The product of ``lines``. Each rank owns a slab across the first axis; arrays here are its part.

    A single line is too little work to share, so rank 0 owns all of it.
    """

    def __init__(self, lines: Sequence[Line], comm: MPI.Comm) -> None:
        self.lines, self.comm = tuple(lines), comm
        self.shape = tuple(line.nodes.size for line in lines)
        parts = comm.size if len(lines) > 1 else 1
        self.slab = slice(*(self.shape[0] * min(rank, parts) // parts for rank in (comm.rank, comm.rank + 1)))
        self.axes = (lines[0].nodes[self.slab], *(line.nodes for line in lines[1:]))
        self.points = grid_points(self.axes)
        self.size = len(self.points)
        self.first = self.slab.start * int(np.prod(self.shape[1:]))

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
