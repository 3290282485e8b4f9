"""Pairing the traces with positions that come from elsewhere."""

import re

from fem_isp.io.containers.variables import numbers_in
from fem_isp.io.recordings.contents import Contents
from fem_isp.io.units import split_unit
from fem_isp.runtime.errors import InputError


def pair_channels(contents: Contents) -> None:
    """Put the positions in the traces' order: by name, else by the number in the name, else as listed."""
    names, notes = contents.positions.names or [], contents.notes
    channels = [split_unit(heading)[0] for heading in contents.channels]
    if channels and names:
        rows = _rows_of(list(contents.channels), names) or _rows_of(channels, names)
        rows = rows or _rows_of(list(map(_plain, channels)), list(map(_plain, names)))
        by_number = _rows_of(list(map(_number, channels)), list(map(_number, names)))
        if not rows and by_number and len(names) == len(channels):
            rows = by_number
            notes.append("the channels are paired with the positions by the numbers in their names")
        if rows:
            if unused := sorted(set(range(len(names))) - set(rows)):
                first = names[unused[0]]
                notes.append(f"{len(unused)} positions, first {first}, have no channel and are left out")
            contents.positions = contents.positions.selected(rows)
            return
        _refuse_partial_match(channels, names)
    for kind, listed in (("channels", channels), ("positions", names)) if channels else ():
        numbers = [number for name in listed if (number := _number(name)) is not None]
        if len(set(numbers)) == len(listed) and numbers != sorted(numbers):
            raise InputError(
                f"the {kind} are not in the order of their numbers ({', '.join(listed[:4])}, ...), so the "
                "pairing is in doubt; give the positions a name column with the channels' names"
            )
    if contents.positions and (channels or names):
        notes.append("the channels and the positions share no names, so they are paired in order")


def _refuse_partial_match(channels: list[str], names: list[str]) -> None:
    known = set(map(_plain, names))
    unknown = [name for name in channels if _plain(name) not in known]
    if not unknown:
        raise InputError("a name stands twice among the channels or the positions; give each sensor its own")
    # Bare numbers overlap by chance when one file counts from 0 and the other from 1.
    if len(unknown) < len(channels) and not all(map(str.isdigit, known)):
        hint = ", where a line that starts with # is a comment" if unknown[0].startswith("#") else ""
        raise InputError(f"the channel {unknown[0]!r} has no row of that name among the positions{hint}")


def _plain(name: str) -> str:
    return re.sub(r"[\s_]", "", name.casefold())


def _number(name: str) -> int | None:
    return numbers[0] if len(numbers := numbers_in(name)) == 1 else None


def _rows_of[T](wanted: list[T], keys: list[T]) -> list[int] | None:
    """Where each wanted key stands among the keys, if that is beyond doubt."""
    rows = {key: row for row, key in enumerate(keys) if key is not None}
    if len(rows) == len(keys) and len(set(wanted) & rows.keys()) == len(wanted):
        return [rows[key] for key in wanted]
    return None
