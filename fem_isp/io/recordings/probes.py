"""The positions that `ring` or `line` describes. Only the traces can tell how many there are."""

import numpy as np

from fem_isp.geometry.sensors import ring_sensors
from fem_isp.io.options import LAYOUT_ADVICE, SENSORS_FIRST, TIME_FIRST, ReadOptions
from fem_isp.io.recordings.contents import Contents
from fem_isp.io.recordings.positions import Positions
from fem_isp.io.recordings.stacks import CLEARLY_MORE
from fem_isp.io.units import LENGTH, TIME
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import WATER

_LEAST_TRAVEL = 0.25  # During a useful record, sound travels at least this fraction of the probe's width.
_SMOOTHER = 1.25  # An axis looks like time if the traces are this many times smoother along it.


def lay_out_probe(contents: Contents, options: ReadOptions) -> None:
    contents.layout = contents.layout or options.layout or _evident_layout(contents, options)
    count = contents.pressure.shape[contents.layout == TIME_FIRST]
    if options.line is None:
        (radius, degrees), where = options.arc, "anticlockwise from +x"
        contents.positions = Positions(*ring_sensors(count, radius, degrees=degrees))
    else:
        x, where = (np.arange(count) - (count - 1) / 2) * options.line, "along x, looking towards positive z"
        sensors, normals = np.column_stack([x, np.zeros(count)]), np.tile([0.0, -1.0], (count, 1))
        contents.positions = Positions(sensors, normals, axis_names=("x", "z"))
    contents.notes.append(f"the {count} traces are taken to run {where}")


def _evident_layout(contents: Contents, options: ReadOptions) -> str:
    """Each kind of evidence can mislead, as a dense ring is smoother around than in time, so they vote."""
    shape, layouts = contents.pressure.shape, (TIME_FIRST, SENSORS_FIRST)
    if contents.t is not None and shape.count(contents.t.size) == 1:
        return layouts[shape.index(contents.t.size)]
    pressure = np.nan_to_num(contents.pressure, posinf=0, neginf=0)
    roughness = [np.abs(np.diff(pressure, axis=axis)).sum() for axis in (0, 1)]
    loudness = [np.abs(pressure - np.median(pressure, axis, keepdims=True)).mean(1 - axis) for axis in (0, 1)]
    unevenness = [values.std() / values.mean() for values in loudness]
    lasts = [_is_long_enough(shape[axis], shape[1 - axis], contents, options) for axis in (0, 1)]
    votes = [
        {
            "the record would otherwise be too short for the probe": 2 * (lasts[axis] > lasts[1 - axis]),
            "it is the longer": shape[axis] >= CLEARLY_MORE * shape[1 - axis],
            "the traces are smoother along it": _SMOOTHER * roughness[axis] < roughness[1 - axis],
            "the loudness changes along it": 2 * (unevenness[axis] > CLEARLY_MORE * unevenness[1 - axis]),
        }
        for axis in (0, 1)
    ]
    lead = sum(map(int, votes[1].values())) - sum(map(int, votes[0].values()))
    if not lead:
        raise InputError(f"the traces have shape {shape}, and either axis could be time; {LAYOUT_ADVICE}")
    axis = int(lead > 0)
    reasons = ", ".join(reason for reason, weight in votes[axis].items() if weight)
    note = f"the axis of length {shape[axis]} is taken for time ({reasons}); `layout` overrides"
    contents.notes.append(note)
    return layouts[axis]


def _is_long_enough(samples: int, count: int, contents: Contents, options: ReadOptions) -> bool:
    step = (contents.time_step or np.inf) * (TIME.settle(contents.time_unit, options.time_unit) or 1.0)
    width = 2 * options.arc[0] if options.line is None else count * options.line
    duration = samples * (1 / options.sampling_rate if options.sampling_rate else step)
    return WATER * duration >= _LEAST_TRAVEL * width * (LENGTH.settle(None, options.length_unit) or 1.0)
