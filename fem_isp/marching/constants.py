"""A march whose equation holds a few unknown constants, and the adjoint's gradient with respect to them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_isp.equation.compiled import compiled
from fem_isp.equation.wave import WaveEquation, coefficient_at
from fem_isp.marching.nodes import Nodes
from fem_isp.marching.stepper import Stepper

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
        super().__init__(nodes, wave, duration, amplitude, constants=[each.symbol for each in constants])
        self.constants, self._equation = constants, wave
        self._lower, self._upper = np.array([(each.lower, each.upper) for each in constants], float).T
        # At values that are in no way special, so that no slope vanishes by chance.
        shares = np.random.default_rng(0).uniform(0.2, 0.8, len(constants))
        slopes = self._log_gain_slopes(self._lower + shares * (self._upper - self._lower))
        if nodes.comm.allreduce(np.count_nonzero(slopes)):
            self._by_log_gain = self.rows.padded(np.zeros(len(self.rows.points)))
            self.taped_arrays += 2
        self._values = values_of(constants)

    def set_constants(self, values: np.ndarray) -> None:
        assign(self.constants, values)
        self._values, comm = values.copy(), self.nodes.comm
        self.forcing.reread()
        self._forcing = compiled(self.forcing, self.rows.padded, comm)
        if self._by_log_gain is not None:
            self._set_gain(self.dt**2 / coefficient_at(self._equation, self.rows.points, comm))

    def clear_gradient(self) -> None:
        """``retreat`` adds to the gradient, so each adjoint march starts with this."""
        for sums in (self._by_constants, self._by_log_gain):
            if sums is not None:
                sums.fill(0.0)

    def constants_gradient(self, dual: np.ndarray) -> np.ndarray:
        """This rank's share of ∂J/∂(constants), once the adjoint march has come back to ``dual`` at t = 0."""
        if self._by_log_gain is None:
            return self._by_constants
        by_log_gain = self._by_log_gain[:, : self.rows.count].ravel()[self.rows.own]
        by_log_gain = by_log_gain + dual.ravel()[self.places[1]] * self._first_correction()
        return self._by_constants + self._log_gain_slopes(self._values) @ by_log_gain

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
