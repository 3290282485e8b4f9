"""The HDF5 format of the International Photoacoustic Standardisation Consortium."""

import re
from dataclasses import replace

import numpy as np

from fem_isp.io.containers.variables import Stored, Variables
from fem_isp.io.options import SENSORS_FIRST, ReadOptions
from fem_isp.io.recordings.contents import Contents
from fem_isp.io.recordings.positions import Positions
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import real_array

_TRACES = "binary_time_series_data"


def is_ipasc(file: Variables) -> bool:
    return _TRACES in file.arrays


def read_ipasc(file: Variables, positions: Positions | None, options: ReadOptions) -> Contents:
    notes: list[str] = []
    pressure = _traces(file.arrays[_TRACES], options, notes)
    facing = None
    if positions is None:
        positions, facing = _detectors(file)
    # The standard prescribes metres, but files in millimetres exist.
    positions = replace(positions, unit=positions.unit or options.length_unit or "m")
    rate = file.numbers("meta_data/ad_sampling_rate")
    if options.sampling_rate is None and (rate is None or rate.size != 1 or not 0 < rate.item() < np.inf):
        raise InputError("meta_data/ad_sampling_rate is missing or not positive; pass `sampling_rate`")
    bounds = file.numbers("meta_data_device/general/field_of_view")
    contents = Contents(
        positions=positions,
        pressure=pressure,
        layout=SENSORS_FIRST if len(pressure) == len(positions.coordinates) else None,
        time_step=1 / rate.item() if rate is not None and options.sampling_rate is None else None,
        time_unit=options.time_unit or "s",
        field_of_view=bounds.reshape(3, 2) if bounds is not None and bounds.size == 6 else None,
        facing=facing,
        notes=notes,
    )
    speed = file.numbers("meta_data/speed_of_sound")
    if speed is None:
        notes.append("the file gives no speed of sound; pass `sound_speed`")
    contents.take_speed(speed)
    return contents


def _traces(stored: Stored, options: ReadOptions, notes: list[str]) -> np.ndarray:
    shape = stored.shape
    if len(shape) not in (0, 2, 3, 4) or 0 in shape:
        raise InputError(f"{_TRACES} has shape {shape}, not (detector, sample, wavelength, frame)")
    # Writers leave out trailing axes of length one.
    wavelengths, frames = (*shape[2:], 1, 1)[:2]
    indices = (
        _index("wavelength", options.wavelength, wavelengths, notes),
        _index("frame", options.frame, frames, notes),
    )
    return real_array(_TRACES, stored.load((..., *indices[: len(shape) - 2])))


def _index(axis: str, chosen: int | None, count: int, notes: list[str]) -> int:
    if chosen is not None and chosen >= count:
        raise InputError(f"`{axis}={chosen}` is out of range: the file has {count}, counted from 0")
    if count > 1:
        advice = f"; `{axis}` chooses another" if chosen is None else ""
        notes.append(f"{axis} {chosen or 0} of the file's {count} {axis}s (counting from 0) is used{advice}")
    return int(chosen or 0)


def _detectors(file: Variables) -> tuple[Positions, np.ndarray | None]:
    """The positions, and the orientations if every detector has one."""
    groups = {
        name.rpartition("/")[0] for name in file.names if name.startswith("meta_data_device/detectors/")
    }
    if not groups:
        raise InputError("it lists no detectors; give the positions with `sensors`")
    coordinates, orientations = [], []
    for name in sorted(sorted(groups), key=lambda name: [int(digits) for digits in re.findall(r"\d+", name)]):
        position = file.numbers(f"{name}/detector_position")
        if position is None or position.size != 3:
            raise InputError(f"{name} has no position of three coordinates; pass `sensors`")
        coordinates.append(position.ravel())
        orientation = file.numbers(f"{name}/detector_orientation")
        if orientation is not None and orientation.size == 3:
            orientations.append(orientation.ravel())
    facing = np.array(orientations) if len(orientations) == len(coordinates) else None
    return Positions(np.array(coordinates)), facing
