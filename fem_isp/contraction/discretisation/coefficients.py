"""The functional's terms as coefficients at Gauss points, for quadrature along the axes.

A bilinear term is Σ ∫ K(x) k(t) D^α u D^β v. Evaluating it where u has only the derivative α, and v only β,
gives that K. So our terms and the user's go the same way, and nothing is compiled.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from fem_isp.contraction.discretisation.axes import BoxRule, Orders, TimeRule
from fem_isp.contraction.terms.probe import Lookup, Product
from fem_isp.contraction.terms.symbols import Symbols
from fem_isp.equation.pointwise import Pointwise, lowered


class Sampling(NamedTuple):
    """Where a term is evaluated. ``lookup`` gives its fields at the Gauss points in space."""

    symbols: Symbols
    lookup: Lookup
    rule: BoxRule
    time: TimeRule


class Coefficient(NamedTuple):
    """The factor of D^trial u D^test v, times the quadrature weights, split into space and time."""

    trial: Orders
    test: Orders
    in_space: np.ndarray
    in_time: np.ndarray


class Integral(NamedTuple):
    """The bilinear part of one term, on this rank's cells."""

    rule: BoxRule
    time: TimeRule
    coefficients: list[Coefficient]

    def in_time(self, each: Coefficient) -> np.ndarray:
        """A coefficient's matrix in time."""
        return self.time.basis[each.test[0]].T * each.in_time @ self.time.basis[each.trial[0]]


def integral(bilinear: Expr, products: Sequence[Product], at: Sampling, comm: MPI.Comm) -> Integral:
    """``products`` are those that probing the term found. Collective."""
    symbols, lookup, rule, time = at
    evaluate = Pointwise([bilinear], [symbols.t, symbols.u, symbols.v], lookup)
    used = _held([bilinear], symbols.u, symbols)
    jets = {orders: _unit(symbols, entries) for orders, entries in used.items()}
    coefficients = []
    for product, one, other in itertools.product(products, jets, jets):
        if (one[0], other[0]) != product.orders or one > other:
            continue
        (values,) = evaluate(product.peak, jets[one], jets[other])
        if comm.allreduce(bool(np.any(values)), op=MPI.LOR):
            parts = rule.embedded(values * rule.weights), product.profile * time.weights
            coefficients += [Coefficient(*pair, *parts) for pair in sorted({(one, other), (other, one)})]
    return Integral(rule, time, coefficients)


class AtGaussPoints:
    """Expressions in x, t, the iterate and perhaps u, a batch of times at once."""

    def __init__(self, expressions: Sequence[Expr], at: Sampling) -> None:
        symbols, lookup, self._rule, self._time = at
        self._evaluate = Pointwise(expressions, [symbols.t, symbols.previous, symbols.u], lookup)
        self._entries = [_held(expressions, jet, symbols) for jet in (symbols.previous, symbols.u)]

    def __call__(self, *tables: np.ndarray) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Given tables of the iterate and perhaps u: each batch, and its values times quadrature weights."""
        rule, time, given = self._rule, self._time, zip(tables, self._entries, strict=False)
        batches = [rule.derivatives(rule.rows(table), time, held) for table, held in given]
        for parts in zip(*batches, strict=True):
            batch, jets = parts[0][0], list[dict[tuple[int], np.ndarray]]([{}, {}])
            for jet, (_, fields), held in zip(jets, parts, self._entries, strict=False):
                picked = {orders: rule.picked(field) for orders, field in fields.items()}
                jet |= {(i,): picked[orders] for orders, entries in held.items() for i in entries}
            weights = np.outer(time.weights[batch], rule.weights)
            yield batch, [weights * values for values in self._evaluate(time.times[batch, None], *jets)]


class Load:
    """The linear part of one term; or, for a given u, a bilinear part."""

    def __init__(self, linear: Expr, at: Sampling) -> None:
        symbols, _, self._rule, self._time = at
        self._tests = _held([linear], symbols.v, symbols)
        jets = (ufl.as_vector(_unit(symbols, entries).tolist()) for entries in self._tests.values())
        factors = [ufl.replace(linear, {symbols.v: jet}) for jet in jets]
        self._factors = AtGaussPoints(factors, at)

    def __call__(self, iterate: np.ndarray, *u: np.ndarray) -> np.ndarray:
        """The load vector for an iterate. All are tables."""
        if not self._tests:
            return np.zeros_like(iterate)
        embedded = ((batch, map(self._rule.embedded, each)) for batch, each in self._factors(iterate, *u))
        batches = ((batch, dict(zip(self._tests, fields, strict=True))) for batch, fields in embedded)
        orders = sorted({each[0] for each in self._tests})
        return self._rule.table(self._rule.tested(self._time, batches, orders))


def _held(expressions: Sequence[Expr], jet: Expr, symbols: Symbols) -> dict[Orders, list[int]]:
    """The derivatives in a jet that the expressions use, each with its entries of the jet."""
    used = {
        int(node.ufl_operands[1][0])
        for expression in expressions
        for node in unique_pre_traversal(expand_indices(lowered(expression)))
        if isinstance(node, ufl.classes.Indexed) and node.ufl_operands[0] is jet
    }
    axes = np.eye(symbols.dimension, dtype=int)
    in_space = [*[0 * axes[0]] * 3, *axes, *axes, *(a + b for a in axes for b in axes)] * 2
    held = defaultdict(list)
    for entry in sorted(used):
        held[int(symbols.orders[entry]), *in_space[entry].tolist()].append(entry)
    return dict(held)


def _unit(symbols: Symbols, entries: list[int]) -> np.ndarray:
    return np.isin(np.arange(symbols.orders.size), entries).astype(float)
