"""The functional as a short sum of Kronecker products of space forms and time forms.

The weight is separable and the grid is a product, so this gives the space-time mesh's matrix at a
small part of the cost. It also reaches 3D + time, for which DOLFINx has no cell.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_isp.contraction import functional
from fem_isp.contraction.discretisation.problem import ScaledProblem, Weights
from fem_isp.contraction.discretisation.product import ProductSpace, Sparse
from fem_isp.contraction.discretisation.scaling import Scaling
from fem_isp.contraction.discretisation.space import HermiteSpace
from fem_isp.contraction.functional import COLLOCATION_DEGREE, EXACT_DEGREE, Jet
from fem_isp.equation.fields import sample
from fem_isp.equation.wave import WaveEquation
from fem_isp.runtime.compiling import compile_form

type Integrand = Callable[[Jet, Jet], ufl.core.expr.Expr]

# Row k stands for a function of time whose k-th derivative alone is non-zero.
_ORDERS = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


class SeparatedForms:
    """Assembles everything but the data terms. Collective."""

    def __init__(self, product: ProductSpace, wave: WaveEquation, scaling: Scaling) -> None:
        self._product, space, time = product, product.space, product.time
        self._problem = problem = ScaledProblem(space, wave, scaling)
        self._trial, self._test = (
            ufl.TrialFunction(space.function_space),
            ufl.TestFunction(space.function_space),
        )
        self._psi = [fem.Constant(space.mesh, np.zeros(3)) for _ in range(2)]
        self._rules = {degree: _time_rule(time, degree) for degree in (COLLOCATION_DEGREE, EXACT_DEGREE)}
        self._times, self._quadrature, self._at_times = self._rules[COLLOCATION_DEGREE]
        self._slope_at_start = time.tabulate(np.zeros((1, 1)), derivative=(1,))

        self._t = fem.Constant(space.mesh, 0.0)
        self._u, self._u_t, self._u_tt = (fem.Function(space.function_space) for _ in range(3))
        self._forcing = forcing = problem.forcing(self._t, self._u, self._u_t, ufl.grad(self._u))
        self.is_unforced = isinstance(forcing, ufl.classes.Zero)
        if not self.is_unforced:
            load = functional.load(forcing, Jet.separated(self._test, self._psi[1]), problem.c)
            self._load = self._compile(load, COLLOCATION_DEGREE)
            self._load_orders = [
                k
                for k in range(3)
                if _survives(functional.wave_operator(Jet.separated(self._test, _ORDERS[k]), problem.c))
            ]

    def set_weights(self, weights: Weights) -> None:
        self._weights = weights
        self._problem.set_weights(weights)
        self._norm_terms = list(self._factors(functional.h1_product, COLLOCATION_DEGREE, weights.eta))
        self._time_weights = self._quadrature * self._fading(self._times, weights.eta)

    def terms(self, *, elliptic: bool = False) -> Iterator[tuple[Sparse, Sparse]]:
        """The matrix's factors. ``elliptic`` puts Δv in place of the wave operator."""
        weights, c = self._weights, 0.0 if elliptic else self._problem.c
        yield from self._factors(lambda u, v: functional.residual(u, v, c), COLLOCATION_DEGREE, weights.eta)
        for in_space, in_time in self._factors(functional.regulariser, EXACT_DEGREE, 0.0):
            yield weights.epsilon * in_space, in_time
        mass = self._compile(self._initial_velocity(self._trial), EXACT_DEGREE)
        yield self._product.space.matrix(mass), (self._slope_at_start.T @ self._slope_at_start).tocsr()

    def velocity_load(self) -> np.ndarray:
        """The right-hand side's term in q, as a table."""
        form = self._compile(self._initial_velocity(self._problem.q), EXACT_DEGREE)
        in_space = fem.assemble_vector(form).array[self._product.space.dofs.ravel()]
        return np.outer(in_space, self._slope_at_start.toarray())

    def load(self, iterate: PETSc.Vec) -> np.ndarray:
        """The right-hand side's term in F(u_n), as a table: a space form at each Gauss point in time."""
        table, order = self._product.table(iterate), self._product.space.dofs.ravel()
        if self.is_unforced:
            return np.zeros_like(table)
        parts = np.zeros((3, self._times.size, order.size))
        for i in self._through_time(table):
            coefficients = fem.pack_coefficients(self._load)
            for k in self._load_orders:
                self._psi[1].value = _ORDERS[k]
                fem.assemble_vector(parts[k, i], self._load, coeffs=coefficients)
        with np.errstate(all="ignore"):
            return sum((parts[k].T * self._time_weights) @ self._at_times[k] for k in self._load_orders)[
                order
            ]

    def norm(self, vector: PETSc.Vec) -> float:
        """The W-weighted H¹ norm."""
        table = self._product.table(vector)
        with np.errstate(all="ignore"):
            square = sum(np.vdot(s @ table, table @ t) for s, t in self._norm_terms)
        return float(np.sqrt(abs(self._product.comm.allreduce(square))))

    def equation_residual(self, vector: PETSc.Vec) -> float:
        """The W-weighted L² norm of c u_tt − Δu − F(u)."""
        table = self._product.table(vector)
        squares = [fem.assemble_scalar(self._squared_residual) for _ in self._through_time(table)]
        return float(np.sqrt(self._product.comm.allreduce(self._time_weights @ squares)))

    @functools.cached_property
    def _squared_residual(self) -> fem.Form:
        u = Jet.separated(self._u, _ORDERS[0])._replace(tt=self._u_tt)
        return self._compile(
            (functional.wave_operator(u, self._problem.c) - self._forcing) ** 2, COLLOCATION_DEGREE
        )

    def _through_time(self, table: np.ndarray) -> Iterator[int]:
        """Set t, u, u_t and u_tt to their values at each Gauss point in turn."""
        order = self._product.space.dofs.ravel()
        derivatives = [at_times @ table.T for at_times in self._at_times]
        for i, t in enumerate(self._times):
            self._t.value = t
            for function, values in zip((self._u, self._u_t, self._u_tt), derivatives, strict=True):
                function.x.array[order] = values[i]
            yield i

    def _initial_velocity(self, velocity: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        v = Jet.separated(self._test, _ORDERS[1])
        return self._problem.velocity_weight * functional.initial_velocity(velocity, v)

    def _compile(self, integrand: ufl.core.expr.Expr, degree: int) -> fem.Form:
        return compile_form(self._problem.space_weight * integrand * self._product.space.dx(degree))

    def _fading(self, times: np.ndarray, eta: float) -> np.ndarray:
        return sample(
            lambda t: functional.time_weight(t[0], eta, self._weights.strength), times[:, None], "W"
        )

    def _factors(self, integrand: Integrand, degree: int, eta: float) -> Iterator[tuple[Sparse, Sparse]]:
        """Split an integrand by the orders of its time derivatives. One compiled form serves them all."""

        def with_psi(trial: Sequence[Any], test: Sequence[Any]) -> ufl.core.expr.Expr:
            return integrand(Jet.separated(self._trial, trial), Jet.separated(self._test, test))

        form = self._compile(with_psi(*self._psi), degree)
        times, quadrature, at_times = self._rules[degree]
        for j, k in itertools.product(range(3), repeat=2):
            if _survives(with_psi(_ORDERS[j], _ORDERS[k])):
                self._psi[0].value, self._psi[1].value = _ORDERS[j], _ORDERS[k]
                in_time = at_times[k].T * (quadrature * self._fading(times, eta)) @ at_times[j]
                yield self._product.space.matrix(form), scipy.sparse.csr_array(in_time)


def _time_rule(time: HermiteSpace, degree: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Gauss points in time, their weights, and the basis there with its first two derivatives."""
    points, weights = basix.make_quadrature(basix.CellType.interval, degree)
    times = (time.grid.axes[0][:-1, None] + time.spacing * points.T).ravel()
    at_times = [time.tabulate(times[:, None], derivative=(k,)).toarray() for k in range(3)]
    return times, np.resize(time.spacing * weights, times.size), at_times


def _survives(integrand: ufl.core.expr.Expr) -> bool:
    return not isinstance(integrand, ufl.classes.Zero)
