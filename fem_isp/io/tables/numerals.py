"""Numbers as spreadsheets write them: decimal commas, grouped thousands, and marks for a missing value."""

import math
import re
from collections.abc import Iterable

from fem_isp.runtime.errors import InputError

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "#num!", "null", "none", "-", "--", "–", "—"}
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:[.,'’ \xa0\u202f]\d{3})*(?:[.,]\d+|\.)?|[.,]\d+)(?:[ed][+-]?\d+)?|inf|infinity)", re.I
)
_OTHER_MARK = {".": ",", ",": "."}
# With the key as decimal mark: a number whose thousands are grouped by another mark.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other}'’ \xa0\u202f]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either convention."""
    return len(cell) < 400 and _NUMBER.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str, option: str | None) -> str:
    """The mark of the first (line, cell) that can be read in only one way.

    The option decides only where no cell does, since the traces and the positions may differ.
    """
    doubtful = None
    for line, cell in cells:
        marks = [mark for mark in ".," if mark in cell]
        if not marks or not is_number(cell):
            continue
        last = max(marks, key=cell.rindex)
        if not _GROUPED[_OTHER_MARK[last]].fullmatch(cell):
            return last
        if cell.count(last) > 1:
            return _OTHER_MARK[last]
        if last == "," or delimiter == ";" or (option and delimiter != ","):
            doubtful = doubtful or (line, cell)
    if doubtful and option:
        return "." if option == "point" else ","
    if doubtful:
        raise InputError(
            f"line {doubtful[0]}: the mark in {doubtful[1]} could be decimal or could group thousands; "
            "pass `decimal='point'` or `decimal='comma'`"
        )
    return "."


def parse_row(line: int, cells: list[str], mark: str) -> list[float]:
    joined = "\n".join(cells)
    if _OTHER_MARK[mark] not in joined and "_" not in joined:
        try:
            return list(map(float, cells if mark == "." else [cell.replace(",", ".") for cell in cells]))
        except ValueError:
            pass
    return [_parse_cell(line, cell, mark) for cell in cells]


def _parse_cell(line: int, cell: str, mark: str) -> float:
    if is_missing(cell):
        return math.nan
    if not is_number(cell):
        raise InputError(f"line {line}: {cell[:40]!r} is not a number")
    plain = re.sub(rf"[^\d{mark}+-]", "", cell) if _GROUPED[mark].fullmatch(cell) else cell
    if _OTHER_MARK[mark] not in plain:
        try:
            return float(plain.replace(",", ".").lower().replace("d", "e"))
        except ValueError:
            pass
    name = "point" if mark == "." else "comma"
    raise InputError(f"line {line}: {cell[:40]!r} does not fit the table's decimal {name}")
