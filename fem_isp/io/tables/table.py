"""Finding the table of numbers in a CSV file, among titles, comments and empty rows."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median_high
from typing import NamedTuple

import numpy as np

from fem_isp.io.options import ReadOptions
from fem_isp.io.tables.numerals import decimal_mark, is_missing, is_number, parse_row
from fem_isp.io.tables.text import read_text
from fem_isp.io.units import is_unit, split_unit
from fem_isp.runtime.errors import InputError

_BLANKS = " "
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[ \t,;]*\n', re.IGNORECASE)
# A spreadsheet's error values, such as #DIV/0!, do not start a comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|NV|[A-Z/0]+[!?])|%|//|```)+ *")
# Between blanks, a unit in brackets stays with its name.
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^\s)\]]*[)\]])?)')
_SAMPLE_ROWS = 25  # Rows that decide the delimiter and the columns' kinds: enough to outvote faulty ones.


@dataclass(frozen=True)
class Table:
    """The numeric columns with their headings, and as labels the most varied column of text, if any."""

    values: np.ndarray
    headings: list[str] | None
    labels: list[str] | None
    text_headings: tuple[str, ...] = ()
    title: tuple[str, ...] = ()  # The lines above the header.

    def transposed(self) -> "Table":
        return Table(self.values.T, self.labels, self.headings)


class _Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


def read_table(path: Path, options: ReadOptions, notes: list[str]) -> Table:
    text = read_text(path, options.encoding, notes)
    declared = _DECLARED_DELIMITER.match(text)
    lines = text.split("\n")
    if sum(bool(re.search(r"\d", line)) for line in lines if not _COMMENT.match(line)) < 2:
        # No table is left without these lines, so #1 is a name. Quoted, it starts no comment.
        lines = [re.sub(r"^\s*(#\w+)(?=[\s,;|])", r'"\1"', line) for line in lines]
    if declared:
        lines[0] = ""
    delimiter = declared[1] if declared else _delimiter(lines, options.decimal)
    rows = _rows(lines, delimiter)
    numeric, textual = _column_kinds(rows)
    above, body = _split_at_data(rows, numeric)
    headings = _headings(above, numeric)
    body = _without_footer([row for row in body if not above or row.cells != above[-1].cells], numeric, notes)
    columns = _filled_columns(body, headings, textual)

    cells = ((row.line, row.cells[column]) for row in body for column in columns)
    mark = decimal_mark(cells, delimiter, options.decimal)
    values = np.empty((len(body), len(columns)))
    for target, row in zip(values, body, strict=True):
        target[:] = parse_row(row.line, [row.cells[column] for column in columns], mark)
    texts = [[_cell(row.cells, column) for row in body] for column in textual]
    return Table(
        values,
        headings and [_cell(headings, column) for column in columns],
        max(texts, key=lambda cells: len(set(cells)), default=None),
        tuple(_cell(headings or [], column) for column in textual),
        tuple(" ".join(row.cells).strip() for row in above if row.cells is not headings),
    )


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _sample[T](items: list[T]) -> list[T]:
    """A few items from the later half, where a title or a header cannot outvote the data."""
    return items[len(items) // 2 :][:_SAMPLE_ROWS]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that cuts the lines into the largest share of numbers."""
    sample = _sample([line for line in lines if line.strip(' \t,;|"') and not _COMMENT.match(line)])

    def share_of_numbers(delimiter: str) -> float:
        filled = [list(filter(None, row.cells)) for row in _rows(sample, delimiter) if len(row.cells) > 1]
        return sum(fmean(map(is_number, cells)) for cells in filled)

    if decimal == "comma" and all(is_number(line.strip()) for line in sample):
        return ";"  # A single column, which its commas would cut in two.
    shares = {delimiter: share_of_numbers(delimiter) for delimiter in "\t;|,"}
    best = max(shares, key=shares.__getitem__)
    # Names hold blanks, and padding surrounds other delimiters, so blanks must do better to win.
    if shares[best] == 0 or (best == "," and share_of_numbers(_BLANKS) > shares[best]):
        return _BLANKS if share_of_numbers(_BLANKS) > 0 else ";"
    return best


def _rows(lines: list[str], delimiter: str) -> list[_Row]:
    """The rows that are not empty, with their cells trimmed."""
    comments = [_COMMENT.match(line) for line in lines]
    bare = [line[comment.end() :] if comment else line for line, comment in zip(lines, comments, strict=True)]
    if delimiter == _BLANKS:
        split = [(number, [a or b for a, b in _WORD.findall(line)]) for number, line in enumerate(bare, 1)]
    else:
        try:
            reader = csv.reader(bare, delimiter=delimiter, skipinitialspace=True)
            split = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except (csv.Error, ValueError) as error:
            raise InputError(f"it is not a CSV table ({error})") from None
    return [_Row(number, cells, bool(comments[number - 1])) for number, cells in split if any(cells)]


def _column_kinds(rows: list[_Row]) -> tuple[list[int], list[int]]:
    """The columns that mostly hold numbers, and those that mostly hold text."""
    sample = _sample([row.cells for row in rows if not row.is_comment and any(map(is_number, row.cells))])
    numeric, textual = [], []
    for column in range(median_high(map(len, sample)) if sample else 0):
        cells = [_cell(row, column) for row in sample]
        numbers, missing = sum(map(is_number, cells)), sum(map(is_missing, cells))
        if len(cells) - numbers - missing > numbers:
            textual.append(column)
        elif numbers:
            numeric.append(column)
    if not numeric:
        raise InputError("it holds no table of numbers")
    return numeric, textual


def _count_numbers(row: _Row, numeric: list[int]) -> int:
    return sum(is_number(_cell(row.cells, column)) for column in numeric)


def _first(row: _Row, numeric: list[int]) -> str:
    return _cell(row.cells, numeric[0])


def _split_at_data(rows: list[_Row], numeric: list[int]) -> tuple[list[_Row], list[_Row]]:
    """The rows above the data, and the data. A faulty first row stays with the data, to be reported."""
    full = (i for i, row in enumerate(rows) if 2 * _count_numbers(row, numeric) > len(numeric))
    start = next((i for i in full if not rows[i].is_comment and is_number(_first(rows[i], numeric))), None)
    if start is None:
        raise InputError("it holds no table of numbers")
    while start and not rows[start - 1].is_comment and _is_faulty_data(rows[:start], numeric):
        start -= 1
    return rows[:start], [row for row in rows[start:] if not row.is_comment]


def _is_faulty_data(above: list[_Row], numeric: list[int]) -> bool:
    """Whether the last of these rows is data. A header may number its columns, but not under another."""
    if is_number(first := _first(above[-1], numeric)) or first.lower() in ("nan", "#n/a"):
        return True
    return _count_numbers(above[-1], numeric) > 0 and len(above) > 1 and _is_wide(above[-2], numeric)


def _is_wide(row: _Row, numeric: list[int]) -> bool:
    """Whether a row has a heading for each column, bar an index column, and so is more than a title."""
    return all(_cell(row.cells, column) for column in numeric[1:] or numeric)


def _headings(above: list[_Row], numeric: list[int]) -> list[str] | None:
    """The header, joined with the row of units below it if there is one."""
    above = [row for row in above if not (row.is_comment and _count_numbers(row, numeric) == len(numeric))]
    if len(above) > 1 and _is_wide(above[-2], numeric):
        units = [cell.strip("()[]") for cell in above[-1].cells]
        # Names do not repeat, as units and placeholders do.
        repeats = len({_cell(units, column) for column in numeric}) < len(numeric)
        if repeats or any(map(is_unit, units)):
            return [_with_unit(name, _cell(units, i)) for i, name in enumerate(above[-2].cells)]
    header = next((row for row in reversed(above) if _is_wide(row, numeric)), None)
    if header is None and above and not above[-1].is_comment and sum(map(bool, above[-1].cells)) > 1:
        header = above[-1]
    return header.cells if header else None


def _with_unit(heading: str, unit: str) -> str:
    """A unit that the heading states itself takes precedence."""
    return f"{heading} ({unit})" if unit.strip("-=") and split_unit(heading)[1] is None else heading


def _without_footer(body: list[_Row], numeric: list[int], notes: list[str]) -> list[_Row]:
    end = len(body)
    while end > 1 and _is_footer(body[end - 1], numeric):
        end -= 1
    if end < len(body):
        notes.append(f"the text below the table, from line {body[end].line} on, is ignored")
    return body[:end]


def _is_footer(row: _Row, numeric: list[int]) -> bool:
    """A line of totals, or a closing remark."""
    if is_number(first := _first(row, numeric)) or is_number(row.cells[0]):
        return False
    is_remark = sum(map(bool, row.cells)) == 1 and " " in row.cells[0]
    return is_remark or (first[:1].isalpha() and not is_missing(first))


def _filled_columns(body: list[_Row], headings: list[str] | None, textual: list[int]) -> list[int]:
    """The columns to parse. An empty one is a dead channel, unless it is a margin without a heading."""
    width = median_high(len(row.cells) for row in body)
    for row in body:
        if any(row.cells[width:]):
            raise InputError(f"line {row.line} has {len(row.cells)} columns, where the others have {width}")
    used = [i for i in range(width) if _cell(headings or [], i) or any(_cell(row.cells, i) for row in body)]
    columns = [i for i in (used if headings else range(used[0], used[-1] + 1)) if i not in textual]
    if not columns:
        raise InputError("it holds no table of numbers")
    for line, cells, _ in body:
        if len(cells) <= columns[-1]:
            raise InputError(f"line {line} has {len(cells)} columns, not {width}; is the file truncated?")
    return columns
