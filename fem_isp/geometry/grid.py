"""Tensor-product grids, and DOLFINx meshes of some of their cells."""

import itertools
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx.graph import adjacencylist
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh
from mpi4py import MPI

from fem_isp.geometry.image import grid_points
from fem_isp.runtime.errors import InputError

CELL_NAMES = ("interval", "quadrilateral", "hexahedron")


def corners(dimension: int) -> np.ndarray:
    """The unit cell's vertices (2^d, d), in Basix's order: the first axis runs fastest."""
    return np.array(list(itertools.product((0, 1), repeat=dimension)))[:, ::-1]


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells between ``axes`` for which ``kept`` is true."""

    axes: tuple[np.ndarray, ...]
    kept: np.ndarray

    @classmethod
    def whole(cls, *axes: np.ndarray) -> "Grid":
        return cls(axes, np.ones([axis.size - 1 for axis in axes], dtype=bool))

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @property
    def vertex_shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    def extruded(self, axis: np.ndarray) -> "Grid":
        """The grid with one more axis, last."""
        if self.dimension == 3:
            raise InputError("DOLFINx has no 4D cell, so there is no space-time mesh for a 3D problem")
        return Grid((*self.axes, axis), np.repeat(self.kept[..., None], axis.size - 1, axis=-1))

    def gauss_points(self, degree: int) -> np.ndarray:
        """The points (n, d) of Gauss's rule of this degree, in all the kept cells."""
        shares = (np.polynomial.legendre.leggauss(degree // 2 + 1)[0] + 1) / 2
        along = [(axis[:-1, None] + np.diff(axis)[:, None] * shares).ravel() for axis in self.axes]
        kept = np.nonzero(np.kron(self.kept, np.ones([shares.size] * self.dimension, dtype=bool)))
        return np.column_stack([points[index] for points, index in zip(along, kept, strict=True)])

    def cell_vertices(self, cells: np.ndarray) -> np.ndarray:
        """The flat vertex numbers (n, 2^d) of the cells with indices ``cells`` (n, d)."""
        indices = cells[:, None, :] + corners(self.dimension)
        return np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)), self.vertex_shape)

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The index (n, d) of the cell that holds each point, or of the nearest one."""
        pairs = zip(self.axes, points.T, strict=True)
        return np.stack([np.clip(np.searchsorted(a, x) - 1, 0, a.size - 2) for a, x in pairs], axis=-1)

    def mesh(self, comm: MPI.Comm, ghosts: GhostMode = GhostMode.none) -> Mesh:
        """A distributed mesh of the kept cells, all equally oriented. Collective.

        Without ghosts, each rank has those in one box, so that it can work along the axes.
        """
        indices = np.argwhere(self.kept)
        vertices, owners = self.cell_vertices(indices), bisection(indices, comm.size)
        used, cells = np.unique(vertices, return_inverse=True)
        points, cells = grid_points(self.axes)[used], cells.reshape(vertices.shape).astype(np.int64)
        if comm.rank != 0:
            points, cells, owners = points[:0], cells[:0], owners[:0]
        element = basix.ufl.element("Lagrange", CELL_NAMES[self.dimension - 1], 1, shape=(self.dimension,))

        def by_box(*arguments: object) -> object:
            return adjacencylist(owners[:, None])._cpp_object

        partitioner = by_box if ghosts == GhostMode.none else create_cell_partitioner(ghosts, 2)
        return create_mesh(comm, cells, ufl.Mesh(element), points, partitioner if comm.size > 1 else None)


def bisection(cells: np.ndarray, ranks: int) -> np.ndarray:
    """A rank for each cell (n, d). Planes cut them into boxes that hold as nearly equal numbers as can be."""
    owners, lower = np.zeros(len(cells), dtype=np.int32), ranks // 2
    if ranks == 1 or len(cells) < 2:
        return owners
    along = cells[:, np.ptp(cells, axis=0).argmax()]
    planes, counts = np.unique(along, return_counts=True)
    is_below = along <= planes[np.abs(np.cumsum(counts[:-1]) - len(cells) * lower / ranks).argmin()]
    owners[is_below] = bisection(cells[is_below], lower)
    owners[~is_below] = lower + bisection(cells[~is_below], ranks - lower)
    return owners
