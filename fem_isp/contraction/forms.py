"""All that defines one iteration, for users who assemble and solve it themselves."""

import functools
from collections.abc import Callable

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fem_isp.contraction.system import System
from fem_isp.geometry.image import Image
from fem_isp.geometry.spline import Spline


class Forms:
    """One iteration's linear problem, on the space-time mesh of the unit domain. Time is its last axis.

    With A and b assembled from ``a`` and ``L``, the next iterate solves
    ``(A + data_matrix) u = b + data_vector``. The data terms are sums over the samples, which UFL cannot
    express, so they come assembled. ``Solver`` makes this object, and all its members are collective.

    Attributes:
        a: The UFL form of the residual, the regulariser, the initial velocity and your own terms. Under β it
            holds ``iterate``, and must be assembled anew in each iteration.
        L: Their right-hand side, with F taken at ``iterate``.
        iterate: u_n, a ``Function`` of the forms' space. Its values are in the user's unit of pressure.
    """

    def __init__(self, system: System, traces: np.ndarray, draw: Callable[[Spline], Image]) -> None:
        forms = system.space_time
        self.a, self.L, self.iterate = forms.a, forms.L, forms.iterate
        self._system, self._mesh, self._draw = system, forms.mesh, draw
        # Taken now, since the solver may go on to other recordings.
        self._terms, self._load = list(system.observation.terms()), system.data_load(traces)
        scaling = system.scaling
        self._origin = np.append(scaling.centre, 0.0)
        self._units = np.append(np.full_like(scaling.centre, scaling.length), scaling.duration)
        self._owned = self.iterate.function_space.dofmap.index_map.size_local

    @functools.cached_property
    def data_matrix(self) -> PETSc.Mat:
        """The data terms' matrix, numbered and distributed as ``assemble_matrix`` does for ``a``."""
        product = self._system.product
        product.assemble(self._terms, ours := product.matrix(kind="aij"))
        rows = (self._owned, product.size)
        starts = np.arange(self._owned + 1, dtype=PETSc.IntType)
        csr = starts, self._mesh.positions[: self._owned], np.ones(self._owned)
        selection = PETSc.Mat().createAIJ((rows, ours.getSizes()[1]), csr=csr, comm=product.comm)
        matrix = ours.ptap(selection.transpose())
        ours.destroy()
        selection.destroy()
        return matrix

    @functools.cached_property
    def data_vector(self) -> PETSc.Vec:
        """The data terms' right-hand side, numbered and distributed as ``assemble_vector`` does for ``L``."""
        product, function = self._system.product, fem.Function(self.iterate.function_space)
        product.store(self._load, vector := product.vector(), add_ghosts=True)
        self._mesh.read(vector, function)
        values = function.x.array[: self._owned].copy()
        return PETSc.Vec().createWithArray(values, comm=product.comm)

    def to_user(self, points: ArrayLike) -> np.ndarray:
        """Points (..., d + 1) of the mesh, as positions and times in the user's units."""
        return self._origin + self._units * np.asarray(points)

    def to_unit(self, points: ArrayLike) -> np.ndarray:
        """Positions and times (..., d + 1) in the user's units, as points of the mesh."""
        return (np.asarray(points) - self._origin) / self._units

    def source(self, u: fem.Function) -> Image:
        """p = u(·, 0) for a ``Function`` of the forms' space, in the user's units, on every rank."""
        self._mesh.add_values(u.x.array[: self._owned], vector := self._system.product.vector())
        return self._draw(self._system.source(vector))
