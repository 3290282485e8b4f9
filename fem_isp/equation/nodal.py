"""F and its derivatives at fixed points, for time marching."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from fem_isp.equation.fields import terminal_values
from fem_isp.equation.pointwise import Pointwise, Symbol, placeholder_mesh
from fem_isp.equation.wave import WaveEquation, forcing


class NodalForcing:
    """F at ``points``, as a function of t and the state (u, u_t, u_x, u_y, ...).

    Attributes:
        uses: Whether F depends on each entry of the state. Entries that it does not use may be None.
        is_zero: Whether F vanishes identically.
        is_linear: Whether F is affine in the state.
    """

    def __init__(self, wave: WaveEquation, points: np.ndarray) -> None:
        domain = placeholder_mesh(points.shape[1])
        t, *symbols = (Symbol(domain) for _ in range(3 + points.shape[1]))
        u, u_t, *gradient = state = [ufl.variable(symbol) for symbol in symbols]
        value = forcing(wave, ufl.SpatialCoordinate(domain), t, u, u_t, ufl.as_vector(gradient))
        slopes = [expand_derivatives(ufl.diff(value, entry)) for entry in state]

        def depends(expression: ufl.core.expr.Expr) -> list[bool]:
            terminals = set(traverse_unique_terminals(expression))
            return [symbol in terminals for symbol in symbols]

        self.uses = depends(expand_derivatives(value))
        self.is_zero = isinstance(value, ufl.classes.Zero)
        # A step in u has zero slope, yet is not linear.
        self.is_linear = not any(any(depends(slope)) for slope in slopes) and self.uses == [
            not isinstance(slope, ufl.classes.Zero) for slope in slopes
        ]

        def lookup(terminal: ufl.core.expr.Expr) -> np.ndarray:
            return terminal_values(terminal, points)

        self._value = Pointwise([value], [t, *symbols], lookup)
        self._slopes = Pointwise(slopes, [t, *symbols], lookup)

    def value(self, t: Any, state: list[Any]) -> Any:
        return self._value(t, *state)[0]

    def slopes(self, t: Any, state: list[Any]) -> list[Any]:
        """∂F/∂(each entry of the state), taken as zero at a kink where it is undefined."""
        return [
            slope if np.isfinite(np.sum(slope)) else np.nan_to_num(slope, posinf=0.0, neginf=0.0)
            for slope in self._slopes(t, *state)
        ]
