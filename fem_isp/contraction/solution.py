"""The contraction's u in the user's units, as plain arrays that outlive the solver and its meshes."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc
from scipy.interpolate import CubicHermiteSpline

from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.contraction.discretisation.space import HermiteSpace
from fem_isp.contraction.terms.scaling import Scaling
from fem_isp.geometry.grid import Grid
from fem_isp.geometry.spline import Spline
from fem_isp.runtime.parallel import any_size


@dataclass(frozen=True, eq=False)
class Solution:
    """Each rank holds all times for its own share of the vertices.

    Attributes:
        grid: The cells in space.
        times: The ends of the cells in time.
        vertices: The grid's flat numbers of this rank's vertices.
        coefficients: (vertices, times, 2, 2^d): the value and the slope in time of each Hermite
            coefficient in space. Slopes are per cell, so they hold in any units.
    """

    grid: Grid
    times: np.ndarray
    vertices: np.ndarray
    coefficients: np.ndarray
    comm: MPI.Comm

    @classmethod
    def of(cls, product: ProductSpace, scaling: Scaling, vector: PETSc.Vec) -> "Solution":
        space, times = product.space, product.time.grid.axes[0]
        blocks = vector.array_r.reshape(-1, times.size, 2, space.components)
        axes = zip(scaling.centre, space.grid.axes, strict=True)
        return cls(
            Grid(tuple(centre + scaling.length * axis for centre, axis in axes), space.grid.kept),
            scaling.duration * times,
            space.vertices[: len(blocks)],
            blocks[:, np.argsort(product.time.vertices)],
            product.comm,
        )

    def at(self, t: float, derivative: int = 0) -> Spline:
        """u(·, t) or a derivative of it in time, on every rank. Collective."""
        position = np.clip(t / self.times[1], 0, self.times.size - 1)
        cell = min(int(position), self.times.size - 2)
        basis = CubicHermiteSpline([0, 1], np.eye(4)[::2], np.eye(4)[1::2])
        shapes = basis(position - cell, derivative) / self.times[1] ** derivative
        local = np.einsum("vekc,ek->vc", self.coefficients[:, cell : cell + 2], shapes.reshape(2, 2))
        whole = np.full((np.prod(self.grid.vertex_shape), local.shape[1]), np.nan)
        for vertices, values in self.comm.allgather((self.vertices, local)):
            whole[vertices] = values
        return Spline.from_hermite(self.grid.axes, whole.reshape(*self.grid.vertex_shape, -1))

    def space(self) -> HermiteSpace:
        """On a new mesh with time as its last axis. Collective."""
        return HermiteSpace(self.grid.extruded(self.times), self.comm)

    def function(self, space: HermiteSpace | None = None) -> fem.Function:
        """u in such a space, which is new by default. Collective."""
        space = space or self.space()
        function = fem.Function(space.function_space, name="u")
        # The space-time mesh is shared out in its own way, so each rank's share visits the others in turn.
        vertices, times = np.divmod(space.vertices, self.times.size)
        for rank in range(self.comm.size):
            held, coefficients = any_size(self.comm).bcast((self.vertices, self.coefficients), root=rank)
            rows = np.full(np.prod(self.grid.vertex_shape), -1)
            rows[held] = np.arange(held.size)
            here = rows[vertices] >= 0
            values = coefficients[rows[vertices[here]], times[here]]
            function.x.array[space.dofs[here].ravel()] = values.ravel()
        return function
