"""The HDF5 format of the International Photoacoustic Standardisation Consortium."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fem_isp.geometry.sensors import MAX_SENSORS
from fem_isp.io.containers.hdf5 import load, member
from fem_isp.io.options import SENSORS_FIRST, ReadOptions
from fem_isp.io.recordings.contents import Contents
from fem_isp.io.recordings.positions import Positions
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import real_array

if TYPE_CHECKING:
    import h5py

_TRACES = "binary_time_series_data"


def is_ipasc(file: "h5py.File") -> bool:
    return _TRACES in list(file)


def read_ipasc(file: "h5py.File", positions: Positions | None, options: ReadOptions) -> Contents:
    notes: list[str] = []
    pressure = _traces(file, options, notes)
    facing = None
    if positions is None:
        positions, facing = _detectors(file)
    # The standard prescribes metres, but files in millimetres exist.
    positions = replace(positions, unit=positions.unit or options.length_unit or "m")
    rate = _numbers(file, "meta_data/ad_sampling_rate")
    if options.sampling_rate is None and (rate is None or rate.size != 1 or not 0 < rate.item() < np.inf):
        raise InputError("meta_data/ad_sampling_rate is missing or not positive; pass `sampling_rate`")
    bounds = _numbers(file, "meta_data_device/general/field_of_view")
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
    speed = _numbers(file, "meta_data/speed_of_sound")
    if speed is None:
        notes.append("the file gives no speed of sound; pass `sound_speed`")
    else:
        contents.take_speed(speed)
    return contents


def _numbers(group: "h5py.Group", name: str) -> np.ndarray | None:
    """A numeric dataset, or None: writers store an absent value as the text "None"."""
    dataset = member(group, name)
    values = np.empty(0) if dataset is None else load(dataset)
    if values.size == 0 or (values.dtype.kind == "U" and values.flat[0] == "None"):
        return None
    return real_array(name, values)


def _traces(file: "h5py.File", options: ReadOptions, notes: list[str]) -> np.ndarray:
    dataset = member(file, _TRACES)
    shape = getattr(dataset, "shape", None) or ()
    if not 2 <= len(shape) <= 4 or 0 in shape:
        raise InputError(
            f"{_TRACES} has shape {shape}; its axes must be detector, sample, wavelength and frame"
        )
    # Writers leave out trailing axes of length one.
    wavelengths, frames = (*shape[2:], 1, 1)[:2]
    indices = (
        _index("wavelength", options.wavelength, wavelengths, notes),
        _index("frame", options.frame, frames, notes),
    )
    return real_array(_TRACES, load(dataset, indices[: len(shape) - 2]))


def _index(axis: str, chosen: int | None, count: int, notes: list[str]) -> int:
    if chosen is not None and chosen >= count:
        raise InputError(
            f"`{axis}={chosen}` is out of range: it is an index from 0, and the file has {count}"
        )
    if count > 1:
        advice = f"; `{axis}` chooses another" if chosen is None else ""
        notes.append(f"{axis} {chosen or 0} of the file's {count} {axis}s (counting from 0) is used{advice}")
    return int(chosen or 0)


def _detectors(file: "h5py.File") -> tuple[Positions, np.ndarray | None]:
    """The positions, and the orientations if every detector has one."""
    group = member(file, "meta_data_device/detectors")
    if not hasattr(group, "keys") or not len(group):
        raise InputError("it lists no detectors; give the positions with `sensors`")
    if len(group) > MAX_SENSORS:
        raise InputError(f"it lists {len(group):,} detectors, beyond the limit of {MAX_SENSORS:,}")
    coordinates, orientations = [], []
    for name in sorted(group, key=lambda name: [int(digits) for digits in re.findall(r"\d+", name)]):
        position = _numbers(group, f"{name}/detector_position")
        if position is None or position.size != 3:
            raise InputError(f"detector {name} has no position of three coordinates; pass `sensors`")
        coordinates.append(position.ravel())
        orientation = _numbers(group, f"{name}/detector_orientation")
        if orientation is not None and orientation.size == 3:
            orientations.append(orientation.ravel())
    facing = np.array(orientations) if len(orientations) == len(coordinates) else None
    return Positions(np.array(coordinates)), facing
