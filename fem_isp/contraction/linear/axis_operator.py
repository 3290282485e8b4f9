"""The functional's matrix, applied one axis at a time. No matrix in space is ever formed."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.discretisation.axes import Fields, Orders, fan_in, fan_out
from fem_isp.contraction.discretisation.banded import Banded
from fem_isp.contraction.discretisation.coefficients import Integral
from fem_isp.contraction.discretisation.observation import Observation
from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.contraction.functional import COLLOCATION_DEGREE
from fem_isp.contraction.linear.krylov import ROUNDING
from fem_isp.runtime.parallel import fingerprint


class AxisOperator:
    """The context of a Python Mat. Collective.

    A term whose coefficients are products along the axes is a sum of Kronecker products of 1D matrices.
    The others are applied at their Gauss points. So is the equation, whatever c is: it has only as many
    points as unknowns, so that costs no more.
    """

    varying: Callable[[np.ndarray], np.ndarray] | None = None  #: Gives what the iterate adds to a product.

    def __init__(self, product: ProductSpace, integrals: Sequence[Integral], data: Observation) -> None:
        self._product, self._data = product, data.operator()
        self._box = product.box_rule(COLLOCATION_DEGREE)
        self._products, self._at_points = _Products(product.space.grid.dimension), []
        for rule, time, coefficients in integrals:
            here = Integral(rule, time, [each for each in coefficients if each.in_space.any()])
            if here.coefficients and (rule is self._box or not self._products.take(here)):
                self._at_points.append(_AtPoints(here))

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        table = self._product.table(x, "F")
        rows = self._box.rows(table)
        result = self._at_points[0].apply(rows) if self._at_points else np.zeros_like(rows)
        for term in self._at_points[1:]:
            result += term.apply(rows)
        self._products.add(rows, self._box.batches(len(rows)), result)
        image = self._box.table(result)
        image[self._data.entries] += self._data.apply(table[self._data.entries])
        if self.varying:
            image += self.varying(table)
        self._product.store(image, y, add_ghosts=True)

    def view(self, matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"applied along each axis: on rank 0, {len(self._products.in_time)} Kronecker products of 1D "
            f"matrices, {len(self._at_points)} terms at their Gauss points, and the data terms\n"
        )


class _Products:
    """Σ T ⊗ X ⊗ Y ⊗ Z. Equal matrices are kept once, so that the products share their work.

    Attributes:
        in_time: T, by the numbers of X, Y and Z among the matrices of their axes.
    """

    def __init__(self, dimension: int) -> None:
        self._in_space: list[list[np.ndarray]] = [[] for _ in range(dimension)]
        self.in_time: dict[tuple[int, ...], np.ndarray] = {}

    def take(self, integral: Integral) -> bool:
        """Add a term, if it separates."""
        rule = integral.rule
        factors = [_along_axes(each.in_space.reshape(rule.shape)) for each in integral.coefficients]
        if not all(factors):
            return False
        for each, (size, *lines) in zip(integral.coefficients, factors, strict=True):
            along = zip(self._in_space, rule.bases, lines, each.trial[1:], each.test[1:], strict=True)
            key = tuple(_number(known, basis[k].T * line @ basis[j]) for known, basis, line, j, k in along)
            self.in_time[key] = self.in_time.get(key, 0.0) + size * integral.in_time(each)
        return True

    def add(self, rows: np.ndarray, batches: Iterator[slice], result: np.ndarray) -> None:
        """Add its product with ``rows`` to ``result``."""
        (in_time, first, *others), keys = self._numbered
        for batch in batches if keys else ():
            # Products with a common prefix share the first axis, and those with a common suffix the rest.
            fields: Fields = {(k,): matrix.mix_some(rows, batch) for k, matrix in enumerate(in_time)}
            fields = fan_out(fields, [first], keys)
            sums: Fields = {}
            for key in keys:
                part, end = fields[key[:2]], (0, *key[2:])
                sums[end] = sums[end] + part if end in sums else part
            result[batch] += fan_in(sums, others)[0,]

    @functools.cached_property
    def _numbered(self) -> tuple[list[list[Banded]], list[Orders]]:
        """The matrices of time and of each axis, and each product's numbers among them."""
        in_time: list[np.ndarray] = []
        keys = [(_number(in_time, matrix), *key) for key, matrix in self.in_time.items()]
        return [list(map(Banded, along)) for along in (in_time, *self._in_space)], keys


class _AtPoints:
    """One term, at its Gauss points. Derivatives with equal coefficients, as in Δu, are summed first."""

    def __init__(self, integral: Integral) -> None:
        self._rule, self._time, coefficients = integral
        by_trial, alike = defaultdict(list), defaultdict(list)
        for each in coefficients:
            by_trial[each.trial].append((each.test, each.in_space, each.in_time))
        for trial, row in by_trial.items():
            alike[fingerprint(sorted(row, key=lambda entry: entry[0]))].append(trial)
        self._groups = {group[0]: group for group in alike.values()}
        self._coefficients = [each for each in coefficients if {each.trial, each.test} <= self._groups.keys()]
        self._wanted = list(by_trial)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        rule, orders = self._rule, sorted({each[0] for each in self._wanted})
        batches = rule.derivatives(rows, self._time, self._wanted)
        weighted = ((batch, self._weighted(batch, part)) for batch, part in batches)
        return rule.tested(self._time, weighted, orders)

    def _weighted(self, batch: slice, fields: Fields) -> Fields:
        for first, (_, *others) in self._groups.items():
            for other in others:
                fields[first] += fields[other]
        sums: Fields = {}
        for trial, test, in_space, in_time in self._coefficients:
            part = fields[trial] * in_space
            part *= in_time[batch, None]
            sums[test] = np.add(sums[test], part, out=part) if test in sums else part
        return {orders: sums[first] for first, group in self._groups.items() for orders in group}


def _along_axes(values: np.ndarray) -> list[np.ndarray]:
    """An array as its largest value times a function of each axis; nothing, if it is no such product."""
    peak = np.unravel_index(np.abs(values).argmax(), values.shape)
    lines = [np.moveaxis(values, k, -1)[peak[:k] + peak[k + 1 :]] / values[peak] for k in range(values.ndim)]
    factors = [values[peak], *lines]
    return factors if np.allclose(functools.reduce(np.multiply.outer, factors), values, ROUNDING, 0) else []


def _number(known: list[np.ndarray], matrix: np.ndarray) -> int:
    """A matrix's place in a list, to which it is added if it is new."""
    # The weight spans many orders of magnitude, so each row is judged by its own size.
    slack = ROUNDING * np.abs(matrix).max(axis=1, keepdims=True)
    for number, other in enumerate(known):
        if (np.abs(matrix - other) <= slack).all():
            return number
    known.append(matrix)
    return len(known) - 1
