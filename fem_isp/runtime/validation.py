"""Checks on the numbers and choices that users pass."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from fem_isp.runtime.errors import InputError


def check_number(
    name: str,
    value: object,
    *,
    least: float | None = None,
    above: float | None = None,
    whole: bool = False,
    optional: bool = True,
) -> None:
    """Refuse anything but a finite number in range. If it is ``optional``, None asks for a default."""
    if value is None and optional:
        return
    if not isinstance(value, Integral if whole else Real) or not math.isfinite(number := float(value)):  # type: ignore[arg-type]
        shown = repr(value) if isinstance(value, str) else value
        raise InputError(f"{name} must be a {'whole' if whole else 'finite'} number, not {shown}")
    if least is not None and number < least:
        raise InputError(f"{name} must be at least {least:g}, not {number:g}")
    if above is not None and number <= above:
        raise InputError(f"{name} must be above {above:g}, not {number:g}")


def check_kind(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a fem_isp.{kind.__name__}, not a {type(value).__name__}")


def or_default[T](name: str, value: Any, kind: type[T]) -> T:
    """Released programs may pass False or 0 for the default, as in ``is_wanted and Contraction(...)``."""
    check_kind(name, value := value if getattr(value, "ndim", 0) else value or kind(), kind)
    return value


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
