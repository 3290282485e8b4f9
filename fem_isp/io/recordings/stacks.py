"""Choosing one frame and one wavelength from a stack of traces."""

import itertools
from typing import Any

from fem_isp.io.options import LAYOUT_ADVICE, SENSORS_FIRST, TIME_FIRST, ReadOptions
from fem_isp.runtime.errors import InputError

#: Of two axes, time is likely the one that is this many times as long, or as uneven in its loudness.
CLEARLY_MORE = 2

type Shape = tuple[int, ...]


def choose(axis: str, chosen: int | None, count: int, notes: list[str]) -> int:
    """The index along the axis that the keyword ``axis`` names: the user's, or else the first."""
    if chosen is not None and chosen >= count:
        raise InputError(f"`{axis}={chosen}` is out of range: the file has {count}, counted from 0")
    if count > 1:
        advice = f"; `{axis}` chooses another" if chosen is None else ""
        notes.append(f"{axis} {chosen or 0} of the file's {count} {axis}s (counting from 0) is used{advice}")
    return int(chosen or 0)


def stack_index(shape: Shape, known: dict[str, int], options: ReadOptions, notes: list[str]) -> tuple:
    """The index that leaves only sensors and times. ``known`` has the lengths of axes, or 0 for unknown."""
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    if len(axes) > 4:
        raise InputError(f"the traces have shape {shape}: more axes than sensor, time, wavelength and frame")
    pair = _trace_axes(shape, axes, known, options.layout) if len(axes) > 2 else axes
    # In IPASC's order and in PATATO's alike, the wavelength stands nearer to the traces than the frame.
    rest = sorted(set(axes) - set(pair), key=lambda axis: min(abs(axis - kept) for kept in pair))
    rest.sort(key=lambda axis: shape[axis] != known["wavelength"])
    is_asked = bool(options.wavelength and not options.frame)
    is_spectral = bool(rest) and (shape[rest[0]] == known["wavelength"] if known["wavelength"] else is_asked)
    names = ("wavelength", "frame") if len(rest) == 2 or is_spectral else ("frame",)
    roles = dict(zip(names, rest, strict=False))
    if roles:
        described = " and ".join(f"{role}s along axis {axis}" for role, axis in roles.items())
        notes.append(f"the traces have shape {shape}, which is read with {described} (counting from 0)")
    index: list[Any] = [slice(None)] * len(shape)
    for role, wish in (("wavelength", options.wavelength), ("frame", options.frame)):
        chosen = choose(role, wish, shape[roles[role]] if role in roles else 1, notes)
        if role in roles:
            index[roles[role]] = chosen
    return tuple(index)


def _trace_axes(shape: Shape, axes: list[int], known: dict[str, int], layout: str | None) -> list[int]:
    """The axes of the sensors and of time: two that fit their counts, and if possible stand at one end."""
    pairs = {
        (min(sensor, time), max(sensor, time))
        for sensor, time in itertools.permutations(axes, 2)
        if known["sensor"] in (0, shape[sensor])
        and known["time"] in (0, shape[time])
        and layout in (None, SENSORS_FIRST if sensor < time else TIME_FIRST)
    }
    if not pairs:
        counts = " and ".join(f"{known[role]} {role}s" for role in ("sensor", "time") if known[role])
        raise InputError(f"the traces have shape {shape}, which does not fit {counts}")
    pairs = pairs & {tuple(axes[:2]), tuple(axes[-2:])} or pairs
    *others, (size, best) = sorted((shape[first] * shape[second], [first, second]) for first, second in pairs)
    if others and not layout and size < CLEARLY_MORE * others[-1][0]:
        raise InputError(f"the traces have shape {shape}, and several axes could be time; {LAYOUT_ADVICE}")
    return best
