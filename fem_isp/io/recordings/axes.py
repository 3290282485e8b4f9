"""Settling which axis of the traces is time, and what the times are."""

from dataclasses import replace

import numpy as np

from fem_isp.io.options import LAYOUT_ADVICE, SENSORS_FIRST, TIME_FIRST, ReadOptions
from fem_isp.io.recordings.contents import Contents
from fem_isp.io.recordings.probes import lay_out_probe
from fem_isp.io.units import TIME
from fem_isp.runtime.errors import InputError

_LATEST_START = 10  # A start time over this many record lengths from the firing is a date or in another unit.


def settle_layout(contents: Contents, options: ReadOptions) -> None:
    """Transpose the traces if need be, so that each row is a sensor."""
    pressure = contents.pressure = _matrix("pressure", contents.pressure)
    if options.has_probe:
        lay_out_probe(contents, options)
    _turn_few_positions(contents, pressure.shape)
    count = len(contents.positions)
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
    positions, normals = contents.positions, contents.normals
    if positions.normals is None and normals is not None:
        fitting = [turned for turned in (normals, normals.T) if turned.shape == positions.coordinates.shape]
        contents.positions = replace(positions, normals=next(iter(fitting), None))
    if contents.normal_derivative is not None:
        derivative = _matrix("normal_derivative", contents.normal_derivative)
        derivative = derivative.T if layout == TIME_FIRST else derivative
        turned = derivative.shape != pressure.shape and derivative.T.shape == pressure.shape
        contents.normal_derivative = derivative.T if turned else derivative


def settle_times(contents: Contents, options: ReadOptions) -> None:
    """Fill in the times from a sampling rate, where the file has none or the user overrules them."""
    t, step, notes = contents.t, contents.time_step, contents.notes
    if options.sampling_rate is not None:
        step = 1 / options.sampling_rate / (TIME.settle(contents.time_unit, options.time_unit) or 1.0)
        if t is None or not np.allclose(np.diff(t), step, rtol=0.01, atol=0):
            if t is not None or not np.isclose(contents.time_step or step, step, atol=0):
                notes.append("`sampling_rate` replaces the file's times")
            t, contents.time_unit = None, contents.time_unit or options.time_unit or "s"
    name, start = contents.start or ("", 0.0)
    stated = f"{name} = {start:g} {contents.time_unit or ''}".strip()
    if t is not None:
        if start and not np.isclose(t[0], start, atol=0):
            notes.append(f"{stated} is not applied, as the file lists its times; `time_offset` shifts them")
        return
    assert step is not None
    contents.t = t = np.arange(contents.pressure.shape[1]) * step
    if name and abs(start) <= _LATEST_START * t.size * step:
        contents.t, first = t + start, f"{stated} after the firing"
    else:
        first = f"t = 0, since {stated} is far beyond the record" if name else "t = 0"
    notes.append(f"the first sample is taken to be at {first}; `time_offset` shifts it")


def _matrix(name: str, traces: np.ndarray) -> np.ndarray:
    matrix = traces if traces.ndim == 2 else np.atleast_2d(traces.squeeze())
    if not matrix.size:
        raise InputError(f"{name} is empty")
    if matrix.ndim != 2:
        raise InputError(f"{name} has shape {traces.shape}, which is not that of the traces")
    return matrix


def _turn_few_positions(contents: Contents, shape: tuple[int, ...]) -> None:
    """With up to three sensors, only the traces can tell the positions' rows from their columns."""
    positions = contents.positions
    count, dimension = positions.coordinates.shape
    if count <= 3 and count not in shape and dimension in shape and not positions.axis_names:
        normals = None if positions.normals is None else positions.normals.T
        contents.positions = replace(positions, coordinates=positions.coordinates.T, normals=normals)
