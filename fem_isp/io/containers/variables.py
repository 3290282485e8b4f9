"""The named arrays of a file, loaded only when asked for."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import real_array

MAX_CELLS = 4096  #: A MATLAB cell or struct array with more elements is a table of values, and is not listed.
_MAX_NAMES = 2**18  # The most arrays listed in a file, so that a small compressed one cannot exhaust memory.
_REACH = 2  # A name is sought this many groups deep, off the traces' own path. Deeper ones mean other things.
_PLACEHOLDERS = ("", "none", "null", "n/a", "na", "unknown", "-")


class Stored(NamedTuple):
    """An array still in its file. ``load(index)`` gives ``array[index]``, or refuses one beyond the limit."""

    shape: tuple[int, ...]
    load: Callable[[Any], np.ndarray]
    is_numeric: bool = False


type Listing = Iterable[tuple[str, Stored]]


def _steps(name: str) -> tuple[str, ...]:
    return tuple(filter(None, re.split(r"[./@]", re.sub(r"[_ -]", "", name.lower())))) or ("",)


def numbers_in(name: str) -> list[int]:
    """A key by which names sort as people count: 2 before 10."""
    return [int(digits) for digits in re.findall(r"\d{1,18}", name)]


class Variables:
    """Look-up by the end of a path, in which letter case and underscores only break ties.

    Paths are spelt ``struct.field``, ``cell{1}``, ``group/dataset`` and ``dataset@attribute``.
    """

    def __init__(self, listing: Listing, kind: str, *, is_matlab: bool = False) -> None:
        listed = list(islice(listing, _MAX_NAMES + 1))
        if len(listed) > _MAX_NAMES:
            raise InputError(f"it holds more than the limit of {_MAX_NAMES:,} arrays")
        self.kind, self.is_matlab, self.arrays = kind, is_matlab, dict(listed)
        self.names = [name for name in self.arrays if "@" not in name]
        #: What was found but could not be used, and why.
        self.ignored: list[str] = []
        #: The names in which to search, each with its steps in plain spelling.
        self.paths = {name: _steps(name) for name in self.arrays}
        self._home: tuple[str, ...] = ()

    def listing(self, names: list[str] | None = None) -> str:
        """The names, for a message."""
        names = names or self.names
        return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "") or "nothing"

    def focus(self, traces: str) -> None:
        """Search outward from these traces, and never among what belongs to another array or recording."""
        home = self._home = self.paths[traces]
        twins = {path[:-1] for path in self.paths.values() if path[-1] == home[-1]}
        others = twins | {self.paths[name] for name in self.names}
        others -= {home[:length] for length in range(len(home) + 1)}
        foreign = {name for name, p in self.paths.items() if any(p[:n] in others for n in range(len(p)))}
        self.paths = {name: path for name, path in self.paths.items() if name not in foreign}

    def matches(self, *spellings: str, reach: int = _REACH) -> list[str]:
        """The nearest names that end in one of ``spellings``. Of equally near ones, the first spelling's."""
        ranks = {}
        for order, spelling in reversed(list(enumerate(spellings))):
            wanted, typed = _steps(spelling), re.split(r"[./@]", spelling)[-1]
            for name, path in self.paths.items():
                if path[-len(wanted) :] == wanted:
                    holder = path[: -len(wanted)]
                    shared = max(n for n in range(len(holder) + 1) if holder[:n] == self._home[:n])
                    if len(holder) - shared <= reach:
                        ranks[name] = (-shared, len(holder), order, not name.endswith(typed))
        best = min(ranks.values(), default=None)
        return [name for name, rank in ranks.items() if rank == best]

    def find(self, *spellings: str) -> str | None:
        """The one name that ``matches``, or the first of several with the same value. Others are noted."""
        first, *others = self.matches(*spellings) or [""]
        if rivals := [other for other in others if not np.array_equal(self.load(first), self.load(other))]:
            self._ignore(f"{spellings[0]} could be {first} or {rivals[0]}")
            return None
        return first or None

    def load(self, name: str | None, index: Any = ...) -> np.ndarray:
        """The array of exactly this name, in its own type, with text as ``str``. Empty if it is absent."""
        values: np.ndarray = self.arrays[name].load(index) if name in self.arrays else np.empty(0)
        return np.strings.decode(values, errors="replace") if values.dtype.kind == "S" else values

    def numbers_at(self, name: str | None) -> np.ndarray | None:
        """An array in float64. None if it is absent, empty (MATLAB's ``[]``) or text that is no number."""
        values = self.load(name)
        if values.dtype.kind == "U":
            try:
                values = values.astype(float)
            except ValueError:
                if (text := str(values.flat[0]).strip()).lower() not in _PLACEHOLDERS:
                    self._ignore(f"{name} is the text {text[:40]!r}, not a number")
                return None
        return real_array(str(name), values * 1 if values.dtype == bool else values) if values.size else None

    def numbers(self, *spellings: str) -> np.ndarray | None:
        return self.numbers_at(self.find(*spellings))

    def vector(self, *spellings: str) -> np.ndarray | None:
        """A row or a column."""
        values = self.numbers(*spellings)
        if values is not None and values.squeeze().ndim > 1:
            raise InputError(f"{self.find(*spellings)} has shape {values.shape}, but must be a vector")
        return None if values is None else values.ravel()

    def scalar(self, *spellings: str) -> float | None:
        """One number, which may be repeated for each frame. NaN is a placeholder."""
        values = self.numbers(*spellings)
        if values is None or np.isnan(values).all():
            return None
        if (values != values.flat[0]).any():
            raise InputError(f"{self.find(*spellings)} has shape {values.shape}, but must be one number")
        return float(values.flat[0])

    def strings(self, *spellings: str) -> tuple[str, ...]:
        """The lines of a text variable; none if it is absent or is not text."""
        return self._lines(self.find(*spellings))

    def text(self, *spellings: str) -> str | None:
        line = next(iter(self.strings(*spellings)), "")
        return None if line.lower() in _PLACEHOLDERS else line

    def unit_of(self, name: str | None) -> str | None:
        """The unit in an HDF5 dataset's own attribute."""
        lines = [line for key in ("units", "unit", "Units", "Unit") for line in self._lines(f"{name}@{key}")]
        return next((line for line in lines if line.lower() not in (*_PLACEHOLDERS, "1")), None)

    @contextmanager
    def optional(self) -> Iterator[None]:
        """Wrap the reading of an optional field. If it is unusable, that is noted and the rest is read."""
        try:
            yield
        except InputError as error:
            self._ignore(str(error).partition(";")[0])

    def _ignore(self, reason: str) -> None:
        if (note := f"{reason}, and is ignored") not in self.ignored:
            self.ignored.append(note)

    def _lines(self, name: str | None) -> tuple[str, ...]:
        values = self.load(name)
        return tuple(str(line).rstrip() for line in values.ravel()) if values.dtype.kind == "U" else ()
