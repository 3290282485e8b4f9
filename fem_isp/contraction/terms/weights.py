"""The numbers in the functional."""

from dataclasses import dataclass
from typing import NamedTuple


class WeightShape(NamedTuple):
    """λ, η and x₀, on the unit domain."""

    strength: float
    eta: float
    x0: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Weights:
    """On the unit domain. ``strength`` is λ."""

    strength: float
    eta: float
    x0: tuple[float, ...]
    epsilon: float
    pressure: float
    normal_derivative: float
    initial_velocity: float
