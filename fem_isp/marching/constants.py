"""A march whose equation holds a few unknown constants, and the adjoint's gradient with respect to them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_isp.equation.wave import WaveEquation, coefficient_at, medium_at
from fem_isp.marching.nodes import Nodes
from fem_isp.marching.stepper import Stepper
from fem_isp.marching.timing import Amplitude

# A field may be a function of arrays, which UFL cannot differentiate. Central differences over this share of
# a constant's range are right to about ten digits.
_DIFFERENCE = 1e-6
# The fields that may hold constants, in step.c's order, and the arrays that each then adds to a tape.
_TAPED = {"coefficient": 2, "westervelt": 0, "loss": 1}


class Bounded(NamedTuple):
    """An unknown constant in F or in a field: a scalar UFL terminal with a ``value`` to set."""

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
        amplitude: float | Amplitude,
        constants: Sequence[Bounded],
    ) -> None:
        super().__init__(nodes, wave, duration, amplitude, constants=[each.symbol for each in constants])
        self.constants = constants
        self._lower, self._upper = np.array([(each.lower, each.upper) for each in constants], float).T
        # At values that are in no way special, so that no slope vanishes by chance.
        shares = np.random.default_rng(0).uniform(0.2, 0.8, len(constants))
        for k, (field, taped) in enumerate(_TAPED.items()):
            slopes = self._slopes(field, self._lower + shares * (self._upper - self._lower))
            if nodes.comm.allreduce(np.count_nonzero(slopes)):
                self._by_fields[k] = self.rows.padded(np.zeros(len(self.rows.points)))
                self.taped_arrays += taped
        self._values = values_of(constants)

    def set_constants(self, values: np.ndarray) -> None:
        assign(self.constants, values)
        self._values = values.copy()
        self.forcing.reread()
        self._speed_squared = 1 / coefficient_at(self.wave, self.rows.points, self.nodes.comm)
        self._lay_out_terms()

    def clear_gradient(self) -> None:
        """``retreat`` adds to the gradient, so each adjoint march starts with this."""
        for sums in (self._by_constants, *self._by_fields):
            if sums is not None:
                sums.fill(0.0)

    def constants_gradient(self, dual: np.ndarray) -> np.ndarray:
        """This rank's share of ∂J/∂(constants), once the adjoint march has come back to ``dual`` at t = 0."""
        gradient, from_start = self._by_constants, dual.ravel()[self.places[1]] * self._first_correction()
        for field, sums in zip(_TAPED, self._by_fields, strict=True):
            if sums is not None:
                by_field = sums[:, : self.rows.count].ravel()[self.rows.own]
                by_field = by_field + from_start if field == "coefficient" else by_field
                gradient = gradient + self._slopes(field, self._values) @ by_field
        return gradient

    def _slopes(self, field: str, values: np.ndarray) -> np.ndarray:
        """The derivatives (constant, node) of −log c, of β or of b, at these values of the constants."""
        wave, at, is_c = self.wave, (self.nodes.points, self.nodes.comm), field == "coefficient"
        before, slopes = values_of(self.constants), []
        for k, step in enumerate(np.diag(_DIFFERENCE * (self._upper - self._lower))):
            ends, sampled = np.clip([values - step, values + step], self._lower, self._upper), []
            for end in ends:
                assign(self.constants, end)
                sampled.append(-np.log(coefficient_at(wave, *at)) if is_c else medium_at(wave, field, *at))
            slopes.append((sampled[1] - sampled[0]) / (ends[1, k] - ends[0, k]))
        assign(self.constants, before)
        return np.array(slopes)
