"""The symbols in which terms are written, and what each stands for."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals

from fem_isp.contraction.functional import Jet
from fem_isp.contraction.terms.scaling import Scaling
from fem_isp.equation.fields import terminal_values
from fem_isp.equation.pointwise import FieldSymbol, Pointwise, Symbol, placeholder_mesh
from fem_isp.equation.unknowns import Unknown


class Symbols:
    """On the unit domain. Every number and field is a symbol, so that changing one compiles nothing.

    Attributes:
        u, v, previous: The jets of the unknown, the test function and the last iterate, as flat vectors.
            With a loss, the jet of D^α follows in each.
        orders: How often each entry of such a vector is differentiated in time; 3 stands for D^α.
    """

    def __init__(self, scaling: Scaling, *, has_loss: bool = False) -> None:
        self.scaling, self.dimension = scaling, scaling.centre.size
        d = self.dimension
        self.mesh = placeholder_mesh(d)
        self._numbers: dict[Expr, np.ndarray] = {}
        self._originals: dict[Expr, Any] = {}
        self._fields: dict[Expr, Callable[[np.ndarray], np.ndarray]] = {}
        orders = [0, 1, 2, *[0] * d, *[1] * d, *[0] * d**2]
        self._jet_size, self.orders = len(orders), np.array(orders + [3] * len(orders) * has_loss)
        self.u, self.v, self.previous = (FieldSymbol.on(self.mesh, self.orders.shape) for _ in range(3))
        self.x, self.t = ufl.SpatialCoordinate(self.mesh), Symbol(self.mesh)
        self.length, self.duration = self.number(scaling.length), self.number(scaling.duration)
        self.user_x = self.number(scaling.centre) + self.length * self.x
        self.user_t = self.duration * self.t

    def number(self, value: Any) -> Expr:
        symbol = Symbol(self.mesh, np.shape(value))
        self._numbers[symbol] = np.array(value, dtype=float)
        return symbol

    def field(self, values_at: Callable[[np.ndarray], np.ndarray]) -> Expr:
        """A symbol for a scalar function of the user's positions (n, d)."""
        symbol = FieldSymbol.on(self.mesh)
        self._fields[symbol] = values_at
        return symbol

    def jet(self, vector: Expr, *, of_loss: bool = False) -> Jet:
        d, entries = self.dimension, list(vector)[of_loss * self._jet_size :][: self._jet_size]
        grad, grad_t, *rows = (entries[first : first + d] for first in range(3, len(entries), d))
        return Jet(entries[0], entries[1], entries[2], *map(ufl.as_tensor, (grad, grad_t, rows)))

    def flat(self, jets: Sequence[Jet]) -> Expr:
        """The inverse of ``jet``, given a function's jet and that of its D^α."""
        entries = [part[index] for jet in jets for part in jet for index in np.ndindex(part.ufl_shape)]
        return ufl.as_vector(entries[: self.orders.size])

    def by_user_x(self, expression: Expr) -> Expr:
        """With UFL's derivatives in the user's unit of length, and ``u.dx(i)`` as an entry of the jet."""
        if not has_type(expression, ufl.classes.CompoundDerivative):
            return expression

        def scaled(node: Expr, *operands: Expr) -> Expr:
            rebuilt = _rebuilt(node, operands)
            return rebuilt / self.length if isinstance(node, ufl.classes.CompoundDerivative) else rebuilt

        # In scalars, since a gradient has one more entry on the mesh of space and time.
        scalars = expand_indices(expand_derivatives(map_expr_dag(scaled, expression)))
        spelled, gradient = ufl.grad(self.previous), self.jet(self.previous).grad
        return ufl.replace(scalars, {spelled[0, i]: gradient[i] for i in range(self.dimension)})

    def adopted(self, expression: Expr) -> Expr:
        """The expression with our own symbols in place of the user's coordinates and Constants."""
        ours = {}
        for terminal in traverse_unique_terminals(expression):
            if isinstance(terminal, fem.Constant | Unknown):
                ours[terminal] = symbol = self.number(terminal.value)
                self._originals[symbol] = terminal
            elif isinstance(terminal, ufl.SpatialCoordinate) and terminal != self.x:
                beyond = [self.user_t if self.is_timed(terminal) else 0, 0]
                ours[terminal] = ufl.as_vector([*self.user_x, *beyond][: terminal.ufl_shape[0]])
        return ufl.replace(expression, ours)

    def without_literals(self, expression: Expr) -> Expr:
        """With a symbol for each number that it adds, multiplies or divides by. Exponents stay."""

        def abstracted(node: Expr, *operands: Expr) -> Expr:
            if isinstance(node, ufl.classes.Sum | ufl.classes.Product | ufl.classes.Division):
                operands = tuple(
                    self.number(float(each)) if isinstance(each, ufl.classes.RealValue) else each
                    for each in operands
                )
            return _rebuilt(node, operands)

        return map_expr_dag(abstracted, expression)

    def reread(self) -> None:
        """Take the present values of the user's Constants."""
        self._numbers |= {ours: np.array(theirs.value, float) for ours, theirs in self._originals.items()}

    def is_timed(self, terminal: Expr) -> bool:
        """Whether it is t, or lives on a mesh of the user's that has time as its last axis."""
        return terminal is self.t or any(
            mesh.topological_dimension > self.dimension for mesh in ufl.domain.extract_domains(terminal)
        )

    def has_timed_function(self, term: Expr) -> bool:
        """Whether an expression varies in time through anything but t itself."""
        return any(self.is_timed(each) for each in traverse_unique_terminals(term) if each is not self.t)

    def is_number(self, terminal: Expr) -> bool:
        return terminal in self._numbers

    def values(self, terminal: Expr, points: np.ndarray) -> np.ndarray:
        """A terminal at unit points (n, d + 1) of space and time, with its components first. Collective."""
        if terminal in self._numbers:
            return self._numbers[terminal]
        if terminal == self.x:
            return points[:, :-1].T
        in_user_units = self.scaling.to_user(points[:, :-1])
        if terminal in self._fields:
            return self._fields[terminal](in_user_units)
        if self.is_timed(terminal):
            in_user_units = np.column_stack([in_user_units, self.scaling.duration * points[:, -1]])
        return terminal_values(terminal, in_user_units)

    def tabulate(self, expression: Expr, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """An expression in x and t, as a table (times, points). Collective."""
        at_start = np.pad(points, ((0, 0), (0, 1)))
        (table,) = Pointwise([expression], [self.t], lambda each: self.values(each, at_start))(times[:, None])
        return np.broadcast_to(table, (times.size, len(points)))


def _rebuilt(node: Expr, operands: tuple[Expr, ...]) -> Expr:
    return node if operands == node.ufl_operands else node._ufl_expr_reconstruct_(*operands)
