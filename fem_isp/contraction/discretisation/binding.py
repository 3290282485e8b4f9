"""Symbolic terms as UFL on a real mesh: of space, or of space and time."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from fem_isp.contraction.discretisation.space import HermiteSpace
from fem_isp.contraction.functional import Jet
from fem_isp.contraction.terms.symbols import Symbols


class Binding:
    """Numbers become Constants, and fields become Functions that are exact at Gauss points. Collective."""

    def __init__(self, space: HermiteSpace, symbols: Symbols) -> None:
        self._space, self._symbols = space, symbols
        x, dimension = ufl.SpatialCoordinate(space.mesh), symbols.dimension
        self._x = ufl.as_vector([x[i] for i in range(dimension)])
        self._t = x[dimension] if space.grid.dimension > dimension else fem.Constant(space.mesh, 0.0)
        self._values: dict[tuple[Expr, int], np.ndarray] = {}
        self._timed: list[tuple[fem.Function, Expr, int]] = []

    def bind(self, expression: Expr, degree: int, **jets: list[Jet]) -> Expr:
        """``jets`` stand for the symbols of the same names: u, v and previous."""
        symbols = self._symbols
        real = {getattr(symbols, name): symbols.flat(jet) for name, jet in jets.items()}
        real |= {symbols.x: self._x, symbols.t: self._t}
        for terminal in traverse_unique_terminals(expression):
            if symbols.is_number(terminal):
                real[terminal] = fem.Constant(self._space.mesh, self.values(terminal, degree))
            elif isinstance(terminal, ufl.Coefficient) and terminal not in real:
                real[terminal] = function = self._space.sampled(degree, terminal.ufl_shape)
                function.x.array[:] = np.moveaxis(self.values(terminal, degree), -1, 0).ravel()
                if symbols.is_timed(terminal):
                    self._timed.append((function, terminal, degree))
        return ufl.replace(expression, real)

    def values(self, terminal: Expr, degree: int) -> np.ndarray:
        """A terminal at this rank's Gauss points; on a mesh of space alone, at t = 0."""
        if (terminal, degree) not in self._values:
            self._values[terminal, degree] = self._at(terminal, degree, 0.0)
        return self._values[terminal, degree]

    def set_time(self, t: float) -> None:
        """Move t, and the fields that vary with it, to this time. Only for a mesh of space alone."""
        self._t.value = t
        for function, terminal, degree in self._timed:
            function.x.array[:] = np.moveaxis(self._at(terminal, degree, t), -1, 0).ravel()

    def _at(self, terminal: Expr, degree: int, t: float) -> np.ndarray:
        points = self._space.gauss_points(degree)
        missing = self._symbols.dimension + 1 - points.shape[1]
        return self._symbols.values(terminal, np.pad(points, ((0, 0), (0, missing)), constant_values=t))
