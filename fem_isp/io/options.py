"""The choices that settle what a file leaves open."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from fem_isp.io.units import LENGTH, TIME
from fem_isp.runtime.errors import InputError

SENSORS_FIRST, TIME_FIRST = "sensors-first", "time-first"
LAYOUT_ADVICE = (
    "pass `layout='sensors-first'` if each row is a sensor, or `layout='time-first'` if each column is"
)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of :func:`fem_isp.io.recordings.read.read`, checked."""

    wavelength: int | None = None
    frame: int | None = None
    sampling_rate: float | None = None
    layout: str | None = None
    length_unit: str | None = None
    time_unit: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    variable: str | None = None

    def __post_init__(self) -> None:
        for keyword, index in (("`wavelength`", self.wavelength), ("`frame`", self.frame)):
            if index is not None and not (isinstance(index, Integral) and index >= 0):
                raise InputError(f"{keyword} must be an index, counting from 0, not {index!r}")
        rate = self.sampling_rate
        if rate is not None and not (isinstance(rate, Real) and 0 < rate < math.inf):
            raise InputError(f"`sampling_rate` must be a positive number of hertz, not {rate!r}")
        if self.layout not in (None, SENSORS_FIRST, TIME_FIRST):
            raise InputError(f"`layout` must be {SENSORS_FIRST} or {TIME_FIRST}, not {self.layout!r}")
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"`decimal` must be point or comma, not {self.decimal!r}")
        for quantity, unit in ((LENGTH, self.length_unit), (TIME, self.time_unit)):
            if unit is not None and quantity.size(unit) is None:
                raise InputError(f"{quantity.keyword} must be one of {quantity.choices}, not {unit!r}")
