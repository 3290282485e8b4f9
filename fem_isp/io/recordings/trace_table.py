"""A recording held as CSV: a time column, then a column a sensor."""

import re
from pathlib import Path

import numpy as np

from fem_isp.io.options import LAYOUT_ADVICE, SENSORS_FIRST, TIME_FIRST, ReadOptions
from fem_isp.io.recordings.contents import Contents
from fem_isp.io.recordings.positions import Positions
from fem_isp.io.tables.numerals import is_number
from fem_isp.io.tables.table import Table, read_table
from fem_isp.io.units import PASCALS, TIME, split_unit
from fem_isp.runtime.errors import InputError

_TIME_HEADING = re.compile(
    r"t|t_array|times?|time[\W_].*|.*[\W_]time|zeit|temps|tiempo|tempo|tijd", re.IGNORECASE
)
_INDEX_HEADING = re.compile(
    r"|index|samples?([\W_]*(index|number|no))?|n|no\.?|row|unnamed: 0", re.IGNORECASE
)


def read_trace_table(path: Path, positions: Positions | None, options: ReadOptions) -> Contents:
    notes: list[str] = []
    table = read_table(path, options, notes)
    if len(table.values) < 2 and not options.layout:
        raise InputError("it holds fewer than two rows of numbers")
    if positions is None:
        raise InputError("a CSV recording holds no positions; give them with `sensors`")
    count = len(positions.coordinates)
    if (options.layout or _layout(table, count, options)) == SENSORS_FIRST:
        table = table.transposed()
    time_column, channels = _columns(table, count, options)
    pressure, time_unit = table.values[:, channels].T, None
    if table.headings:
        if time_column is not None:
            time_unit = _time_unit(table.headings[time_column], options)
        names, units = zip(*(split_unit(table.headings[column]) for column in channels), strict=True)
        pressure = _in_pascals(pressure, units, notes)
        positions = _matched(positions, list(names), notes)
    return Contents(
        positions=positions,
        pressure=pressure,
        layout=SENSORS_FIRST,
        t=None if time_column is None else table.values[:, time_column],
        time_unit=time_unit,
        notes=notes,
    )


def _increases(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all())


def _layout(table: Table, count: int, options: ReadOptions) -> str:
    if table.headings:
        return TIME_FIRST
    if table.labels and len(table.labels) in (count, count + 1):
        return SENSORS_FIRST
    fitting = (count, count + 1) if options.sampling_rate else (count + 1,)
    rows_fit, columns_fit = (length in fitting for length in table.values.shape)
    if not (rows_fit and columns_fit):
        return SENSORS_FIRST if rows_fit else TIME_FIRST
    times_across, times_down = _increases(table.values[0]), _increases(table.values[:, 0])
    if times_across == times_down:
        raise InputError(f"the table could have a sensor in each row or in each column; {LAYOUT_ADVICE}")
    return SENSORS_FIRST if times_across else TIME_FIRST


def _is_time(heading: str) -> bool:
    name, unit = split_unit(heading)
    return bool(_TIME_HEADING.fullmatch(name) or TIME.size(unit or name))


def _columns(table: Table, count: int, options: ReadOptions) -> tuple[int | None, list[int]]:
    """The time column, if there is one, and the sensors' columns."""
    columns, first = list(range(table.values.shape[1])), table.values[:, 0]
    headings = table.headings or []
    timed = [column for column, heading in enumerate(headings) if _is_time(heading)]
    numbers_rows = bool(headings and _INDEX_HEADING.fullmatch(headings[0]) and (np.diff(first) == 1).all())
    if len(timed) > 1:
        raise InputError(
            f"both {headings[timed[0]]!r} and {headings[timed[1]]!r} head a time column; keep one"
        )
    if not timed and any(is_number(heading) and not heading.isdigit() for heading in headings):
        raise InputError(
            f"the first row has numbers, but starts with {headings[0][:40]!r}; head the times 'time'"
        )
    time_column: int | None
    if timed:
        time_column = timed[0]
    elif numbers_rows or (len(columns) == count and not _increases(first)):
        time_column = None
        if options.sampling_rate is None:
            raise InputError("it has no time column; add one, or pass `sampling_rate`")
    else:
        time_column = 0
    channels = [column for column in columns[numbers_rows:] if column != time_column]
    if not channels:
        raise InputError("it has no column of pressures beside the times")
    return time_column, channels


def _time_unit(heading: str, options: ReadOptions) -> str | None:
    name, unit = split_unit(heading)
    if unit is None and TIME.size(name):
        return name
    if unit is not None and unit.lower() in ("sample", "samples"):
        if options.sampling_rate is None:
            raise InputError("its times are counted in samples; pass `sampling_rate`")
        return None
    return unit


def _in_pascals(pressure: np.ndarray, units: tuple[str | None, ...], notes: list[str]) -> np.ndarray:
    stated = sorted({unit for unit in units if unit})
    if stated and stated != ["Pa"] and all(unit in PASCALS for unit in units):
        notes.append(f"pressures are converted from {', '.join(stated)} to Pa")
        return pressure * np.array([[PASCALS[unit or ""]] for unit in units])
    if len(stated) > 1 and any(unit in PASCALS or unit.endswith("V") for unit in stated):
        raise InputError(f"the channels have different units ({', '.join(stated[:4])}); use one for all")
    return pressure


def _plain(name: str) -> str:
    return re.sub(r"[\s_]", "", name.casefold())


def _number(name: str) -> int | None:
    digits = re.findall(r"\d{1,18}", name)
    return int(digits[0]) if len(digits) == 1 else None


def _matched(positions: Positions, channels: list[str], notes: list[str]) -> Positions:
    """The positions in the order of the channels: by name, else by the number in the name, else as listed."""
    names = positions.names or []
    rows = _rows_of(list(map(_plain, channels)), list(map(_plain, names)))
    if rows is None and len(names) == len(channels):
        rows = _rows_of(list(map(_number, channels)), list(map(_number, names)))
    if rows is not None:
        if unused := sorted(set(range(len(names))) - set(rows)):
            notes.append(
                f"{len(unused)} positions, first {names[unused[0]]}, have no channel and are left out"
            )
        return positions.selected(rows)
    if names:
        known = set(map(_plain, names))
        strangers = [name for name in channels if _plain(name) not in known]
        if not strangers:
            raise InputError(
                "a name stands twice among the channels or the positions; give each sensor its own"
            )
        # Bare numbers overlap by chance when one file counts from 0 and the other from 1.
        if len(strangers) < len(channels) and not all(map(str.isdigit, known)):
            raise InputError(f"the channel {strangers[0]!r} has no row of that name among the positions")
        notes.append("the channels' names differ from the positions', so they are paired in order")
    for kind, listed in (("channels", channels), ("positions", names)):
        numbers = [number for name in listed if (number := _number(name)) is not None]
        if len(set(numbers)) == len(listed) and numbers != sorted(numbers):
            raise InputError(
                f"the {kind} are not in the order of their numbers ({', '.join(listed[:4])}, ...), so the "
                "pairing is in doubt; give the positions a name column with the channels' names"
            )
    return positions


def _rows_of[T](wanted: list[T], keys: list[T]) -> list[int] | None:
    """Where each wanted key stands among the keys, if that is beyond doubt."""
    rows = {key: row for row, key in enumerate(keys) if key is not None}
    if len(rows) == len(keys) and len(set(wanted) & rows.keys()) == len(wanted):
        return [rows[key] for key in wanted]
    return None
