"""The change to a unit domain, in which the contraction's parameters hold whatever the user's units."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Scaling:
    """x = centre + length · x′ and t = duration · t′.

    The domain's longest side spans (−1, 1), and the fastest sound in it has speed 1.
    """

    centre: np.ndarray
    length: float
    duration: float

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) / self.length

    def to_user(self, points: np.ndarray) -> np.ndarray:
        return self.centre + self.length * points

    def coefficient_to_unit(self, c: np.ndarray) -> np.ndarray:
        return c * (self.length / self.duration) ** 2
