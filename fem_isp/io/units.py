"""Units of length, time and pressure, as people write them."""

import re
import unicodedata
from dataclasses import dataclass

from fem_isp.runtime.errors import InputError

_PREFIXES = {"nano": "n", "micro": "u", "milli": "m", "centi": "c", "μ": "u"}
_BRACKETED = re.compile(r"(.*?)[(\[{]([^(\[{]*)[)\]}]")
_SUFFIXED = re.compile(r"(.*?)(?:\sin\s|[\s_/,-])\s*([^\s_/,-]+)", re.IGNORECASE)
# Brackets with these hold an index, as in p[3], which is part of the name.
_INDEX = re.compile(r"[\d\s,#]+")
_NO_UNIT = ("", "-", "a.u.", "au", "dimensionless")


@dataclass(frozen=True)
class Quantity:
    name: str
    keyword: str
    sizes: dict[str, float]

    @property
    def choices(self) -> str:
        return ", ".join(self.sizes)

    def size(self, unit: str) -> float | None:
        """The unit in metres or seconds, or None if it is not a unit of this quantity."""
        symbol = unicodedata.normalize("NFKC", str(unit)).strip().lower()
        for prefix, letter in _PREFIXES.items():
            symbol = symbol.replace(prefix, letter)
        symbol = re.sub(r"sec(ond)?s?$", "s", re.sub(r"met(er|re)s?$", "m", symbol))
        return self.sizes.get({"un": "um", "uns": "um", "inch": "in", "inches": "in"}.get(symbol, symbol))

    def settle(self, stated: str | None, option: str | None) -> float | None:
        """The size of the unit that a file states or that the option gives; None if neither does."""
        chosen = None if option is None else self.size(option)
        if stated is None:
            return chosen
        size = self.size(stated)
        if size is None and chosen is None:
            raise InputError(
                f"{stated!r} is not a known unit of {self.name}; pass {self.keyword} ({self.choices}), "
                "or `encoding` if it is garbled"
            )
        if size is not None and chosen not in (None, size):
            raise InputError(f"the file's unit of {self.name} is {stated}, but {self.keyword} says {option}")
        return size or chosen


_METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "in": 0.0254}
LENGTH = Quantity("length", "`length_unit`", _METRES)
TIME = Quantity("time", "`time_unit`", {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12})
#: For each unit of a rate, in lower case, the unit of its period.
PERIODS = {"hz": "s", "1/s": "s", "khz": "ms", "mhz": "us", "ghz": "ns"}
# Letter case matters here: mPa and MPa.
PASCALS = {"Pa": 1.0, "mPa": 1e-3, "hPa": 1e2, "kPa": 1e3, "MPa": 1e6, "mbar": 1e2, "bar": 1e5}


def speed_size(unit: str) -> float | None:
    """A unit of speed, such as ``mm/us`` or ``m s-1``, in metres a second; None if it is not one."""
    if not (match := re.fullmatch(r"(\w+) ?/ ?(\w+)|(\w+)[ .](\w+)\^?-1", unit.strip())):
        return None
    length, time = LENGTH.size(match[1] or match[3]), TIME.size(match[2] or match[4])
    return length / time if length and time else None


def is_unit(text: str) -> bool:
    return bool(LENGTH.size(text) or TIME.size(text) or text in PASCALS)


def split_unit(heading: str) -> tuple[str, str | None]:
    """The name and unit in a heading such as ``time (us)``, ``x [mm]``, ``t/ns`` or ``x_mm``."""
    heading = heading.strip()[:200]
    if (match := _BRACKETED.fullmatch(heading)) and not _INDEX.fullmatch(match[2]):
        unit = match[2].strip().removeprefix("in ")
        return match[1].strip(), None if unit.lower() in _NO_UNIT else unit
    if (match := _SUFFIXED.fullmatch(heading)) and is_unit(match[2]):
        return match[1].strip(" _/,-"), match[2]
    return heading, None
