"""A recording held as named arrays, under our names, k-Wave's or PATATO's, in any container."""

import math
import re
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from fem_isp.io.containers.variables import Variables, numbers_in
from fem_isp.io.options import SENSORS_FIRST, ReadOptions
from fem_isp.io.recordings.contents import UNCLEAR, Contents
from fem_isp.io.recordings.grids import grid_axis
from fem_isp.io.recordings.positions import POSITION_NAMES, Positions, positions_in
from fem_isp.io.recordings.stacks import choose, stack_index
from fem_isp.io.responses import RESPONSE_NAMES
from fem_isp.io.units import PASCALS, PERIODS, TIME, speed_size
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_number
from fem_isp.traces.recording import FORMAT_VERSION, checked_response, real_array

_TRACES = ("pressure", "sensor_data.p", "sensor_data")
_TIMES = ("t", "t_array", "time", "times")
_RATES = ("fs", "sampling_rate", "sampling_frequency", "sample_rate")
_STARTS = ("t0", "t_start", "start_time", "time_start", "first_sample_time")
_SPEEDS = ("sound_speed", "speed_of_sound", "c0")
_NOT_TRACES = (*POSITION_NAMES, *_SPEEDS, *RESPONSE_NAMES, "normals", "normal_derivative", "field_of_view")
_FEWEST_SAMPLES = 8  # An array under an unknown name is taken for traces only if it has this many samples.


def read_named_arrays(variables: Variables, positions: Positions, options: ReadOptions) -> Contents:
    contents = Contents(positions=positions, pressure=np.empty((0, 0)), ignored=variables.ignored)
    is_patato = {"raw_data", "GEOMETRY"} <= variables.arrays.keys()
    name, options = _traces_name(variables, "raw_data" if is_patato else None, contents, options)
    if name:
        variables.focus(name)
    if variables.kind == ".npz" and {"format_version", "pressure"} <= variables.arrays.keys():
        _read_our_fields(variables, contents, options)
    contents.length_unit = variables.text("length_unit")
    if positions:
        contents.normals = variables.numbers("normals")
    elif not options.has_probe and (own := positions_in(variables, *(["GEOMETRY"] if is_patato else []))):
        contents.positions = replace(own, axis_names=variables.strings("axis_names") or own.axis_names)
        contents.length_unit = contents.length_unit or own.unit
    if positions or options.has_probe:
        with variables.optional():
            contents.channels = variables.strings("channel_names", "sensor_names")
    _read_times(variables, name, contents, options)
    if name:
        _read_traces(variables, name, contents, options)
    contents.field_of_view = variables.numbers("field_of_view")
    if (speed := variables.numbers_at(holder := variables.find(*_SPEEDS))) is not None:
        contents.take_speed(holder, speed * (speed_size(variables.unit_of(holder) or "") or 1.0))
    with variables.optional():
        contents.start = _start(variables, TIME.size(contents.time_unit or options.time_unit or "s") or 1.0)
    with variables.optional():
        response = variables.numbers(*RESPONSE_NAMES)
        if response is not None and np.nan_to_num(response).any():
            contents.impulse_response = checked_response(response.squeeze())
    others = [other for other in variables.paths if other not in (name, (contents.start or [""])[0])]
    contents.unclear = [other for other in others if UNCLEAR.fullmatch(variables.paths[other][-1])]
    return contents


def _traces_name(
    variables: Variables, usual: str | None, contents: Contents, options: ReadOptions
) -> tuple[str | None, ReadOptions]:
    """The traces' name, and the options less any that went into choosing it."""
    if chosen := "" if options.variable is None else str(options.variable):
        names = [chosen] if chosen in variables.arrays else variables.matches(chosen, f"{chosen}.p", reach=99)
        within = tuple(chosen.strip("/") + mark for mark in "./({")
        names = names or [name for name in _plausible(variables, 0) if name.startswith(within)]
    else:
        names = [usual] if usual else variables.matches(*_TRACES)
        names = names or _plausible(variables, len(contents.positions))
    # The elements of a MATLAB cell or struct array are frames. So are numbered names, given `frame`.
    number = r"[({]\d+[)}]" if options.frame is None else r"\d+"
    if len(names) > 1 and len({re.sub(number, "", name) for name in names}) == 1:
        names.sort(key=numbers_in)
        names = [names[choose("frame", options.frame, len(names), contents.notes)]]
        options = replace(options, frame=None)
    if len(names) == 1:
        if names[0] not in (chosen, *_TRACES):
            contents.notes.append(f"the traces are taken from {names[0]}; `variable` names another array")
        return names[0], options
    absent = f"no array is named {chosen}, for" if chosen else "no array looks like"
    found = "several arrays could be" if names else absent
    contents.missing.append(f"{found} the traces (pass `variable`, from {variables.listing(names)})")
    return None, options


def _plausible(variables: Variables, count: int) -> list[str]:
    """The arrays that could be traces of ``count`` sensors, or of any number if that is 0."""
    claimed = {name for spelling in (*_NOT_TRACES, "p0") for name in variables.matches(spelling)}
    shapes = {
        name: sorted(stored.shape)
        for name, stored in variables.arrays.items()
        if stored.is_numeric and name not in claimed and "@" not in name and len(stored.shape) > 1
    }
    names = [name for name, shape in shapes.items() if shape[-2] > 1 and shape[-1] >= _FEWEST_SAMPLES]
    names = [name for name in names if count in shapes[name]] or names
    # Up to three columns are more likely coordinates.
    return [name for name in names if shapes[name][-2] > 3] or names


def _read_our_fields(variables: Variables, contents: Contents, options: ReadOptions) -> None:
    version = variables.scalar("format_version") or 0
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"it has format version {version:g}, but {FORMAT_VERSION} is the last known; upgrade fem-isp"
        )
    contents.saved_by_us = not (contents.positions or options.has_probe)
    contents.layout, contents.band = SENSORS_FIRST, variables.vector("band")
    contents.raw_counts = bool(variables.load("raw_counts").any())
    contents.conditioned = variables.strings("conditioned")
    contents.spike_time = variables.scalar("spike_time")
    contents.notes += variables.strings("notes")


def _read_traces(variables: Variables, name: str, contents: Contents, options: ReadOptions) -> None:
    shape, listed = variables.arrays[name].shape, variables.matches("wavelengths", "wavelength")
    axis = grid_axis(contents, shape, variables.is_matlab)
    known = {
        "sensor": len(contents.channels) or len(contents.positions),
        "time": 0 if contents.t is None else contents.t.size,
        "wavelength": math.prod(variables.arrays[listed[0]].shape) if listed else 0,
    }
    flat = shape if axis is None else (*shape[:axis], known["sensor"], *shape[axis + 2 :])
    index = stack_index(flat, known, options, contents.notes)

    def load(stored: str) -> np.ndarray:
        if axis is None:
            return real_array(stored, variables.load(stored, index or ...))
        values = variables.load(stored, (*index[:axis], slice(None), *index[axis:]))
        kept = [length for length, part in zip(flat, index, strict=True) if isinstance(part, slice)]
        return real_array(stored, values).reshape(kept)

    contents.pressure = load(name)
    derivative = variables.find("normal_derivative")
    if derivative and variables.arrays[derivative].shape == shape:
        contents.normal_derivative = load(derivative)
    else:
        contents.normal_derivative = variables.numbers_at(derivative)
    if (size := PASCALS.get(unit := variables.unit_of(name) or "", 1)) != 1:
        contents.notes.append(f"pressures are converted from {unit} to Pa")
        contents.pressure = contents.pressure * size
        if contents.normal_derivative is not None:
            contents.normal_derivative = contents.normal_derivative * size


def _read_times(variables: Variables, traces: str | None, contents: Contents, options: ReadOptions) -> None:
    shape = variables.arrays[traces].shape if traces else ()
    # A lone number is something else, such as the duration T; so is a vector that fits no axis, given a rate.
    sizes = {name: math.prod(variables.arrays[name].shape) for name in map(variables.find, _TIMES) if name}
    has_rate = options.sampling_rate or variables.matches("dt", *_RATES)
    vectors = [name for name, size in sizes.items() if size > 1 and (size in shape or not has_rate)]
    vectors = [name for name in vectors if variables.arrays[name].is_numeric]
    unit = None
    if vectors:
        name = max(vectors, key=lambda name: sizes[name] in shape)
        contents.t, unit = variables.vector(name), variables.unit_of(name)
    else:
        with variables.optional() if options.sampling_rate else nullcontext():
            contents.time_step, unit = _time_step(variables)
    contents.time_unit = unit or variables.text("time_unit")


def _start(variables: Variables, seconds: float) -> tuple[str, float] | None:
    """The name of the first sample's time, and its value in the file's unit of ``seconds``."""
    name, value = variables.find(*_STARTS), variables.scalar(*_STARTS)
    if name is None or value is None:
        return None
    return name, value * (TIME.settle(variables.unit_of(name), None) or seconds) / seconds


def _time_step(variables: Variables) -> tuple[float | None, str | None]:
    """The step, and the unit that it or the rate states for itself. Zero is a placeholder."""
    step, rate = variables.scalar("dt") or None, variables.scalar(*_RATES) or None
    step_unit, rate_unit = variables.unit_of(variables.find("dt")), variables.unit_of(variables.find(*_RATES))
    rate_unit = rate_unit and PERIODS.get(rate_unit.lower(), f"1/{rate_unit}")
    check_number("the time step dt", step, above=0)
    check_number("the sampling rate", rate, above=0)
    ratio = (TIME.size(step_unit or "s") or 1) / (TIME.size(rate_unit or "s") or 1)
    if step and rate and not math.isclose(step * rate * ratio, 1, rel_tol=1e-3):
        raise InputError(f"dt = {step:g} and the rate {rate:g} disagree; keep one, or pass `sampling_rate`")
    return (step, step_unit) if step else (rate and 1 / rate, rate_unit)
