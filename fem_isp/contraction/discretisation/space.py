"""Hermite functions on a grid, with their degrees of freedom ordered by vertex."""

import basix
import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from mpi4py import MPI

from fem_isp.contraction.discretisation.element import hermite_element
from fem_isp.geometry.grid import Grid


class HermiteSpace:
    """The C¹ cubics on a uniform grid. Collective.

    Arrays here are in *vertex order*: local vertices, ghosts last, with 2^d entries each.

    Attributes:
        cells: The grid's index of each local cell, (n, d).
        dofs: DOLFINx's local number of each entry, (vertices, 2^d).
        vertices: The grid's flat number of each local vertex.
    """

    def __init__(self, grid: Grid, comm: MPI.Comm) -> None:
        self.grid, self.mesh = grid, grid.mesh(comm)
        dimension = grid.dimension
        self.components = 2**dimension
        self.function_space = fem.functionspace(self.mesh, hermite_element(dimension))
        self.vertex_map = self.mesh.topology.index_map(0)
        self.spacing = np.array([axis[1] - axis[0] for axis in grid.axes])
        self._gauss_points: dict[int, np.ndarray] = {}
        self._sampled_spaces: dict[tuple[int, tuple[int, ...]], fem.FunctionSpace] = {}

        cell_dofs = self.function_space.dofmap.list
        self._cell_vertices = self.mesh.topology.connectivity(dimension, 0).array.reshape(-1, self.components)
        midpoints = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0], :dimension].mean(axis=1)
        self.cells = cells = grid.locate(midpoints)
        self._local_cell = np.full(grid.kept.shape, -1)
        self._local_cell[tuple(cells.T)] = np.arange(len(cells))
        self.vertices = np.empty(self.vertex_map.size_local + self.vertex_map.num_ghosts, dtype=np.int64)
        self.vertices[self._cell_vertices] = grid.cell_vertices(cells)
        self.dofs = np.empty((self.vertices.size, self.components), dtype=np.int64)
        self.dofs[self._cell_vertices] = cell_dofs.reshape(-1, self.components, self.components)

    def owns(self, cells: np.ndarray) -> np.ndarray:
        """Whether each cell, given by its grid index (n, d), is on this rank."""
        return self._local_cell[tuple(cells.T)] >= 0

    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of local vertices that share a local cell, sorted."""
        count = self.vertices.size
        pairs = self._cell_vertices[:, :, None].astype(np.int64) * count + self._cell_vertices[:, None, :]
        return np.divmod(np.unique(pairs), max(count, 1))

    def tabulate(
        self, points: np.ndarray, cells: np.ndarray | None = None, derivative: tuple[int, ...] | None = None
    ) -> scipy.sparse.csr_array:
        """The matrix that takes coefficients to values, or to a derivative, at points in local cells."""
        cells = self.grid.locate(points) if cells is None else cells
        derivative = derivative or (0,) * self.grid.dimension
        shape = (len(points), self.dofs.size)
        if len(points) == 0:
            return scipy.sparse.csr_array(shape)
        reference = (points - [axis[0] for axis in self.grid.axes]) / self.spacing - cells
        table = hermite_element(self.grid.dimension).basix_element.tabulate(sum(derivative), reference)
        values = table[basix.index(*derivative), :, :, 0] / np.prod(self.spacing**derivative)
        vertices = self._cell_vertices[self._local_cell[tuple(cells.T)]]
        columns = vertices[:, :, None] * self.components + np.arange(self.components)
        starts = np.arange(len(points) + 1) * self.components**2
        return scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)

    def matrix(self, form: fem.Form) -> scipy.sparse.csr_array:
        """The part of a bilinear form's matrix that this rank's cells contribute."""
        order = self.dofs.ravel()
        return scipy.sparse.csr_array(fem.assemble_matrix(form).to_scipy(ghosted=True))[order][:, order]

    def gauss_points(self, degree: int) -> np.ndarray:
        """The points (n, d) of a quadrature ``degree`` in this rank's cells, in the order of ``sampled``."""
        if degree not in self._gauss_points:
            points = self.sampled(degree).function_space.tabulate_dof_coordinates()
            self._gauss_points[degree] = points[:, : self.grid.dimension]
        return self._gauss_points[degree]

    def sampled(self, degree: int, shape: tuple[int, ...] = ()) -> fem.Function:
        """A new Function whose degrees of freedom are its values at the Gauss points."""
        if (degree, shape) not in self._sampled_spaces:
            family = ("Lagrange", self.mesh.basix_cell(), degree // 2, basix.LagrangeVariant.gl_warped)
            element = basix.ufl.element(*family, shape=shape or None, discontinuous=True)
            self._sampled_spaces[degree, shape] = fem.functionspace(self.mesh, element)
        return fem.Function(self._sampled_spaces[degree, shape])

    def dx(self, degree: int) -> ufl.Measure:
        return ufl.dx(domain=self.mesh, metadata={"quadrature_degree": degree})
