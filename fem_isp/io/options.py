"""The choices that settle what a file leaves open."""

from dataclasses import dataclass

from fem_isp.io.units import LENGTH, TIME
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_choice, check_number

SENSORS_FIRST, TIME_FIRST = "sensors-first", "time-first"
LAYOUT_ADVICE = "pass `layout='sensors-first'` if each row is a sensor, or else `layout='time-first'`"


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

    def __post_init__(self) -> None:
        check_number("`wavelength`, an index,", self.wavelength, least=0, whole=True)
        check_number("`frame`", self.frame, least=0, whole=True)
        check_number("`sampling_rate`", self.sampling_rate, above=0)
        check_choice("`layout`", self.layout or TIME_FIRST, (SENSORS_FIRST, TIME_FIRST))
        check_choice("`decimal`", self.decimal or "point", ("point", "comma"))
        for quantity, unit in ((LENGTH, self.length_unit), (TIME, self.time_unit)):
            if unit is not None and quantity.size(unit) is None:
                raise InputError(f"{quantity.keyword} must be one of {quantity.choices}, not {unit!r}")
