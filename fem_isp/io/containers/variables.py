"""The named arrays of an .npz or .mat file, loaded only when asked for."""

from collections.abc import Callable, Mapping

import numpy as np

from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import real_array

type Loaders = Mapping[str, Callable[[], np.ndarray]]


def _plain(name: str) -> str:
    return name.lower().replace("_", "").replace(" ", "").replace("-", "")


class Variables:
    """Look-up that ignores letter case and underscores. A struct's field is named ``struct.field``."""

    def __init__(self, loaders: Loaders) -> None:
        self._loaders = loaders
        self.names = list(loaders)

    def listing(self) -> str:
        """The names, for a message."""
        return ", ".join(self.names[:20]) + (", ..." if len(self.names) > 20 else "") or "nothing"

    def find(self, *spellings: str) -> str | None:
        """The file's name for the first of ``spellings`` that it holds: at the top, or else in a struct."""
        for in_struct in (False, True):
            for spelling in spellings:
                if spelling in self._loaders:
                    return spelling
                matches = [
                    name
                    for name in self._loaders
                    if _plain(name.partition(".")[2] if in_struct else name) == _plain(spelling)
                ]
                if len(matches) > 1:
                    raise InputError(f"both {matches[0]} and {matches[1]} could be {spelling}; keep only one")
                if matches:
                    return matches[0]
        return None

    def stored(self, name: str) -> np.ndarray:
        """An array in the type that the file gave it."""
        return self._loaders[name]()

    def numbers(self, *spellings: str) -> np.ndarray | None:
        """An array in float64, or None if it is absent or empty (MATLAB's ``[]``)."""
        name = self.find(*spellings)
        if name is None:
            return None
        stored = self.stored(name)
        if stored.dtype == bool:
            stored = stored.astype(np.uint8)
        return real_array(name, stored) if stored.size else None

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
        name = self.find(*spellings)
        stored = np.empty(0) if name is None else self.stored(name)
        return tuple(str(line).rstrip() for line in stored.ravel()) if stored.dtype.kind == "U" else ()

    def unit(self, spelling: str) -> str | None:
        """The unit that a text variable names, if there is one."""
        return next(iter(self.strings(spelling)), None)
