"""Spectral elements along one axis. The operators on a grid are Kronecker sums of these."""

import functools

import basix
import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from mpi4py import MPI

from fem_isp.geometry.grid import Grid
from fem_isp.runtime.compiling import compile_form

type Sparse = scipy.sparse.csr_array


class Line:
    """Lagrange elements on the Gauss–Lobatto points of equal cells, with lumped mass.

    Args:
        absorbing: How many of the cells at each end form a perfectly matched layer.

    Attributes:
        nodes: The positions, in increasing order.
        slope_points: Each cell's own copy of its nodes, where a derivative has one value.
        gradient: d/dx, from nodes to slope points.
        divergence: d/dx, from slope points to nodes, with no flux through the ends.
        second: d²/dx².
        first: d/dx at the nodes, averaged where two cells meet.
    """

    def __init__(self, lower: float, width: float, cells: int, degree: int, absorbing: int = 0) -> None:
        self.edges = lower + width * np.arange(cells + 1)
        self.width, self.degree, self.absorbing = width, degree, absorbing
        nodes, slope_points, gradient, divergence, first = _on_unit_cells(cells, degree)
        self.nodes, self.slope_points = lower + width * nodes, lower + width * slope_points
        self.gradient, self.divergence, self.first = gradient / width, divergence / width, first / width
        self.second = self.divergence @ self.gradient

    @classmethod
    def around(cls, lower: float, upper: float, width: float, degree: int, absorbing: int = 0) -> "Line":
        """Cells of this width, centred on (lower, upper) and covering it, with the layers beyond."""
        cells = max(1, int(np.ceil((upper - lower) / width - 1e-6))) + 2 * absorbing
        return cls((lower + upper - cells * width) / 2, width, cells, degree, absorbing)

    @property
    def highest_eigenvalue(self) -> float:
        """A sharp bound for −d²/dx²: its largest eigenvalue on one cell alone."""
        return float(np.abs(np.linalg.eigvals(Line(0.0, self.width, 1, self.degree).second.toarray())).max())

    def depth(self, positions: np.ndarray) -> np.ndarray:
        """How far into an absorbing layer each position lies, from 0 to 1."""
        beyond = np.maximum(
            self.edges[self.absorbing] - positions, positions - self.edges[-1 - self.absorbing]
        )
        return np.where(beyond > 1e-6 * self.width, beyond / (max(self.absorbing, 1) * self.width), 0.0)

    def interpolation(self, positions: np.ndarray, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights, each (n, degree + 1), that give values or slopes at ``positions``."""
        # On an edge the slope has two values: rounding must not be what chooses between them.
        cells = Grid.whole(self.edges).locate(positions[:, None] + 1e-6 * self.width)[:, 0]
        element = _element(self.degree).basix_element
        table = element.tabulate(derivative, (positions - self.edges[cells])[:, None] / self.width)
        weights = table[derivative, :, :, 0][:, np.argsort(element.points[:, 0])] / self.width**derivative
        return cells[:, None] * self.degree + np.arange(self.degree + 1), weights


def _element(degree: int, *, discontinuous: bool = False) -> basix.ufl._ElementBase:
    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element("Lagrange", "interval", degree, variant, discontinuous=discontinuous)


@functools.lru_cache(maxsize=32)
def _on_unit_cells(cells: int, degree: int) -> tuple[np.ndarray, np.ndarray, Sparse, Sparse, Sparse]:
    mesh = Grid.whole(np.arange(cells + 1.0)).mesh(MPI.COMM_SELF)
    smooth, broken = (fem.functionspace(mesh, _element(degree, discontinuous=d)) for d in (False, True))
    nodes, slope_points = (space.tabulate_dof_coordinates()[:, 0] for space in (smooth, broken))
    midpoints = np.empty_like(slope_points)
    midpoints[broken.dofmap.list] = slope_points[broken.dofmap.list].mean(axis=1, keepdims=True)
    by_node, by_point = np.argsort(nodes), np.lexsort((slope_points, midpoints))

    u, w = ufl.TrialFunction(smooth), ufl.TestFunction(broken)
    dx = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1})
    slope, value = (
        scipy.sparse.csr_array(fem.assemble_matrix(compile_form(form)).to_scipy())[by_point][:, by_node]
        for form in (u.dx(0) * w * dx, u * w * dx)
    )
    value.data[np.abs(value.data) < 1e-12] = 0.0
    value.eliminate_zeros()
    mass = value.sum(axis=0)
    per_mass = scipy.sparse.diags_array(1 / mass)
    gradient = scipy.sparse.diags_array(1 / value.sum(axis=1)) @ slope
    divergence, first = (per_mass @ -slope.T).tocsr(), (per_mass @ value.T @ gradient).tocsr()
    return nodes[by_node], slope_points[by_point], gradient.tocsr(), divergence, first
