"""The equation and the functional's parameters on the unit domain, as UFL on a given mesh."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from fem_isp.contraction import functional
from fem_isp.contraction.discretisation.scaling import Scaling
from fem_isp.contraction.discretisation.space import HermiteSpace
from fem_isp.equation.fields import terminal_values
from fem_isp.equation.wave import WaveEquation, coefficient_at, forcing, initial_velocity_at


@dataclass(frozen=True, kw_only=True)
class Weights:
    """The numbers in the functional, on the unit domain. ``strength`` is λ."""

    strength: float
    eta: float
    x0: tuple[float, ...]
    epsilon: float
    pressure: float
    normal_derivative: float
    initial_velocity: float


class ScaledProblem:
    """The terms' ingredients on a mesh of space, or of space and time. Collective.

    Every number is a Constant or a Function, so that changing one compiles nothing.
    """

    def __init__(self, space: HermiteSpace, wave: WaveEquation, scaling: Scaling) -> None:
        self._space, self._wave, self._scaling = space, wave, scaling
        mesh, dimension = space.mesh, scaling.centre.size
        self.x = ufl.as_vector([ufl.SpatialCoordinate(mesh)[i] for i in range(dimension)])
        self.strength, self.eta, self.epsilon, self.velocity_weight = (
            fem.Constant(mesh, 0.0) for _ in range(4)
        )
        self._x0 = fem.Constant(mesh, np.zeros(dimension))
        self._centre = fem.Constant(mesh, scaling.centre)
        self._length, self._duration = (
            fem.Constant(mesh, scaling.length),
            fem.Constant(mesh, scaling.duration),
        )
        self.space_weight = functional.space_weight(self.x, self._x0, self.strength)
        self.c = space.sampled(
            lambda x: scaling.coefficient_to_unit(coefficient_at(wave, self._to_user(x), mesh.comm)),
            functional.COLLOCATION_DEGREE,
        )
        self.q = space.sampled(
            lambda x: scaling.duration * initial_velocity_at(wave, self._to_user(x), mesh.comm),
            functional.EXACT_DEGREE,
        )

    def set_weights(self, weights: Weights) -> None:
        self.strength.value, self.eta.value, self._x0.value = weights.strength, weights.eta, weights.x0
        self.epsilon.value, self.velocity_weight.value = weights.epsilon, weights.initial_velocity

    def forcing(self, t: Any, u: Any, u_t: Any, grad_u: Any) -> ufl.core.expr.Expr:
        """F on the unit domain, from the user's F in the user's units."""
        length, duration = self._length, self._duration
        x = self._centre + length * self.x
        value = forcing(self._wave, x, duration * t, u, u_t / duration, grad_u / length)
        return length**2 * ufl.replace(value, self._adopt_foreign_terminals(value, x))

    def _to_user(self, points: np.ndarray) -> np.ndarray:
        return self._scaling.to_user(points[:, : self._scaling.centre.size])

    def _adopt_foreign_terminals(self, value: ufl.core.expr.Expr, x: ufl.core.expr.Expr) -> dict[Any, Any]:
        """F may hold coordinates, Constants and Functions of the user's own mesh: copy them to ours."""
        mesh, copies = self._space.mesh, {}

        def values_at(terminal: fem.Function, points: np.ndarray) -> np.ndarray:
            return terminal_values(terminal, self._to_user(points))

        for terminal in traverse_unique_terminals(value):
            if all(domain is mesh.ufl_domain() for domain in terminal.ufl_domains()):
                continue
            if isinstance(terminal, ufl.SpatialCoordinate):
                copies[terminal] = x
            elif isinstance(terminal, fem.Constant):
                copies[terminal] = fem.Constant(mesh, np.array(terminal.value, dtype=float))
            else:
                copies[terminal] = self._space.sampled(
                    partial(values_at, terminal), functional.COLLOCATION_DEGREE, terminal.ufl_shape
                )
        return copies
