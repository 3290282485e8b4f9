"""Converting a file's contents to metres and seconds, or refusing where its units are in doubt."""

from dataclasses import replace

import numpy as np

from fem_isp.io.options import ReadOptions
from fem_isp.io.recordings.contents import Contents
from fem_isp.io.units import LENGTH, TIME
from fem_isp.runtime.errors import InputError

_SPEEDS = (100.0, 20_000.0)  # Plausible speeds of sound, in m/s: from below air's to above diamond's.
_CROSSINGS = (0.01, 300.0)  # Array widths that sound covers in a record. Beyond these, units are mixed.


def convert_units(contents: Contents, options: ReadOptions) -> None:
    assert contents.t is not None
    notes, option = contents.notes, options.length_unit
    has_lengths = contents.field_of_view is not None or contents.normal_derivative is not None
    matters = has_lengths or contents.sound_speed is not None
    # The positions and the traces' file may each state a unit. `length_unit` fills in one that is missing.
    units = (contents.positions.unit, contents.length_unit if matters else contents.positions.unit)
    known = [LENGTH.size(unit or "") for unit in units]
    length, own_length = (
        size if size and not all(known) else LENGTH.settle(unit, option)
        for unit, size in zip(units, known, strict=True)
    )
    time = TIME.settle(contents.time_unit, options.time_unit)
    metres, own_metres, seconds = length or 1.0, own_length or 1.0, time or 1.0
    if metres != 1:
        notes.append(f"lengths are converted from {units[0] if known[0] else option} to m")
    if seconds != 1:
        notes.append(f"times are converted from {options.time_unit or contents.time_unit} to s")
    contents.positions = replace(contents.positions, coordinates=contents.positions.coordinates * metres)
    contents.t = contents.t * seconds
    contents.spike_time = contents.spike_time and contents.spike_time * seconds
    if contents.band is not None:
        contents.band = contents.band / seconds
    if contents.field_of_view is not None:
        contents.field_of_view = contents.field_of_view * own_metres
    if contents.normal_derivative is not None and own_metres != 1:
        contents.normal_derivative = contents.normal_derivative / own_metres
    if (speed := contents.sound_speed) is not None:
        # A speed takes the positions' unit of length only if it is implausible without it.
        is_odd = own_length is None and not _is_physical(speed) and not _is_physical(speed / seconds)
        factor = (metres if is_odd and _is_physical(speed * metres / seconds) else own_metres) / seconds
        contents.sound_speed = speed if factor == 1 else _speed_in_si(speed, factor, notes)
    if own_length is None and metres != 1 and has_lengths:
        notes.append("that unit is the positions' alone; `length_unit` gives one to the traces' file")
    if (length is None or time is None) and not contents.saved_by_us:
        _check_unstated(contents, length, time)


def _is_physical(speed: float) -> bool:
    return _SPEEDS[0] <= speed <= _SPEEDS[1]


def _speed_in_si(speed: float, factor: float, notes: list[str]) -> float:
    """Beside millimetres and microseconds, people write either 1500 or 1.5."""
    if not _is_physical(speed):
        notes.append(f"the sound speed {speed:g} is taken to be in the file's units: {speed * factor:g} m/s")
        return speed * factor
    if _is_physical(speed * factor):
        raise InputError(f"the sound speed {speed:g} could be in m/s or in the file's units; save it in SI")
    notes.append(f"the sound speed {speed:g} is taken to be in m/s")
    return speed


def _check_unstated(contents: Contents, length: float | None, time: float | None) -> None:
    """Accept numbers without a unit as they stand, unless the rest of the file contradicts that."""
    assert contents.t is not None
    extent, duration = np.ptp(contents.positions.coordinates, axis=0).max(), np.ptp(contents.t)
    unstated = [quantity for quantity, size in ((LENGTH, length), (TIME, time)) if size is None]
    speed = contents.sound_speed
    evidence = f"the sensors span {extent:.3g}{' m' if length else ''}"
    evidence += f" and the record lasts {duration:.3g}{' s' if time else ''}"
    if not (0 < extent < np.inf and 0 < duration < np.inf):
        consistent = True  # Recording names these faults better.
    elif speed is not None:
        consistent = _CROSSINGS[0] <= speed * duration / extent <= _CROSSINGS[1]
        evidence += f", at a sound speed of {speed:g}"
    elif len(unstated) == 1:
        # With times in seconds, slow waves are no sign of a wrong unit: smaller ones make them look fast.
        consistent = (0 if time == 1 else _SPEEDS[0]) <= extent / duration <= _SPEEDS[1]
    else:
        consistent = True
    names = " or ".join(quantity.name for quantity in unstated)
    keywords = " and ".join(quantity.keyword for quantity in unstated)
    if not consistent:
        raise InputError(
            f"no unit of {names} is stated, and the numbers do not fit together: {evidence}; pass {keywords}"
        )
    contents.notes.append(
        f"no unit of {names} is stated, so the numbers are taken as they stand ({keywords} to convert)"
    )
