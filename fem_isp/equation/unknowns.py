"""Constants of the equation that are known only to lie in a range."""

import inspect
import keyword
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import ufl

from fem_isp.equation.formula import RESERVED
from fem_isp.equation.pointwise import Symbol, placeholder_mesh
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_number


class Unknown(Symbol):
    """A constant that is being sought. It is a symbol in F, so that a new ``value`` compiles nothing."""

    def __init__(self, lower: float, upper: float, value: float) -> None:
        super().__init__(placeholder_mesh(1))
        self.lower, self.upper, self.value = lower, upper, value

    def ufl_domains(self) -> tuple[()]:
        """It lives on no mesh, so that UFL can differentiate its product with u in any dimension."""
        return ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Unknown, (self.lower, self.upper, self.value)


def checked_ranges(unknowns: Any) -> dict[str, Any]:
    """A copy of ``unknowns``, with each range as two floats."""
    if not isinstance(unknowns, Mapping):
        raise InputError("`unknowns` must be a dictionary of ranges, such as {'a': (0, 150)}")
    return {
        name: ends if isinstance(ends, Unknown) else _checked_range(name, ends)
        for name, ends in unknowns.items()
    }


def taken_by(definition: Any, names: Collection[str], positional: int) -> list[str]:
    """The names in a formula, or among a function's parameters after its first ``positional`` ones."""
    if isinstance(definition, str):
        return [name for name in names if re.search(rf"\b{name}\b", definition)]
    if not names or not callable(definition) or isinstance(definition, ufl.core.expr.Expr):
        return []
    try:
        parameters = list(inspect.signature(definition).parameters.values())
    except ValueError:
        return []
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return list(names)
    further = [p.name for k, p in enumerate(parameters) if k >= positional or p.kind is p.KEYWORD_ONLY]
    return [name for name in names if name in further]


def spoken(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


def with_error(value: float, error: float | None) -> str:
    """To two digits of the standard error, which is None if the data leave the constant free."""
    if error is None:
        return f"{value:.4g} (undetermined)"
    digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) if value and error else 4
    return f"{value:#.{min(max(digits, 2), 7)}g} ± {error:#.2g} ".replace(". ", " ").rstrip()


def _checked_range(name: Any, ends: Any) -> tuple[float, float]:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise InputError(f"{name!r} cannot name an unknown: use a letter, then letters, digits or _")
    if name in RESERVED or keyword.iskeyword(name):
        raise InputError(f"{name} already has a meaning, so it cannot name an unknown")
    try:
        lower, upper = (float(end) for end in (() if isinstance(ends, str) else ends))
    except (TypeError, ValueError):
        raise InputError(f"the range of {name} must be two numbers, not {ends!r}") from None
    for end in (lower, upper):
        check_number(f"each end of the range of {name}", end)
    if not lower < upper:
        raise InputError(f"the range of {name} is empty: {lower:g} is not below {upper:g}")
    return lower, upper
