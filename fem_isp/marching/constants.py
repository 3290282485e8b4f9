"""A march whose equation holds a few unknown constants, and the adjoint's gradient with respect to them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

from fem_isp.equation.fields import terminal_values
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.pointwise import Pointwise, placeholder_mesh
from fem_isp.equation.wave import WaveEquation, coefficient_at, forcing
from fem_isp.marching.nodes import Nodes
from fem_isp.marching.stepper import State, Stepper

# c may be a function of arrays, which UFL cannot differentiate. Central differences over this share of a
# constant's range are right to about ten digits.
_DIFFERENCE = 1e-6


class Bounded(NamedTuple):
    """An unknown constant in F, c or the sound speed: a scalar UFL terminal with a ``value`` to set."""

    symbol: Any
    lower: float
    upper: float


def values_of(constants: Sequence[Bounded]) -> np.ndarray:
    return np.array([float(constant.symbol.value) for constant in constants])


def assign(constants: Sequence[Bounded], values: np.ndarray) -> None:
    for constant, value in zip(constants, values, strict=True):
        constant.symbol.value = float(value)


class ParametrisedStepper(Stepper):
    """The time step and the absorbing layers stay as the constants' first values make them."""

    def __init__(
        self,
        nodes: Nodes,
        wave: WaveEquation,
        duration: float,
        amplitude: float,
        constants: Sequence[Bounded],
    ) -> None:
        super().__init__(nodes, wave, duration, amplitude)
        self.constants, self._equation = constants, wave
        self._lower, self._upper = np.array([(each.lower, each.upper) for each in constants], float).T
        self._forcing_slopes = _forcing_slopes(wave, nodes.points, constants)
        # At values that are in no way special, so that no slope vanishes by chance.
        shares = np.random.default_rng(0).uniform(0.2, 0.8, len(constants))
        slopes = self._log_gain_slopes(self._lower + shares * (self._upper - self._lower))
        self._speed_varies = bool(nodes.comm.allreduce(np.count_nonzero(slopes)))
        self.taped_arrays = max(1, sum(self.forcing.uses)) + (2 if self._speed_varies else 0)
        self.set_constants(values_of(constants))

    def set_constants(self, values: np.ndarray) -> None:
        assign(self.constants, values)
        self._values, self.forcing = values.copy(), NodalForcing(self._equation, self.nodes.points)
        if self._speed_varies:
            gain = self.dt**2 / coefficient_at(self._equation, self.nodes.points, self.nodes.comm)
            self._wave.scale_rows(gain / self._gain)
            if self._stretched is not self._wave:
                self._stretched.scale_rows(np.append(gain / self._gain, np.ones(self._memory_size)))
            self._gain = gain

    def at_rest(self) -> State:
        """The adjoint march starts here, and so do its sums."""
        self._by_forcing, self._by_log_gain = np.zeros(len(self.constants)), np.zeros(self.nodes.size)
        return super().at_rest()

    def constants_gradient(self, dual: State) -> np.ndarray:
        """This rank's share of ∂J/∂(constants), once the adjoint march has come back to ``dual`` at t = 0."""
        if not self._speed_varies:
            return self._by_forcing
        by_log_gain = self._by_log_gain + dual.increment * self._wave(self.dt * self._velocity) / 6
        return self._by_forcing + self._log_gain_slopes(self._values) @ by_log_gain

    def _tape_entry(self, arguments: list[Any], push: np.ndarray, corrected: np.ndarray) -> list[Any]:
        return [*arguments, push, corrected - push] if self._speed_varies else arguments

    def _add_to_gradient(
        self, n: int, entry: list[Any], by_corrected: np.ndarray, by_push: np.ndarray
    ) -> None:
        by_force = self._gain * by_push
        slopes = self._forcing_slopes(self.times[n], *entry[: len(self.forcing.uses)], *self._values)
        for k, slope in enumerate(slopes):
            # As for F's other slopes, one that is undefined at a kink counts as zero.
            total = np.sum(slope * by_force)
            finite = (
                total if np.isfinite(total) else np.sum(np.where(np.isfinite(slope), slope, 0) * by_force)
            )
            self._by_forcing[k] += finite
        if self._speed_varies:
            # The push is proportional to the gain dt²/c, and its fourth-order correction holds it once more.
            push, correction = entry[-2:]
            self._by_log_gain += by_push * push + (0.5 if n == 0 else 1) * by_corrected * correction

    def _log_gain_slopes(self, values: np.ndarray) -> np.ndarray:
        """−∂ log c/∂(each constant), at the nodes."""
        before, slopes = values_of(self.constants), []
        for k, step in enumerate(np.diag(_DIFFERENCE * (self._upper - self._lower))):
            ends, logs = np.clip([values - step, values + step], self._lower, self._upper), []
            for end in ends:
                assign(self.constants, end)
                logs.append(np.log(coefficient_at(self._equation, self.nodes.points, self.nodes.comm)))
            slopes.append((logs[0] - logs[1]) / (ends[1, k] - ends[0, k]))
        assign(self.constants, before)
        return np.array(slopes)


def _forcing_slopes(wave: WaveEquation, points: np.ndarray, constants: Sequence[Bounded]) -> Pointwise:
    """∂F/∂(each constant), as a function of t, the state and the constants."""
    domain = placeholder_mesh(points.shape[1])
    t, u, u_t, *gradient = inputs = [ufl.Constant(domain) for _ in range(3 + points.shape[1])]
    value = forcing(wave, ufl.SpatialCoordinate(domain), t, u, u_t, ufl.as_vector(gradient))
    variables = {constant.symbol: ufl.variable(constant.symbol) for constant in constants}
    slopes = [ufl.diff(ufl.replace(value, variables), variable) for variable in variables.values()]
    return Pointwise(slopes, [*inputs, *variables], lambda terminal: terminal_values(terminal, points))
