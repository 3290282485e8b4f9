"""What the sensors heard."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    sensors: np.ndarray
    t: np.ndarray
    pressure: np.ndarray
    normal_derivative: np.ndarray | None = None
    normals: np.ndarray | None = None
    sound_speed: float | None = None
    field_of_view: np.ndarray | None = None
    band: tuple[float, float] | None = None
    axis_names: tuple[str, ...] = ()
    raw_counts: bool = False
    notes: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        return self.sensors.shape[1]
