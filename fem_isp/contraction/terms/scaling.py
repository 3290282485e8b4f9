"""The change to a unit domain, in which the contraction's parameters hold whatever the user's units."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Scaling:
    """x = centre + length · x′ and t = duration · t′.

    The sensors' longest side spans (−1, 1), and the fastest sound inside them has speed 1.
    """

    centre: np.ndarray
    length: float
    duration: float

    @classmethod
    def of(cls, sensors: np.ndarray, smallest_coefficient: float) -> "Scaling":
        length = float(np.ptp(sensors, axis=0).max() / 2)
        centre = (sensors.min(axis=0) + sensors.max(axis=0)) / 2
        return cls(centre, length, length * float(np.sqrt(smallest_coefficient)))

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) / self.length

    def to_user(self, points: np.ndarray) -> np.ndarray:
        return self.centre + self.length * points

    def axes_to_user(self, axes: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        return tuple(centre + self.length * axis for centre, axis in zip(self.centre, axes, strict=True))

    def coefficient_to_unit(self, c: np.ndarray) -> np.ndarray:
        return c * (self.length / self.duration) ** 2
