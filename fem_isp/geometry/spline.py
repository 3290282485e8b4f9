"""A source as a tensor-product cubic. It is small enough for every rank to hold."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.interpolate import BSpline, NdBSpline

from fem_isp.geometry.image import nearest_present


def along_axes(matrices: list[scipy.sparse.csr_array], values: np.ndarray) -> np.ndarray:
    """Apply one matrix along each axis of ``values``."""
    for matrix in matrices:
        product = matrix @ values.reshape(len(values), math.prod(values.shape[1:]))
        values = np.moveaxis(product.reshape(matrix.shape[0], *values.shape[1:]), 0, -1)
    return values


def basis(knots: np.ndarray, positions: np.ndarray) -> scipy.sparse.csr_array:
    """The cubic B-splines at ``positions``; beyond the knots, their values at the nearer end."""
    if not len(positions):
        return scipy.sparse.csr_array((0, knots.size - 4))
    return BSpline.design_matrix(np.clip(positions, knots[3], knots[-4]), knots, 3)


@dataclass(frozen=True, eq=False)
class Spline:
    """Cubic B-spline ``coefficients`` on ``knots``, one vector an axis."""

    knots: tuple[np.ndarray, ...]
    coefficients: np.ndarray

    @classmethod
    def from_hermite(cls, axes: tuple[np.ndarray, ...], data: np.ndarray) -> "Spline":
        """From values and slopes per cell width, (*vertices, 2^d), with NaN at vertices that have none."""
        dimension, missing = len(axes), np.isnan(data[..., 0])
        data = data[nearest_present(missing)]
        data[missing, 1:] = 0.0
        # The lowest bit of the last index differentiates along the first axis.
        data = data.reshape(*missing.shape, *[2] * dimension)
        order = [k for axis in range(dimension) for k in (axis, 2 * dimension - 1 - axis)]
        data = data.transpose(order).reshape([2 * axis.size for axis in axes])
        # With double knots, the coefficients are the Bézier points on either side of each vertex.
        to_bezier = [
            scipy.sparse.kron(scipy.sparse.eye_array(a.size), [[1, -1 / 3], [1, 1 / 3]], "csr") for a in axes
        ]
        knots = tuple(np.repeat([2 * a[0] - a[1], *a, 2 * a[-1] - a[-2]], 2) for a in axes)
        return cls(knots, along_axes(to_bezier, data))

    def at(self, points: np.ndarray) -> np.ndarray:
        lower, upper = np.array([(knots[3], knots[-4]) for knots in self.knots]).T
        return NdBSpline(self.knots, self.coefficients, 3)(np.clip(points, lower, upper))

    def on_axes(self, axes: tuple[np.ndarray, ...]) -> np.ndarray:
        return along_axes([basis(*pair) for pair in zip(self.knots, axes, strict=True)], self.coefficients)
