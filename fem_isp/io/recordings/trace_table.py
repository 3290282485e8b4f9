"""A recording held as CSV: a time column, then a column a sensor."""

import re
from pathlib import Path

import numpy as np

from fem_isp.io.options import LAYOUT_ADVICE, SENSORS_FIRST, TIME_FIRST, ReadOptions
from fem_isp.io.recordings.contents import UNCLEAR, Contents
from fem_isp.io.recordings.positions import Positions
from fem_isp.io.tables.numerals import is_number
from fem_isp.io.tables.table import Table, read_table
from fem_isp.io.units import PASCALS, TIME, split_unit
from fem_isp.runtime.errors import InputError

_TIME_HEADING = re.compile(r"t|t_array|times?|time[\W_].*|.*[\W_]time|zeit|temps|tiempo|tempo|tijd", re.I)
_INDEX_HEADING = re.compile(r"|index|samples?([\W_]*(index|number|no))?|n|no\.?|row|unnamed: 0", re.I)


def read_trace_table(path: Path, positions: Positions, options: ReadOptions) -> Contents:
    notes: list[str] = []
    table = read_table(path, options, notes)
    if len(table.values) < 2 and not options.layout:
        raise InputError("it holds fewer than two rows of numbers")
    contents = Contents(positions=positions, pressure=table.values, notes=notes)
    for line in table.title:
        key = re.sub(r"[\W_]", "", re.split(r"[=:]", line.lower())[0])
        contents.unclear += [repr(line[:60])] if UNCLEAR.fullmatch(key) else []
    if not (layout := options.layout or _layout(table, len(positions), options)):
        return contents
    if layout == SENSORS_FIRST:
        table = table.transposed()
    time_column, columns = _columns(table, positions)
    contents.pressure, contents.layout = table.values[:, columns].T, SENSORS_FIRST
    if table.headings:
        contents.channels = tuple(table.headings[column] for column in columns)
        contents.pressure = _in_pascals(contents.pressure, contents.channels, notes)
    if time_column is not None:
        name, unit = split_unit(table.headings[time_column] if table.headings else "")
        if (unit or "").lower() not in ("sample", "samples"):
            contents.t = table.values[:, time_column]
            contents.time_unit = unit or (name if TIME.size(name) else None)
    return contents


def _increases(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all())


def _layout(table: Table, count: int, options: ReadOptions) -> str | None:
    """None for bare traces of an unknown ``count``, which is then 0."""
    if table.headings:
        return TIME_FIRST
    if table.labels and (not count or len(table.labels) in (count, count + 1)):
        return SENSORS_FIRST
    fitting = (count, count + 1) if options.sampling_rate else (count + 1,)
    rows_fit, columns_fit = (length in fitting or not count for length in table.values.shape)
    if not (rows_fit and columns_fit):
        return SENSORS_FIRST if rows_fit else TIME_FIRST
    times_across, times_down = _increases(table.values[0]), _increases(table.values[:, 0])
    if not (count or times_across or times_down):
        return None
    if times_across == times_down:
        raise InputError(f"the table could have a sensor in each row or in each column; {LAYOUT_ADVICE}")
    return SENSORS_FIRST if times_across else TIME_FIRST


def _is_time(heading: str) -> bool:
    name, unit = split_unit(heading)
    return bool(_TIME_HEADING.fullmatch(name) or TIME.size(unit or name))


def _columns(table: Table, positions: Positions) -> tuple[int | None, list[int]]:
    """The time column, if there is one, and the sensors' columns."""
    columns, first = list(range(table.values.shape[1])), table.values[:, 0]
    headings = table.headings or []
    timed = [column for column, heading in enumerate(headings) if _is_time(heading)]
    # Sensors too are called S or T. Times are what increases, or else is plainly headed so, to be refused.
    rising = [column for column in timed if _increases(table.values[:, column])]
    timed = rising or [column for column in timed if len(headings[column]) > 2 or headings[column] == "t"]
    timed = [column for column in timed if headings[column] not in (positions.names or ())]
    numbers_rows = bool(headings and _INDEX_HEADING.fullmatch(headings[0]) and (np.diff(first) == 1).all())
    if len(timed) > 1:
        both = " and ".join(repr(headings[column]) for column in timed[:2])
        raise InputError(f"both {both} head a time column; keep one")
    if not timed and any(is_number(heading) and not heading.isdigit() for heading in headings):
        start = headings[0][:40]
        raise InputError(f"the first row has numbers, but starts with {start!r}; head the times 'time'")
    is_untimed = numbers_rows or (len(positions) in (0, len(columns)) and not _increases(first))
    time_column = timed[0] if timed else None if is_untimed else 0
    channels = [column for column in columns[numbers_rows:] if column != time_column]
    if not channels:
        raise InputError("it has no column of pressures beside the times")
    return time_column, channels


def _in_pascals(pressure: np.ndarray, headings: tuple[str, ...], notes: list[str]) -> np.ndarray:
    units = [split_unit(heading)[1] for heading in headings]
    stated = sorted({unit for unit in units if unit})
    if stated and stated != ["Pa"] and all(unit in PASCALS for unit in units):
        notes.append(f"pressures are converted from {', '.join(stated)} to Pa")
        return pressure * np.array([[PASCALS[unit or ""]] for unit in units])
    if len(stated) > 1 and any(unit in PASCALS or unit.endswith("V") for unit in stated):
        raise InputError(f"the channels have different units ({', '.join(stated[:4])}); use one for all")
    return pressure
