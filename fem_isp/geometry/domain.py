"""The region that a DOLFINx mesh fills."""

import fem_isp.runtime.backend  # noqa: F401

# isort: split
import basix
import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from fem_isp.geometry.facets import Facets, area_vectors
from fem_isp.geometry.sensors import as_points, check_sensor_count
from fem_isp.geometry.vectors import dot, spanned_axes, unit
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import any_size

CELL_DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


class Domain:
    """A mesh's region. Making one is collective; its methods are local and agree on all ranks.

    Attributes:
        mesh: The mesh. Pickle cannot carry it, so an unpickled domain is the same region, with None here.
        dimension: That of its cells. Of a flat mesh stored with more coordinates, the constant ones
            are dropped from all points and bounds.
        bounds: The least and greatest coordinate on each axis, (d, 2).
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        if not isinstance(mesh, dolfinx.mesh.Mesh):
            raise InputError(f"a domain is made from a DOLFINx mesh, not from a {type(mesh).__name__}")
        cell = mesh.topology.cell_name() if len(mesh.geometry.cmaps) == 1 else "mixed"
        if cell not in CELL_DIMENSIONS:
            raise InputError(f"the mesh has {cell} cells: use one of {', '.join(CELL_DIMENSIONS)}")
        self.mesh = mesh
        self.dimension: int = mesh.topology.dim

        pieces = np.concatenate(any_size(mesh.comm).allgather(_boundary_pieces(mesh)))
        if not len(pieces):
            raise InputError("the mesh has no boundary: it must fill a region, not just cover its surface")
        self._axes = spanned_axes(pieces.reshape(-1, 3), self.dimension)
        pieces = pieces[..., self._axes]
        # Sort the pieces, so that their order does not depend on how the mesh was partitioned.
        pieces = pieces[np.lexsort(pieces.reshape(len(pieces), -1).T[::-1])]
        corners, middles, beneath = pieces[:, :-2], pieces[:, -2], pieces[:, -1]
        normals = unit(area_vectors(corners))
        normals *= np.sign(dot(normals, middles - beneath))[:, None]

        self.bounds = np.column_stack([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
        bulge = np.abs(dot(middles - corners[:, 0], normals)).max()
        rounding = 8 * float(np.finfo(mesh.geometry.x.dtype).eps) * np.abs(self.bounds).max()
        self._facets = Facets(corners, normals, 1.5 * bulge + rounding + 1e-10 * np.ptp(self.bounds, 1).max())

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"mesh": None}

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """Points (m, 3) of the mesh, without the constant coordinates."""
        return points[:, self._axes]

    def contains(self, points: ArrayLike) -> np.ndarray:
        """Whether each of ``points`` (m, d) is in the domain. Its boundary counts as inside."""
        return self._facets.contains(as_points(points, "point", self.dimension))

    def sensors(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Positions spread evenly over the outer boundary, and outward normals. In 1D, always both ends."""
        check_sensor_count(count)
        return self._facets.spread(count)


def _boundary_pieces(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """This rank's boundary as simplices (n, d + 2, 3): corners, true middle, and a point beneath that."""
    topology, dimension = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    to_cells = topology.connectivity(dimension - 1, dimension)
    cells = to_cells.array[to_cells.offsets[facets]]

    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    vertices = basix.geometry(element.cell_type).astype(float)
    sides = basix.topology(element.cell_type)[dimension - 1]
    cell_facets = topology.connectivity(dimension, dimension - 1).array.reshape(-1, len(sides))
    simplices = _subdivision(dimension, len(sides[0]), element.degree)

    pieces = []
    for index, side in enumerate(sides):
        corners = vertices[side[0]] + simplices @ (vertices[side[1:dimension]] - vertices[side[0]])
        middles = corners.mean(axis=1, keepdims=True)
        reference = np.concatenate([corners, middles, 0.99 * middles + 0.01 * vertices.mean(axis=0)], axis=1)
        table = element.tabulate(0, reference.reshape(-1, dimension).astype(element.dtype))[0, :, :, 0]
        # Round entries that are nearly 0 or 1, so that the mesh's own nodes come out exactly.
        table = np.where(np.abs(table - table.round()) < 64 * np.finfo(table.dtype).eps, table.round(), table)
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells[cell_facets[cells, index] == facets]]]
        pieces.append(np.einsum("pn,cnx->cpx", table, nodes, dtype=float).reshape(-1, dimension + 2, 3))
    return np.concatenate(pieces)


def _subdivision(dimension: int, vertex_count: int, degree: int) -> np.ndarray:
    """Simplices (n, d, d - 1) that tile the reference facet, finely if it may be curved."""
    if dimension == 1:
        return np.zeros((1, 1, 0))
    cuts = 1 if degree == 1 else degree * (8 if dimension == 2 else 2)
    if dimension == 2:
        return (np.arange(cuts)[:, None, None] + np.array([[0], [1]])) / cuts
    halves = np.array([[[0, 0], [1, 0], [0, 1]], [[1, 1], [0, 1], [1, 0]]])
    triangles = np.concatenate([halves + square for square in np.ndindex(cuts, cuts)])
    return (triangles if vertex_count == 4 else triangles[triangles.sum(axis=2).max(axis=1) <= cuts]) / cuts
