"""A recording held as named arrays, under our names or k-Wave's, in .npz, MATLAB or plain HDF5."""

from dataclasses import replace

import numpy as np

from fem_isp.io.containers.variables import Variables
from fem_isp.io.options import SENSORS_FIRST, ReadOptions
from fem_isp.io.recordings.contents import Contents
from fem_isp.io.recordings.positions import Positions, positions_in
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_number
from fem_isp.traces.recording import FORMAT_VERSION


def read_named_arrays(variables: Variables, positions: Positions | None, options: ReadOptions) -> Contents:
    version = variables.scalar("format_version")
    if version not in (None, FORMAT_VERSION):
        raise InputError(f"it has format version {version:g}, not {FORMAT_VERSION}; upgrade fem-isp")
    pressure = _pressure(variables, options.variable)
    contents = Contents(
        positions=_positions(variables, positions),
        pressure=pressure,
        normal_derivative=variables.numbers("normal_derivative"),
        time_unit=variables.text("time_unit"),
        field_of_view=variables.numbers("field_of_view"),
        band=variables.vector("band"),
    )
    if version is not None:
        contents.saved_by_us = positions is None
        contents.layout = SENSORS_FIRST
        contents.notes += variables.strings("notes")
        contents.raw_counts = bool(variables.stored("raw_counts").any())
    _read_times(variables, contents)
    contents.take_speed(variables.numbers("sound_speed", "speed_of_sound", "c0"))
    return contents


def _pressure(variables: Variables, chosen: str | None) -> np.ndarray:
    spellings = (f"{chosen}.p", chosen) if chosen else ("pressure", "sensor_data.p", "sensor_data")
    pressure = variables.numbers(*spellings)
    if pressure is None:
        raise InputError(
            f"it has no array named {chosen or 'pressure or sensor_data'}; "
            f"name the traces with `variable` (the file holds {variables.listing()})"
        )
    return pressure


def _positions(variables: Variables, given: Positions | None) -> Positions:
    if given is not None:
        normals = variables.numbers("normals") if given.normals is None else None
        if normals is not None and given.coordinates.shape in (normals.shape, normals.T.shape):
            return replace(given, normals=normals if normals.shape == given.coordinates.shape else normals.T)
        return given
    positions = positions_in(variables)
    if positions is None:
        raise InputError(f"it holds no positions, only {variables.listing()}; pass `sensors`")
    return replace(positions, axis_names=variables.strings("axis_names") or positions.axis_names)


def _read_times(variables: Variables, contents: Contents) -> None:
    for spelling in ("t", "t_array", "time", "times"):
        t = variables.vector(spelling)
        # A lone number is something else, such as the duration T.
        if t is not None and t.size > 1:
            contents.t = t
            return
    step, rate = variables.scalar("dt"), variables.scalar("fs", "sampling_rate", "sampling_frequency")
    check_number("the time step dt", step, above=0)
    check_number("the sampling rate", rate, above=0)
    if step and rate and abs(step * rate - 1) > 1e-3:
        raise InputError(f"dt = {step:g} and the sampling rate {rate:g} disagree; keep only one of them")
    contents.time_step = step or (rate and 1 / rate)
