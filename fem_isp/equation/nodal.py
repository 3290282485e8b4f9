"""F and its derivatives at fixed points, for time marching."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from fem_isp.equation.fields import terminal_values
from fem_isp.equation.local import local_forcing
from fem_isp.equation.pointwise import Pointwise
from fem_isp.equation.wave import WaveEquation, is_acoustic


class NodalForcing:
    """F at ``points``, as a function of t and the state (u, u_t, u_x, u_y, ...).

    Args:
        constants: Terminals of F, whose slopes follow those by the state.

    Attributes:
        uses: Whether F depends on each entry of the state. Entries that it does not use may be None.
        vanishes: Whether F vanishes identically.
        is_zero: Whether F, β and b all vanish, which leaves c u_tt = Δu.
        is_linear: Whether the equation is linear: F is affine in the state, and there is no β.
    """

    def __init__(self, wave: WaveEquation, points: np.ndarray, constants: Sequence[Any] = ()) -> None:
        value, slopes, self._inputs, has_higher = local_forcing(wave, points.shape[1], tuple(constants))
        self.points, self.constants, symbols = points, constants, self._inputs[1:]
        self._expressions, by_state = ([value], slopes), slopes[: len(symbols)]

        def depends(expression: ufl.core.expr.Expr) -> list[bool]:
            terminals = set(traverse_unique_terminals(expression))
            return [symbol in terminals for symbol in symbols]

        self.uses = depends(value)
        self.vanishes = isinstance(value, ufl.classes.Zero) and not has_higher
        self.is_zero = self.vanishes and not is_acoustic(wave)
        # A step in u has zero slope, yet is not linear.
        self.is_linear = (
            not (has_higher or wave.westervelt is not None)
            and not any(any(depends(slope)) for slope in by_state)
            and self.uses == [not isinstance(slope, ufl.classes.Zero) for slope in by_state]
        )
        self.reread()

    def reread(self) -> None:
        """Take the present values of F's Constants and Functions. Collective if it holds a Function."""
        self.value_program, self.slopes_program = (
            Pointwise(each, self._inputs, lambda terminal: terminal_values(terminal, self.points))
            for each in self._expressions
        )

    def value(self, t: Any, state: list[Any]) -> Any:
        return self.value_program(t, *state)[0]

    def slopes(self, t: Any, state: list[Any]) -> list[Any]:
        """∂F/∂(each entry of the state), taken as zero at a kink where it is undefined."""
        return [np.where(np.isfinite(slope), slope, 0.0) for slope in self.slopes_program(t, *state)]

    def rates(self, t: float, amplitude: float, rate: float, speed_squared: np.ndarray) -> np.ndarray:
        """The largest |∂F/∂u| / c and |∂F/∂u_t| / c, (2, 7), at states up to ±(amplitude, rate)."""
        flat = [0.0] * self.points.shape[1]
        states = [self.slopes(t, [share * amplitude, share * rate, *flat]) for share in np.linspace(-1, 1, 7)]
        return np.array([[np.max(np.abs(s[k]) * speed_squared, initial=0.0) for s in states] for k in (0, 1)])
