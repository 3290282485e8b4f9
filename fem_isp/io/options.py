"""The choices that settle what a file leaves open."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fem_isp.io.units import LENGTH, TIME
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_choice, check_number

SENSORS_FIRST, TIME_FIRST = "sensors-first", "time-first"
LAYOUT_ADVICE = "pass `layout='sensors-first'` if each row is a sensor, or else `layout='time-first'`"

type FileOrArray = str | os.PathLike[str] | ArrayLike


@dataclass(frozen=True)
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
    ring: float | Sequence[float] | None = None
    line: float | None = None

    def __post_init__(self) -> None:
        check_number("`wavelength`, an index,", self.wavelength, least=0, whole=True)
        check_number("`frame`", self.frame, least=0, whole=True)
        check_number("`sampling_rate`", self.sampling_rate, above=0)
        check_choice("`layout`", self.layout or TIME_FIRST, (SENSORS_FIRST, TIME_FIRST))
        check_choice("`decimal`", self.decimal or "point", ("point", "comma"))
        check_number("`line`, the pitch,", self.line, above=0)
        if self.ring is not None:
            radius, degrees = self.arc
            check_number("the radius of `ring`", radius or 0, above=0)
            check_number("the degrees of `ring`", degrees or 0, above=0)
            if degrees > 360:
                raise InputError(f"the degrees of `ring` must be at most 360, not {degrees:g}")
        for quantity, unit in ((LENGTH, self.length_unit), (TIME, self.time_unit)):
            if unit is not None and quantity.size(unit) is None:
                raise InputError(f"{quantity.keyword} must be one of {quantity.choices}, not {unit!r}")

    @property
    def has_probe(self) -> bool:
        return self.ring is not None or self.line is not None

    @property
    def arc(self) -> tuple[float, float]:
        """The ring's radius and degrees."""
        radius, *rest = np.array(self.ring, dtype=object).ravel().tolist() or [0]
        if len(rest) > 1:
            raise InputError(f"`ring` takes a radius and perhaps degrees, not {len(rest) + 1} numbers")
        return radius, rest[0] if rest else 360.0
