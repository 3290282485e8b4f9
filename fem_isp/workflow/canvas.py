"""Where a source is shown: the grid of its image, and the mesh of its Function."""

import functools

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.domain import Domain
from fem_isp.geometry.grid import Grid
from fem_isp.geometry.image import Image, grid_points
from fem_isp.geometry.spline import Spline

#: The fewest and the most points along an axis of an image, by dimension.
POINTS = {1: (401, 8001), 2: (201, 1201), 3: (65, 129)}


class Canvas:
    """A box (d, 2), less what lies outside a closed boundary or the user's domain.

    Args:
        detail: The length of the smallest feature to show.
    """

    def __init__(
        self, box: np.ndarray, detail: float, boundary: Boundary, domain: Domain | None, comm: MPI.Comm
    ) -> None:
        self._box, self._boundary, self._domain, self.comm = box, boundary, domain, comm
        shown = box if domain is None else domain.bounds
        steps = np.ceil(2 * np.ptp(shown, axis=1) / detail - 1e-6).astype(int)
        counts = np.clip(steps + 1, *POINTS[len(box)])
        self.axes = tuple(np.linspace(a, b, count) for (a, b), count in zip(shown, counts, strict=True))

    def image(self, source: Spline) -> Image:
        return self.masked(source.on_axes(self.axes))

    def masked(self, values: np.ndarray) -> Image:
        return Image(self.axes, np.where(self._shown, values, np.nan))

    def function(self, source: Spline) -> fem.Function:
        """The source on the user's mesh, or exactly, on its own cells that meet the domain. Collective."""
        mesh = self._domain.mesh if self._domain else self._cells(source).mesh(self.comm)
        function = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)), name="p")
        domain, dimension = self._domain, len(self._box)
        function.interpolate(lambda x: source.at(domain.coordinates(x.T) if domain else x[:dimension].T))
        return function

    @functools.cached_property
    def _shown(self) -> np.ndarray:
        points = grid_points(self.axes)
        shown = self._within(points, 0.0)
        if self._domain is not None:
            shown &= self._domain.contains(points)
        return shown.reshape([axis.size for axis in self.axes])

    def _within(self, points: np.ndarray, margin: float) -> np.ndarray:
        boundary, side = self._boundary, np.ptp(self._box, axis=1).max()
        # The polygon through the sensors cuts a little off the curve that they stand on.
        margin += min(boundary.spacing / 4, side / 200) if len(self._box) > 1 else 1e-9 * side
        if self._domain is not None:
            # The mesh knows the boundary better, corners too.
            margin += boundary.spacing * (len(self._box) > 1)
        within = ((points >= self._box[:, 0] - margin) & (points <= self._box[:, 1] + margin)).all(axis=1)
        return within & (boundary.signed_distance(points) <= margin) if boundary.closed else within

    def _cells(self, source: Spline) -> Grid:
        axes = []
        for knots, (lower, upper) in zip(source.knots, self._box, strict=True):
            edges, slack = np.unique(knots), 1e-6 * (upper - lower)
            axes.append(np.array([lower, *edges[(edges > lower + slack) & (edges < upper - slack)], upper]))
        reach = np.linalg.norm([np.diff(axis).max() for axis in axes]) / 2
        midpoints = grid_points(tuple((axis[1:] + axis[:-1]) / 2 for axis in axes))
        return Grid(tuple(axes), self._within(midpoints, reach).reshape([axis.size - 1 for axis in axes]))
