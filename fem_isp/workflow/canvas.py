"""Where a source is shown: the grid of its image, and the meshes of its Functions."""

import functools
from collections.abc import Callable

import basix.ufl
import numpy as np
import scipy.ndimage
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from scipy.interpolate import make_interp_spline

from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import box_of, longest_side, widened
from fem_isp.geometry.domain import Domain
from fem_isp.geometry.grid import Grid
from fem_isp.geometry.image import Image, filled, grid_points
from fem_isp.geometry.spline import Spline
from fem_isp.runtime.errors import InputError

#: By dimension, an image's points along an axis: (fewest, most unless the source has more unknowns).
POINTS = {1: (401, 8001), 2: (201, 1201), 3: (65, 129)}
_CUTS = 3  # A cubic cell is cut into this many linear ones along each axis, which keeps its number of nodes.
_STRIDE = 4  # To save time, the distance to the boundary is first found only at pixels this many apart.


class Canvas:
    """A box (d, 2), less what lies outside a closed boundary or the user's domain.

    Args:
        detail: The length of the smallest feature to show.
        unknowns: How many the source has in that length: 1 for a spline, and 2 for a Hermite cell.
    """

    def __init__(
        self,
        box: np.ndarray,
        detail: float,
        boundary: Boundary,
        domain: Domain | None,
        comm: MPI.Comm,
        unknowns: int = 1,
    ) -> None:
        self.box, self.detail, self._boundary, self.domain, self.comm = box, detail, boundary, domain, comm
        shown, (fewest, most) = box if domain is None else domain.bounds, POINTS[len(box)]
        wanted, solved = (
            np.ceil(density * np.ptp(sides, axis=1) / detail - 1e-6).astype(int) + 1
            for density, sides in ((2, shown), (unknowns, box))
        )
        counts = np.clip(wanted, fewest, np.maximum(most, solved))
        self.axes = tuple(np.linspace(a, b, count) for (a, b), count in zip(shown, counts, strict=True))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"comm": MPI.COMM_SELF}

    @property
    def mesh(self) -> Mesh | None:
        """The user's mesh, if they gave one and it has not been pickled."""
        return self.domain.mesh if self.domain else None

    def image(self, source: Spline) -> Image:
        return self.masked(source.on_axes(self.axes))

    def masked(self, values: np.ndarray) -> Image:
        return Image(self.axes, np.where(self._shown, values, np.nan))

    def function(self, source: Spline) -> fem.Function:
        """The source on the user's mesh, or exactly, on its own cells that meet the domain. Collective."""
        mesh = self.mesh or self._cells(source).mesh(self.comm)
        return self._interpolated(source, fem.functionspace(mesh, ("Lagrange", 3)))

    def nodal_function(self, source: Spline) -> fem.Function:
        """The source in the element of its mesh's own nodes. Collective."""
        mesh = self.mesh or _cut(self._cells(source)).mesh(self.comm)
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
        domain, dimension = self.domain if self.mesh else None, len(self.box)
        function.interpolate(lambda x: source.at(domain.coordinates(x.T) if domain else x[:dimension].T))
        return function

    @functools.cached_property
    def _shown(self) -> np.ndarray:
        margin = self._margin()
        sides = zip(self.axes, widened(self.box, margin), strict=True)
        shown = functools.reduce(np.logical_and.outer, [(a >= low) & (a <= high) for a, (low, high) in sides])

        def points(where: np.ndarray) -> np.ndarray:
            return np.column_stack([a[i] for a, i in zip(self.axes, np.nonzero(where), strict=True)])

        if self._boundary.closed:
            coarse = tuple(axis[::_STRIDE] for axis in self.axes)
            rough = self._boundary.signed_distance(grid_points(coarse)).reshape([a.size for a in coarse])
            distance = rough[np.ix_(*(np.arange(axis.size) // _STRIDE for axis in self.axes))]
            near = np.abs(distance - margin) <= _STRIDE * np.linalg.norm([a[1] - a[0] for a in self.axes])
            if near.any():
                distance[near] = self._boundary.signed_distance(points(near))
            shown &= distance <= margin
        if self.domain is not None and shown.any():
            shown[shown.copy()] = self.domain.contains(points(shown))
        return shown

    def _margin(self) -> float:
        """How far beyond the polygon through the sensors to show, since it cuts inside their true curve."""
        spacing, side = self._boundary.spacing, longest_side(self.box)
        if len(self.box) == 1:
            return 1e-9 * side
        # With a `domain`, allow a whole spacing more, since its mesh then trims the picture exactly.
        return min(spacing / 4, side / 200) + (0.0 if self.domain is None else spacing)

    def _cells(self, source: Spline) -> Grid:
        axes = []
        for knots, (lower, upper) in zip(source.knots, self.box, strict=True):
            edges, slack = np.unique(knots), 1e-6 * (upper - lower)
            axes.append(np.array([lower, *edges[(edges > lower + slack) & (edges < upper - slack)], upper]))
        if not self._boundary.closed:
            return Grid.whole(*axes)
        reach = np.linalg.norm([np.diff(axis).max() for axis in axes]) / 2 + self._margin()
        return _cells_where(tuple(axes), lambda points: self._boundary.signed_distance(points) <= reach)


class StoredCanvas(Canvas):
    """The canvas of a saved image. The boundary is not saved, so the image's NaNs mark the outside."""

    def __init__(self, image: Image, comm: MPI.Comm) -> None:
        self.axes, self.domain, self.comm = image.axes, None, comm
        self.box, self._shown = box_of(image.axes), np.isfinite(image.values)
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
        return _cells_where(axes, lambda points: near.at(points) > 0)


def _cells_where(axes: tuple[np.ndarray, ...], is_kept: Callable[[np.ndarray], np.ndarray]) -> Grid:
    midpoints = grid_points(tuple((axis[1:] + axis[:-1]) / 2 for axis in axes))
    return Grid(axes, is_kept(midpoints).reshape([axis.size - 1 for axis in axes]))


def _cut(grid: Grid) -> Grid:
    places = [np.arange(_CUTS * (axis.size - 1) + 1) / _CUTS for axis in grid.axes]
    axes = tuple(np.interp(at, np.arange(a.size), a) for at, a in zip(places, grid.axes, strict=True))
    return Grid(axes, np.kron(grid.kept, np.ones([_CUTS] * grid.dimension, dtype=bool)))
