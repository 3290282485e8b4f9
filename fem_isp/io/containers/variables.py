"""The named arrays of a file, loaded only when asked for."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import real_array


class Stored(NamedTuple):
    """An array still in its file. ``load(index)`` gives ``array[index]``, or refuses one beyond the limit."""

    shape: tuple[int, ...]
    load: Callable[[Any], np.ndarray]


def _steps(name: str) -> list[str]:
    return re.split(r"[./]", re.sub(r"[_ -]", "", name.lower()))


class Variables:
    """Look-up that ignores letter case and underscores. Names are paths: ``struct.field``, ``group/name``."""

    def __init__(self, arrays: dict[str, Stored]) -> None:
        self.arrays = arrays
        self.names = list(arrays)
        self._paths = {name: _steps(name) for name in arrays}

    def listing(self) -> str:
        """The names, for a message."""
        return ", ".join(self.names[:20]) + (", ..." if len(self.names) > 20 else "") or "nothing"

    def find(self, *spellings: str) -> str | None:
        """The file's name for the first of ``spellings`` that it holds: at the top, or else in a struct."""
        for depth in (0, 1):
            for spelling in spellings:
                if spelling in self.arrays:
                    return spelling
                wanted = _steps(spelling)
                matches = [name for name, path in self._paths.items() if path[depth:] == wanted]
                if len(matches) > 1:
                    raise InputError(f"both {matches[0]} and {matches[1]} could be {spelling}; keep only one")
                if matches:
                    return matches[0]
        return None

    def stored(self, *spellings: str) -> np.ndarray:
        """An array in the type that the file gave it; empty if it is absent."""
        name = self.find(*spellings)
        return np.empty(0) if name is None else self.arrays[name].load(...)

    def numbers(self, *spellings: str) -> np.ndarray | None:
        """An array in float64, or None if it is absent, empty (MATLAB's ``[]``) or the text "None"."""
        stored = self.stored(*spellings)
        if not stored.size or (stored.dtype.kind == "U" and stored.flat[0] == "None"):
            return None
        return real_array(str(self.find(*spellings)), stored.view("u1") if stored.dtype == bool else stored)

    def vector(self, *spellings: str) -> np.ndarray | None:
        """A row or a column."""
        values = self.numbers(*spellings)
        if values is not None and values.squeeze().ndim > 1:
            raise InputError(f"{self.find(*spellings)} has shape {values.shape}, but must be a vector")
        return None if values is None else values.ravel()

    def scalar(self, *spellings: str) -> float | None:
        values = self.numbers(*spellings)
        if values is not None and values.size != 1:
            raise InputError(f"{self.find(*spellings)} has shape {values.shape}, but must be one number")
        return None if values is None else values.item()

    def strings(self, *spellings: str) -> tuple[str, ...]:
        """The lines of a text variable; none if it is absent or is not text."""
        stored = self.stored(*spellings)
        return tuple(str(line).rstrip() for line in stored.ravel()) if stored.dtype.kind == "U" else ()

    def text(self, *spellings: str) -> str | None:
        return next(iter(self.strings(*spellings)), None)
