"""Where a source is shown: the grid of its image, and the meshes of its Functions."""

import functools
from collections.abc import Callable

import basix.ufl
import numpy as np
import scipy.ndimage
from dolfinx import fem
from mpi4py import MPI
from scipy.interpolate import make_interp_spline

from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import longest_side
from fem_isp.geometry.domain import Domain
from fem_isp.geometry.grid import Grid
from fem_isp.geometry.image import Image, filled, grid_points
from fem_isp.geometry.spline import Spline
from fem_isp.runtime.errors import InputError

#: The fewest and the most points along an axis of an image, by dimension.
POINTS = {1: (401, 8001), 2: (201, 1201), 3: (65, 129)}
# A cubic cell is cut into this many linear ones along each axis, which keeps its number of nodes.
_CUTS = 3


class Canvas:
    """A box (d, 2), less what lies outside a closed boundary or the user's domain.

    Args:
        detail: The length of the smallest feature to show.
    """

    def __init__(
        self, box: np.ndarray, detail: float, boundary: Boundary, domain: Domain | None, comm: MPI.Comm
    ) -> None:
        self.box, self.detail, self._boundary, self.domain, self.comm = box, detail, boundary, domain, comm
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
        mesh = self.domain.mesh if self.domain else self._cells(source).mesh(self.comm)
        return self._interpolated(source, fem.functionspace(mesh, ("Lagrange", 3)))

    def nodal_function(self, source: Spline) -> fem.Function:
        """The source in the element of its mesh's own nodes. Collective."""
        mesh = self.domain.mesh if self.domain else _cut(self._cells(source)).mesh(self.comm)
        nodes, dtype = mesh.geometry.cmaps[0], mesh.geometry.x.dtype
        variant = basix.LagrangeVariant(nodes.variant)
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), nodes.degree, variant, dtype=dtype)
        return self._interpolated(source, fem.functionspace(mesh, element))

    def nodal_history(self, at: Callable[[float], Spline], times: np.ndarray) -> fem.Function:
        """A wave that is cubic between ``times``, on linear cells with time as the last axis. Collective."""
        if len(self.box) == 3:
            raise InputError("DOLFINx has no 4D cell, so a 3D wave has no space-time mesh: save a `movie`")
        grid = _cut(self._cells(at(0.0)).extruded(times))
        function = fem.Function(fem.functionspace(grid.mesh(self.comm), ("Lagrange", 1)), name="u")
        points = function.function_space.tabulate_dof_coordinates()[:, : grid.dimension]
        levels = np.rint(points[:, -1] / grid.axes[-1][1])
        for level, t in enumerate(grid.axes[-1]):
            function.x.array[levels == level] = at(t).at(points[levels == level, :-1])
        return function

    def _interpolated(self, source: Spline, space: fem.FunctionSpace) -> fem.Function:
        function = fem.Function(space, name="p", dtype=space.mesh.geometry.x.dtype)
        domain, dimension = self.domain, len(self.box)
        function.interpolate(lambda x: source.at(domain.coordinates(x.T) if domain else x[:dimension].T))
        return function

    @functools.cached_property
    def _shown(self) -> np.ndarray:
        points = grid_points(self.axes)
        shown = self._within(points, 0.0)
        if self.domain is not None:
            shown &= self.domain.contains(points)
        return shown.reshape([axis.size for axis in self.axes])

    def _within(self, points: np.ndarray, margin: float) -> np.ndarray:
        boundary, side = self._boundary, longest_side(self.box)
        # The polygon through the sensors cuts a little off the curve that they stand on.
        margin += min(boundary.spacing / 4, side / 200) if len(self.box) > 1 else 1e-9 * side
        if self.domain is not None:
            # The mesh knows the boundary better, corners too.
            margin += boundary.spacing * (len(self.box) > 1)
        within = ((points >= self.box[:, 0] - margin) & (points <= self.box[:, 1] + margin)).all(axis=1)
        return within & (boundary.signed_distance(points) <= margin) if boundary.closed else within

    def _cells(self, source: Spline) -> Grid:
        axes = []
        for knots, (lower, upper) in zip(source.knots, self.box, strict=True):
            edges, slack = np.unique(knots), 1e-6 * (upper - lower)
            axes.append(np.array([lower, *edges[(edges > lower + slack) & (edges < upper - slack)], upper]))
        reach = np.linalg.norm([np.diff(axis).max() for axis in axes]) / 2
        midpoints = grid_points(tuple((axis[1:] + axis[:-1]) / 2 for axis in axes))
        return Grid(tuple(axes), self._within(midpoints, reach).reshape([axis.size - 1 for axis in axes]))


class StoredCanvas(Canvas):
    """The canvas of a saved image, of whose boundary only the NaNs are left."""

    def __init__(self, image: Image, comm: MPI.Comm) -> None:
        self.axes, self.domain, self.comm = image.axes, None, comm
        self.box, self._shown = np.array([axis[[0, -1]] for axis in image.axes]), np.isfinite(image.values)
        knots, coefficients = [], filled(image).values
        for axis in image.axes:
            along = make_interp_spline(axis, coefficients)
            knots.append(along.t)
            coefficients = np.moveaxis(along.c, 0, -1)
        self.spline = Spline(tuple(knots), coefficients)

    def _cells(self, source: Spline) -> Grid:
        """About one cubic cell to three of the image's."""
        axes = tuple(np.linspace(a[0], a[-1], -(-(a.size - 1) // _CUTS) + 1) for a in self.axes)
        near = Image(self.axes, scipy.ndimage.maximum_filter(self._shown, _CUTS))
        midpoints = grid_points(tuple((axis[1:] + axis[:-1]) / 2 for axis in axes))
        return Grid(axes, near.at(midpoints).reshape([axis.size - 1 for axis in axes]) > 0)


def _cut(grid: Grid) -> Grid:
    places = [np.arange(_CUTS * (axis.size - 1) + 1) / _CUTS for axis in grid.axes]
    axes = tuple(np.interp(at, np.arange(a.size), a) for at, a in zip(places, grid.axes, strict=True))
    return Grid(axes, np.kron(grid.kept, np.ones([_CUTS] * grid.dimension, dtype=bool)))
