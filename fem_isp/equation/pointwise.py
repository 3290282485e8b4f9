"""UFL expressions evaluated on arrays of points with NumPy, with no mesh and no compiler."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import basix.ufl
import numpy as np
import scipy.special
import ufl
import ufl.classes as nodes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import unique_pre_traversal

from fem_isp.runtime.errors import InputError

#: Keeps the derivative of |∇u| at zero, rather than 0/0, where the field is flat.
TINY = 1e-280

_OPERATIONS: dict[type, Callable[..., Any]] = {
    nodes.Sum: np.add,
    nodes.Product: np.multiply,
    nodes.Division: np.divide,
    nodes.Power: operator.pow,
    nodes.Abs: np.abs,
    nodes.Sqrt: lambda a: np.sqrt(a + TINY),
    nodes.Exp: np.exp,
    nodes.Ln: np.log,
    nodes.Sin: np.sin,
    nodes.Cos: np.cos,
    nodes.Tan: np.tan,
    nodes.Sinh: np.sinh,
    nodes.Cosh: np.cosh,
    nodes.Tanh: np.tanh,
    nodes.Asin: np.arcsin,
    nodes.Acos: np.arccos,
    nodes.Atan: np.arctan,
    nodes.Atan2: np.arctan2,
    nodes.Erf: scipy.special.erf,
    nodes.BesselJ: scipy.special.jv,
    nodes.BesselY: scipy.special.yv,
    nodes.BesselI: scipy.special.iv,
    nodes.BesselK: scipy.special.kv,
    nodes.MinValue: np.minimum,
    nodes.MaxValue: np.maximum,
    nodes.Conditional: np.where,
    nodes.LT: np.less,
    nodes.LE: np.less_equal,
    nodes.GT: np.greater,
    nodes.GE: np.greater_equal,
    nodes.EQ: np.equal,
    nodes.NE: np.not_equal,
    nodes.AndCondition: np.logical_and,
    nodes.OrCondition: np.logical_or,
    nodes.NotCondition: np.logical_not,
}
_TRANSPARENT = (nodes.Conj, nodes.Real, nodes.Variable)


def placeholder_mesh(dimension: int) -> ufl.Mesh:
    """A symbolic mesh, for symbols that stand for arrays."""
    return ufl.Mesh(_element(dimension, 1, (dimension,)))


@functools.cache
def _element(dimension: int, degree: int, shape: tuple[int, ...]) -> basix.ufl._ElementBase:
    cell = ("interval", "triangle", "tetrahedron")[dimension - 1]
    return basix.ufl.element("Lagrange", cell, degree, shape=shape or None)


class _NoFloat:
    def evaluate(self, *where: Any) -> NoReturn:
        # UFL's own never returns if it is asked for a float, as by math.exp(u).
        raise TypeError("a symbol has no value")


class Symbol(_NoFloat, ufl.Constant):
    """One that is handed to the user's functions."""


class FieldSymbol(_NoFloat, ufl.Coefficient):
    """Likewise, for what varies in space."""

    @classmethod
    def on(cls, mesh: ufl.Mesh, shape: tuple[int, ...] = ()) -> "FieldSymbol":
        # UFL takes the derivative of anything but a field of a high enough degree for zero.
        return cls(ufl.FunctionSpace(mesh, _element(mesh.topological_dimension, 3, shape)))


class Pointwise:
    """Scalar expressions as one straight-line NumPy program, with shared terms computed once.

    ``inputs`` are the terminals whose values come with each call. ``lookup`` gives the value of any
    other terminal once, with its components first; what depends on those alone is computed once too.

    Attributes:
        inputs: How many there are. They take the first slots.
        fixed: For each slot, its value if that was computed once, or else None.
        steps: In order, each other slot, with its node, its operation and its operands' slots.
        outputs: The slots of the expressions.
    """

    def __init__(
        self,
        expressions: Sequence[ufl.core.expr.Expr],
        inputs: Sequence[ufl.core.expr.Expr],
        lookup: Callable[[ufl.core.expr.Expr], np.ndarray],
    ) -> None:
        self._lookup = lookup
        self._slots: dict[Any, int] = {terminal: i for i, terminal in enumerate(inputs)}
        self.fixed: list[Any] = [None] * len(inputs)
        self.inputs = len(inputs)
        self.steps: list[tuple[int, Any, Callable[..., Any], list[int]]] = []
        with np.errstate(all="ignore"):
            self.outputs = [self._slot(_in_scalars(e)) for e in expressions]

    def __call__(self, *inputs: Any) -> list[Any]:
        """The expressions' values: arrays, or scalars where they are uniform. They may be non-finite."""
        values = [*inputs, *self.fixed[len(inputs) :]]
        with np.errstate(all="ignore"):
            for slot, _, operation, operands in self.steps:
                values[slot] = operation(*[values[i] for i in operands])
        return [values[i] for i in self.outputs]

    def _slot(self, node: ufl.core.expr.Expr) -> int:
        if node in self._slots:
            return self._slots[node]
        if isinstance(node, _TRANSPARENT):
            return self._slot(node.ufl_operands[0])
        value: Any = None
        if isinstance(node, nodes.ScalarValue | nodes.Zero):
            value = np.float64(float(node))
        elif node._ufl_is_terminal_:
            value = self._lookup(node)
        else:
            operation, operands = self._operation(node)
            if all(self.fixed[i] is not None for i in operands):
                value = operation(*[self.fixed[i] for i in operands])
            else:
                self.steps.append((len(self.fixed), node, operation, operands))
        self._slots[node] = len(self.fixed)
        self.fixed.append(value)
        return self._slots[node]

    def _operation(self, node: ufl.core.expr.Expr) -> tuple[Callable[..., Any], list[int]]:
        if isinstance(node, nodes.Indexed):
            tensor, indices = node.ufl_operands
            return operator.itemgetter(tuple(int(i) for i in indices)), [self._slot(tensor)]
        if type(node) not in _OPERATIONS:
            raise InputError(
                f"UFL's {type(node).__name__} has no value at a single point. "
                "Interpolate that term into a Function and use the Function."
            )
        return _OPERATIONS[type(node)], [self._slot(operand) for operand in node.ufl_operands]


def lowered(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """``expand_derivatives``, which is slow to find that there are none."""
    has_derivative = has_type(expression, nodes.Derivative)
    return (expand_derivatives if has_derivative else apply_algebra_lowering)(expression)


def _in_scalars(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Without derivatives, tensor algebra or free indices."""
    kinds = {type(node) for node in unique_pre_traversal(expression) if not node._ufl_is_terminal_}
    return expression if kinds <= {*_OPERATIONS, nodes.Indexed} else expand_indices(lowered(expression))
