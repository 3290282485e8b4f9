"""The C¹ cubic Hermite element (Bogner–Fox–Schmit), which Basix does not provide."""

import functools

import basix
import basix.ufl
import numpy as np

from fem_isp.geometry.grid import CELL_NAMES, corners
from fem_isp.geometry.image import grid_points

# [end, order, point]: a cubic's value and slope at each end of (0, 1), from its values at 0, ⅓, ⅔ and 1.
_FUNCTIONALS = np.array([[[1, 0, 0, 0], [-5.5, 9, -4.5, 1]], [[0, 0, 0, 1], [-1, 4.5, -9, 5.5]]])


@functools.cache
def hermite_element(dimension: int) -> basix.ufl._ElementBase:
    """The tensor-product element, with 2^d degrees of freedom at each vertex.

    Bit k of a degree of freedom's number says whether it differentiates along axis k. These are
    derivatives on the reference cell, so the space is C¹ only on equal, equally oriented cells.
    """
    cell = basix.CellType[CELL_NAMES[dimension - 1]]
    points = grid_points((np.linspace(0.0, 1.0, 4),) * dimension)

    def at_vertex(vertex: np.ndarray) -> np.ndarray:
        rows = [functools.reduce(np.kron, _FUNCTIONALS[vertex, orders]) for orders in corners(dimension)]
        return np.array(rows)[:, None, :, None]

    x = [[points for _ in corners(dimension)]]
    matrices = [[at_vertex(vertex) for vertex in corners(dimension)]]
    for entities in basix.topology(cell)[1:]:
        x.append([np.zeros((0, dimension)) for _ in entities])
        matrices.append([np.zeros((0, 1, 0, 1)) for _ in entities])
    return basix.ufl.custom_element(
        cell,
        (),
        np.eye(4**dimension),
        x,
        matrices,
        interpolation_nderivs=0,
        map_type=basix.MapType.identity,
        sobolev_space=basix.SobolevSpace.H2,
        discontinuous=False,
        embedded_subdegree=3,
        embedded_superdegree=3,
    )
