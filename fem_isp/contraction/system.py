"""The linear problem of one iteration, for one geometry: assembled and factored once."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.discretisation.observation import Observation
from fem_isp.contraction.discretisation.problem import Weights
from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.contraction.discretisation.scaling import Scaling
from fem_isp.contraction.discretisation.separated import SeparatedForms
from fem_isp.contraction.discretisation.space_time import SpaceTimeForms
from fem_isp.contraction.linear.solver import LinearSolver
from fem_isp.contraction.solution import Solution
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.spline import Spline
from fem_isp.runtime.petsc_options import new_prefix, options_set


class System:
    """Maps an iterate u_n and the traces to the minimiser u_{n+1}. Every method is collective.

    Args:
        on_mesh: Assemble the forms on the space-time mesh, rather than as space and time factors.
    """

    def __init__(
        self,
        product: ProductSpace,
        observation: Observation,
        wave: WaveEquation,
        scaling: Scaling,
        *,
        on_mesh: bool = False,
    ) -> None:
        self.product, self.observation, self.scaling = product, observation, scaling
        self._wave, self._on_mesh = wave, on_mesh
        self.separated = SeparatedForms(product, wave, scaling)
        self.solver: LinearSolver | None = None
        self._right, self.scratch = product.vector(), product.vector()
        self.depends_on_iterate = any(NodalForcing(wave, scaling.centre[None]).uses)

    @functools.cached_property
    def space_time(self) -> SpaceTimeForms:
        forms = SpaceTimeForms(self.product, self._wave, self.scaling)
        forms.set_weights(self.weights)
        return forms

    def set_weights(self, weights: Weights, present: np.ndarray) -> None:
        """Set the functional's numbers and the samples that exist. This discards the factorisation."""
        self.release()
        self.weights, self.present = weights, present
        self.separated.set_weights(weights)
        self.observation.set_weights(weights, present)
        if "space_time" in vars(self):
            self.space_time.set_weights(weights)
        self._velocity_load = self.separated.velocity_load()

    def matrix(self, options: Mapping[str, Any], *, elliptic: bool = False) -> PETSc.Mat:
        prefix = new_prefix()
        with options_set(prefix, options):
            matrix = self.product.matrix(prefix)
        terms = list(self.observation.terms())
        if not self._on_mesh:
            terms += self.separated.terms(elliptic=elliptic)
        self.product.assemble(terms, matrix)
        if self._on_mesh:
            self.space_time.add_matrix(matrix, elliptic=elliptic)
        return matrix

    def factor(self, matrix: PETSc.Mat, options: Mapping[str, Any], before_exact: Callable[[], None]) -> None:
        self.release()
        self.solver = LinearSolver(matrix, options, before_exact)

    def solve(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        assert self.solver is not None
        self.solver.solve(right, solution)

    def release(self) -> None:
        if self.solver is not None:
            self.solver.destroy()
            self.solver = None

    def fixed_load(self, traces: np.ndarray) -> np.ndarray:
        """The part of the right-hand side that does not change from one iteration to the next."""
        return self.observation.load(traces) + self._velocity_load

    def load(self, fixed: np.ndarray, iterate: PETSc.Vec | None) -> PETSc.Vec:
        """The right-hand side; without the term in F if there is no iterate."""
        if iterate is None:
            self.product.store(fixed, self._right, add_ghosts=True)
        elif self._on_mesh:
            # The space-time form holds the term in q itself.
            self.product.store(fixed - self._velocity_load, self._right, add_ghosts=True)
            self.space_time.add_load(iterate, self._right)
        else:
            self.product.store(fixed + self.separated.load(iterate), self._right, add_ghosts=True)
        return self._right

    def source(self, vector: PETSc.Vec) -> Spline:
        """u(·, 0) in the user's units, on every rank."""
        return Solution.of(self.product, self.scaling, vector).at(0.0)

    def source_values(self, vector: PETSc.Vec) -> np.ndarray:
        """u(·, 0) at this rank's vertices."""
        return self.product.blocks(vector)[:, self.product.time.vertices.argmin(), 0, 0].copy()
