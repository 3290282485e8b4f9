"""Settling which axis of the traces is time, and what the times are."""

from dataclasses import replace

import numpy as np

from fem_isp.io.options import LAYOUT_ADVICE, SENSORS_FIRST, TIME_FIRST, ReadOptions
from fem_isp.io.recordings.contents import Contents
from fem_isp.io.units import TIME
from fem_isp.runtime.errors import InputError


def settle_layout(contents: Contents, options: ReadOptions) -> None:
    """Leave the traces with a row a sensor."""
    pressure = _matrix("pressure", contents.pressure)
    _turn_few_positions(contents, pressure.shape)
    count = len(contents.positions.coordinates)
    layout = contents.layout or options.layout
    if not layout and pressure.shape == (count, count):
        raise InputError(f"the traces are a square array, {count} by {count}; {LAYOUT_ADVICE}")
    if not layout and count not in pressure.shape:
        raise InputError(f"the traces have shape {pressure.shape}, but there are {count} sensor positions")
    layout = layout or (SENSORS_FIRST if len(pressure) == count else TIME_FIRST)
    if layout == TIME_FIRST:
        pressure = pressure.T
        contents.notes.append("the traces were stored with a column a sensor, and are transposed")
    if len(pressure) != count:
        advice = "; check `layout`" if options.layout else ""
        raise InputError(f"there are traces of {len(pressure)} sensors, but {count} positions{advice}")
    contents.pressure = pressure
    if contents.normal_derivative is not None:
        derivative = _matrix("normal_derivative", contents.normal_derivative)
        derivative = derivative.T if layout == TIME_FIRST else derivative
        turned = derivative.shape != pressure.shape and derivative.T.shape == pressure.shape
        contents.normal_derivative = derivative.T if turned else derivative


def settle_times(contents: Contents, options: ReadOptions) -> None:
    """Fill in the times from a sampling rate, where the file has none or the user overrules them."""
    samples = np.arange(contents.pressure.shape[1])
    if options.sampling_rate is not None:
        if contents.t is not None:
            size = TIME.settle(contents.time_unit, options.time_unit) or 1.0
            if np.allclose(np.diff(contents.t) * size * options.sampling_rate, 1, atol=0.01):
                return
        if contents.t is not None or contents.time_step is not None:
            contents.notes.append("`sampling_rate` replaces the file's times")
        contents.time_unit = options.time_unit or "s"
        contents.t = samples / options.sampling_rate / (TIME.size(contents.time_unit) or 1.0)
    elif contents.t is not None:
        return
    elif contents.time_step is not None:
        contents.t = samples * contents.time_step
    else:
        raise InputError("it has no times (t, t_array, dt, fs or sampling_rate); pass `sampling_rate`")
    contents.notes.append("the first sample is taken to be at t = 0; `time_offset` shifts it")


def _matrix(name: str, traces: np.ndarray) -> np.ndarray:
    matrix = traces if traces.ndim == 2 else np.atleast_2d(traces.squeeze())
    if matrix.ndim != 2:
        raise InputError(f"{name} has shape {traces.shape}; save one frame, as sensors by times")
    return matrix


def _turn_few_positions(contents: Contents, shape: tuple[int, ...]) -> None:
    """With up to three sensors, only the traces can tell the positions' rows from their columns."""
    positions = contents.positions
    count, dimension = positions.coordinates.shape
    if count <= 3 and count not in shape and dimension in shape and not positions.axis_names:
        normals = None if positions.normals is None else positions.normals.T
        contents.positions = replace(positions, coordinates=positions.coordinates.T, normals=normals)
