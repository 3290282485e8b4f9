"""The functional as a short sum of Kronecker products of space forms and time forms.

The grid is a product, so for separable terms this gives the space-time mesh's matrix at a small part of
the cost. It also reaches 3D + time, for which DOLFINx has no cell.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from fem_isp.contraction.discretisation.axes import TimeRule
from fem_isp.contraction.discretisation.binding import Binding
from fem_isp.contraction.discretisation.coefficients import AtGaussPoints, Integral, Load, Sampling, integral
from fem_isp.contraction.discretisation.product import Kronecker, ProductSpace
from fem_isp.contraction.functional import COLLOCATION_DEGREE, Jet
from fem_isp.contraction.terms.probe import Probe, probe
from fem_isp.contraction.terms.problem import Problem, Term, holds, is_zero
from fem_isp.runtime.compiling import compile_form


class SeparatedForms:
    """Assembles everything but the data terms, on the mesh of space. Collective.

    Attributes:
        inseparable: The names of the terms whose matrices it cannot assemble.
        vanishing: Those of the user's terms that should add to the matrix, but are zero at every Gauss point.
        fingerprint: A value on this rank that changes whenever the matrix does.
    """

    def __init__(self, product: ProductSpace, problem: Problem) -> None:
        self._product, self._problem, space = product, problem, product.space
        self._binding = Binding(space, problem.symbols)
        self._trial = ufl.TrialFunction(space.function_space)
        self._test = ufl.TestFunction(space.function_space)
        # Row k stands for a function of time whose k-th derivative alone is non-zero.
        self._orders = np.eye(problem.symbols.orders.max() + 1).tolist()
        self._psi = fem.Constant(space.mesh, np.zeros(len(self._orders)))
        self._iterate = u, u_t, u_tt, *lossy = [fem.Function(space.function_space) for _ in self._orders]
        jet, *of_loss = (Jet.separated(each, self._orders[0]) for each in (u, *lossy))
        self._previous = [jet._replace(t=u_t, tt=u_tt), *of_loss]
        self._probes = {term: self._probe(term) for term in problem.terms}
        self.inseparable = [term.name for term, found in self._probes.items() if found.products is None]
        zero = [term for term, found in self._probes.items() if found.products == []]
        self.vanishing = [term.name for term in zero if term.is_users and not is_zero(term.bilinear)]
        self.fingerprint = [found.digest for found in self._probes.values()]
        self._loads: dict[Term, Any] = {}  # Each term's load, made ready on first use.

    def terms(self) -> Iterator[Kronecker]:
        for term, found in self._probes.items():
            rule = self._rule(term)
            for product in found.products or ():
                j, k = product.orders
                u, v = _jets(self._trial, self._orders[j]), _jets(self._test, self._orders[k])
                form = self._compile(term.bilinear, term.degree, u=u, v=v)
                self._binding.set_time(product.peak)
                in_space = self._product.space.matrix(form)
                in_time = rule.basis[k].T * (rule.weights * product.profile) @ rule.basis[j]
                order = j % 3 + k % 3
                yield Kronecker(in_space, scipy.sparse.csr_array(in_time), order)
                if j != k:
                    yield Kronecker(in_space.T.tocsr(), scipy.sparse.csr_array(in_time.T), order)

    def integrals(self) -> list[Integral]:
        """The functional's terms, as coefficients at their Gauss points."""
        comm = self._product.comm
        return [
            integral(term.bilinear, found.products or (), self._sampling(term), comm)
            for term, found in self._probes.items()
        ]

    @functools.cached_property
    def varying(self) -> Load | None:
        """For tables of u_n and u: what u_n adds to the matrix's product with u, if anything."""
        term = self._problem.terms[0]
        return None if is_zero(term.varying) else Load(term.varying, self._sampling(term))

    @functools.cached_property
    def fixed_load(self) -> np.ndarray:
        return self.load(None)

    def load(self, iterate: PETSc.Vec | None) -> np.ndarray:
        """As a table, the right-hand side's part in F(u_n); with no iterate, all its other parts."""
        product, previous = self._product, self._problem.symbols.previous
        load = np.zeros((product.space.dofs.size, product.time.dofs.size))
        for term in self._problem.terms:
            if not is_zero(term.linear) and holds(term.linear, previous) != (iterate is None):
                with np.errstate(all="ignore"):
                    load += self._load(term, iterate)
        return load

    def equation_residual(self, vector: PETSc.Vec) -> float:
        """The W-weighted L² norm of c u_tt − Δu − F(u)."""
        square, rule = self._squared_residual, self._rule(self._problem.terms[0])
        if isinstance(square, AtGaussPoints):
            total = sum(each.sum() for _, (each,) in square(self._product.table(vector, "F")))
        else:
            total = rule.weights @ [fem.assemble_scalar(square) for _ in self._through_time(rule, vector)]
        return float(np.sqrt(self._product.comm.allreduce(total)))

    @functools.cached_property
    def _squared_residual(self) -> AtGaussPoints | fem.Form:
        """It is compiled only where NumPy cannot give it."""
        problem = self._problem
        square = (problem.weight * problem.residual) ** 2
        if problem.symbols.has_timed_function(square) or has_type(square, ufl.classes.Grad):
            return self._compile(square, COLLOCATION_DEGREE)
        return AtGaussPoints([square], self._sampling(problem.terms[0]))

    def _load(self, term: Term, iterate: PETSc.Vec | None) -> np.ndarray:
        space = self._product.space
        (form, orders), rule = self._load_form(term), self._rule(term)
        parts = np.zeros((len(orders), rule.times.size, space.dofs.size))
        for i in self._through_time(rule, iterate):
            coefficients = fem.pack_coefficients(form)
            for part, k in zip(parts, orders, strict=True):
                self._psi.value = self._orders[k]
                fem.assemble_vector(part[i], form, coeffs=coefficients)
        tests = (rule.weights[:, None] * rule.basis[k] for k in orders)
        load = sum(part.T @ test for part, test in zip(parts, tests, strict=True))
        return load[space.dofs.ravel()]

    def _load_form(self, term: Term) -> tuple[fem.Form, list[int]]:
        """One form for all the orders of v in time, so that F is compiled once; and those that occur."""
        if term not in self._loads:
            symbols = self._problem.symbols
            only = [
                ufl.as_vector([v * int(n == k) for v, n in zip(symbols.v, symbols.orders, strict=True)])
                for k in range(len(self._orders))
            ]
            orders = [k for k, v in enumerate(only) if not is_zero(ufl.replace(term.linear, {symbols.v: v}))]
            form = self._compile(term.linear, term.degree, v=_jets(self._test, self._psi))
            self._loads[term] = form, orders
        return self._loads[term]

    def _through_time(self, rule: TimeRule, iterate: PETSc.Vec | None) -> Iterator[int]:
        """Set t, and the iterate with its derivatives in time, to their values at each Gauss point."""
        derivatives = []
        if iterate is not None:
            table = self._product.table(iterate)[np.argsort(self._product.space.dofs.ravel())]
            derivatives = [basis @ table.T for basis in rule.basis]
        for i, t in enumerate(rule.times):
            self._binding.set_time(t)
            for function, values in zip(self._iterate, derivatives, strict=False):
                function.x.array[:] = values[i]
            yield i

    def _rule(self, term: Term) -> TimeRule:
        return self._product.time_rule(None if term.at_start else term.degree, self._problem.loss_order)

    def _sampling(self, term: Term) -> Sampling:
        lookup = functools.partial(self._binding.values, degree=term.degree)
        return Sampling(self._problem.symbols, lookup, self._product.box_rule(term.degree), self._rule(term))

    def _probe(self, term: Term) -> Probe:
        count = len(self._product.space.gauss_points(term.degree))
        lookup = functools.partial(self._binding.values, degree=term.degree)
        return probe(term, self._problem.symbols, lookup, count, self._rule(term).times, self._product.comm)

    def _compile(self, integrand: Expr, degree: int, **jets: list[Jet]) -> fem.Form:
        bound = self._binding.bind(integrand, degree, previous=self._previous, **jets)
        return compile_form(bound * self._product.space.dx(degree))


class AxisForms(SeparatedForms):
    """Evaluates F along the axes instead of compiling it. F must not hold a space-time Function.

    This is for 3D, where a compiled kernel pairs each of a cell's 64 functions with each of its points.
    """

    def _load(self, term: Term, iterate: PETSc.Vec | None) -> np.ndarray:
        if term not in self._loads:
            self._loads[term] = Load(term.linear, self._sampling(term))
        vector = self._product.vector() if iterate is None else iterate
        return self._loads[term](self._product.table(vector, "F"))


def _jets(v: Expr, psi: Any) -> list[Jet]:
    """Of v(x) ψ(t); and of its D^α, if ``psi`` has a fourth entry for D^α ψ."""
    return [Jet.separated(v, psi), *(Jet.separated(v, (each, 0.0, 0.0)) for each in list(psi)[3:])]
