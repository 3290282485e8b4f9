"""Spectral elements along one axis. The operators on a grid are Kronecker sums of these."""

import functools

import basix
import numpy as np
import scipy.sparse

from fem_isp.geometry.grid import Grid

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
        weights = _basis(self.degree, (positions - self.edges[cells]) / self.width, derivative)
        return cells[:, None] * self.degree + np.arange(self.degree + 1), weights / self.width**derivative


def _basis(degree: int, points: np.ndarray, derivative: int) -> np.ndarray:
    """Values or slopes (point, node) on the unit cell, with its nodes in increasing order."""
    variant = basix.LagrangeVariant.gll_warped
    element = basix.create_element(basix.ElementFamily.P, basix.CellType.interval, degree, variant)
    return element.tabulate(derivative, points[:, None])[-1, :, :, 0][:, element.points[:, 0].argsort()]


@functools.lru_cache(maxsize=32)
def _on_unit_cells(cells: int, degree: int) -> tuple[np.ndarray, np.ndarray, Sparse, Sparse, Sparse]:
    """Every cell has the same entries to the last bit, so that step.c can apply one block all along a row."""
    points, weights = basix.make_quadrature(basix.CellType.interval, 2 * degree - 1, basix.QuadratureType.gll)
    points, weights = np.sort(points[:, 0]), np.tile(weights[points[:, 0].argsort()], cells)
    starts = np.arange(cells)[:, None]
    nodes, node_of = np.append(starts + points[:-1], cells), (starts * degree + np.arange(degree + 1)).ravel()
    copies = scipy.sparse.eye_array(nodes.size, format="csr")[node_of]
    slopes = _basis(degree, points, 1)
    slopes[np.abs(slopes) < 1e-12] = 0.0
    gradient = scipy.sparse.kron(scipy.sparse.eye_array(cells), slopes, "csr") @ copies
    per_mass, weighted = (scipy.sparse.diags_array(each) for each in (1 / (weights @ copies), weights))
    divergence, first = per_mass @ -gradient.T @ weighted, per_mass @ copies.T @ weighted @ gradient
    return nodes, nodes[node_of], gradient, divergence.tocsr(), first.tocsr()
