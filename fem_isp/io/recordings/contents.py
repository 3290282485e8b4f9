"""What a reader found in a file, before its layout, units and plane are settled."""

import re
from dataclasses import dataclass, field

import numpy as np

from fem_isp.io.recordings.positions import Positions

#: Names, in lower case without underscores, which say that the traces were shifted in time, but not how.
SHIFTED = re.compile(r".*(delay|trigger).*|t(ime)?(0|offset|shift|zero|start).*|(start|firstsample)time.*")
#: Names which say that the traces were shifted or scaled, but not which way, nor in what unit.
UNCLEAR = re.compile(SHIFTED.pattern + r"|.*(gain|tgc|correction|scalefactor|addoffset|fillvalue).*")


@dataclass(kw_only=True)
class Contents:
    """The fields of a Recording as the file gave them, and what the format says about them."""

    positions: Positions  # Empty where neither the file nor `sensors` gives any.
    pressure: np.ndarray
    normal_derivative: np.ndarray | None = None
    normals: np.ndarray | None = None  # The file's own, used if positions from elsewhere bring none.
    layout: str | None = None  # None where the format does not say which axis is time.
    channels: tuple[str, ...] = ()  # The traces' names, which pair them with positions from another file.
    t: np.ndarray | None = None
    time_step: float | None = None
    start: tuple[str, float] | None = None  # The name and value of what looks like the first sample's time.
    time_unit: str | None = None
    length_unit: str | None = None  # For the speed, derivative and field of view. Positions carry their own.
    sound_speed: float | None = None
    field_of_view: np.ndarray | None = None
    facing: np.ndarray | None = None  # Where each sensor looks. It only helps to find the imaging plane.
    band: np.ndarray | None = None
    impulse_response: np.ndarray | None = None
    raw_counts: bool | None = None  # None where only the values can tell.
    spike_time: float | None = None
    conditioned: tuple[str, ...] = ()
    saved_by_us: bool = False  # Recording.save wrote the file, so nothing is left to interpret.
    unclear: list[str] = field(default_factory=list)  # The file's names that match UNCLEAR.
    ignored: list[str] = field(default_factory=list)  # What the reader found but could not use, and why.
    missing: list[str] = field(default_factory=list)  # What the file lacks, and the option that supplies it.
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
    """Whether the values are all whole. Types cannot tell: CSV has none, and MATLAB users save doubles."""
    return bool((np.abs(pressure) > 1).any() and not (np.abs(pressure - np.rint(pressure)) > 0).any())
