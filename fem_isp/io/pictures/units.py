"""The units in which pictures are labelled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_isp.geometry.image import Image

_SPEEDS_IN_SI = (300, 7000)  # A sound speed in this range, from air's to steel's, is taken to be in m/s.


@dataclass(frozen=True)
class Units:
    """Millimetres and microseconds for a recording in SI units; otherwise its own, unnamed."""

    is_si: bool = False

    @classmethod
    def at_speed(cls, speed: object) -> "Units":
        return cls(isinstance(speed, float | int) and _SPEEDS_IN_SI[0] < speed < _SPEEDS_IN_SI[1])

    def lengths(self, values: np.ndarray) -> np.ndarray:
        return 1e3 * values if self.is_si else values

    def times(self, values: np.ndarray) -> np.ndarray:
        return 1e6 * values if self.is_si else values

    def image(self, image: Image) -> Image:
        return Image(tuple(map(self.lengths, image.axes)), image.values)

    def names(self, axis_names: Sequence[str]) -> list[str]:
        return [f"{name} (mm)" if self.is_si else name for name in axis_names]

    @property
    def time_name(self) -> str:
        return "t (µs)" if self.is_si else "t"

    @property
    def speed_name(self) -> str:
        return "sound speed (m/s)" if self.is_si else "sound speed"

    def quantity(self, *, in_3d: bool) -> str:
        """The colour bar's label."""
        if in_3d:
            return f"p × thickness (the traces' unit × {'m' if self.is_si else 'length'})"
        return "p (the traces' unit)"
