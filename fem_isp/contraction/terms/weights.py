"""The numbers in the functional."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class WeightShape(NamedTuple):
    """λ, η and x₀, on the unit domain."""

    strength: float
    eta: float
    x0: tuple[float, ...]


class Weights(NamedTuple):
    """The Carleman weight's shape and the weights of J's terms, on the unit domain. ``strength`` is λ."""

    strength: float
    eta: float
    x0: tuple[float, ...]
    epsilon: float
    pressure: float
    normal_derivative: float
    initial_velocity: float


class Support(NamedTuple):
    """The assumptions that J adds where the sensors do not surround the source.

    Attributes:
        outside, beyond: 1 at those of the user's positions (n, d) where p is zero, and where waves only
            leave; otherwise 0.
        weights: The weights in J of the support term and of the outgoing term.
        reach: The greatest distance from x₀ within the domain, on the unit domain.
        relaxation: The share of the way to J's minimiser that an iteration goes.
    """

    outside: Callable[[np.ndarray], np.ndarray]
    beyond: Callable[[np.ndarray], np.ndarray]
    weights: tuple[float, float]
    reach: float
    relaxation: float
