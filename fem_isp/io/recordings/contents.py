"""What a reader found in a file, before its layout, units and plane are settled."""

import re
from dataclasses import dataclass, field

import numpy as np

from fem_isp.io.recordings.positions import Positions

#: Names, in lower case and without underscores, which say that the traces were shifted in time or scaled, but
#: not which way, nor in what unit.
SHIFTED = re.compile(r".*(delay|trigger).*|t(ime)?(0|offset|shift|zero|start).*|(start|firstsample)time.*")
UNCLEAR = re.compile(SHIFTED.pattern + r"|.*(gain|tgc|correction|scalefactor|addoffset|fillvalue).*")


@dataclass(kw_only=True)
class Contents:
    """The fields of a Recording as the file gave them, and what the format says about them."""

    # Empty where neither the file nor `sensors` gives any.
    positions: Positions
    pressure: np.ndarray
    normal_derivative: np.ndarray | None = None
    # The file's own, in the traces' order. They still hold for positions from elsewhere that bring none.
    normals: np.ndarray | None = None
    # None where the format does not say which axis is time.
    layout: str | None = None
    # The traces' names, by which positions from another file are paired with them.
    channels: tuple[str, ...] = ()
    t: np.ndarray | None = None
    time_step: float | None = None
    # The name and value of what looks like the time of the first sample.
    start: tuple[str, float] | None = None
    time_unit: str | None = None
    # Of the speed, the derivative and the field of view. The positions carry their own.
    length_unit: str | None = None
    sound_speed: float | None = None
    field_of_view: np.ndarray | None = None
    # The direction in which each sensor looks. Unlike a normal, it only helps to find the imaging plane.
    facing: np.ndarray | None = None
    band: np.ndarray | None = None
    impulse_response: np.ndarray | None = None
    # None where only the values can tell.
    raw_counts: bool | None = None
    spike_time: float | None = None
    conditioned: tuple[str, ...] = ()
    # Recording.save wrote the file, so nothing is left to interpret.
    saved_by_us: bool = False
    # Names that match UNCLEAR, and what else the reader had to pass over.
    unclear: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    # What the reader could not find, and the option that supplies it.
    missing: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def take_speed(self, name: str | None, speed: np.ndarray | None) -> None:
        """Keep a uniform speed. A map comes without its axes here, so the user must pass it."""
        if speed is None:
            return
        if not (np.isfinite(speed) & (speed > 0)).any():
            self.notes.append(f"{name} is {speed.flat[0]:g}, which is taken for a placeholder and ignored")
        elif (speed == speed.flat[0]).all():
            self.sound_speed = float(speed.flat[0])
        else:
            self.notes.append(f"{name} is a speed map and is not used; pass it, with axes, as `sound_speed`")


def are_counts(pressure: np.ndarray) -> bool:
    """Judged by value, since CSV has no types and MATLAB users convert counts to double."""
    return bool((np.abs(pressure) > 1).any() and not (np.abs(pressure - np.rint(pressure)) > 0).any())
