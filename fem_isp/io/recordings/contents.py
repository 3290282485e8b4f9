"""What a reader found in a file, before its layout, units and plane are settled."""

from dataclasses import dataclass, field

import numpy as np

from fem_isp.io.recordings.positions import Positions


@dataclass(kw_only=True)
class Contents:
    """The fields of a Recording as the file gave them, and what the format says about them."""

    positions: Positions
    pressure: np.ndarray
    normal_derivative: np.ndarray | None = None
    # None where the format does not say which axis is time.
    layout: str | None = None
    t: np.ndarray | None = None
    time_step: float | None = None
    time_unit: str | None = None
    sound_speed: float | None = None
    field_of_view: np.ndarray | None = None
    # The direction in which each sensor looks. Unlike a normal, it only helps to find the imaging plane.
    facing: np.ndarray | None = None
    band: np.ndarray | None = None
    # None where only the values can tell.
    raw_counts: bool | None = None
    # Recording.save wrote the file, so nothing is left to interpret.
    saved_by_us: bool = False
    notes: list[str] = field(default_factory=list)

    def take_speed(self, speed: np.ndarray | None) -> None:
        """Keep a uniform speed. A map comes without its axes here, so the user must pass it."""
        if speed is None:
            return
        if speed.size == 1 or (speed == speed.flat[0]).all():
            self.sound_speed = float(speed.flat[0])
        else:
            self.notes.append("the file's sound speed is a map and is not used; pass it with `sound_speed`")
