"""The equation c (u − βu²)_tt = Δ(u + b D^α u) + F, with u_t = q at t = 0, in the user's units."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import ufl
from mpi4py import MPI

from fem_isp.equation.fields import Field, sample
from fem_isp.equation.formula import parse_field, parse_nonlinearity
from fem_isp.equation.mistakes import advice
from fem_isp.equation.unknowns import Unknown, checked_ranges, spoken, taken_by
from fem_isp.geometry.image import Image, filled
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import together
from fem_isp.runtime.validation import check_number

type Nonlinearity = Callable[..., Any]

# The medium's fields: what a message calls each, and what its values must be.
_MEDIUM = {"coefficient": ("the coefficient c", "positive"), "sound_speed": ("the sound speed", "positive")}
_MEDIUM |= {"westervelt": ("`westervelt`", "finite"), "loss": ("the `loss`", "zero or more")}
# What may hold unknown constants, and how many arguments come before them if it is a function.
_HOLDERS = {"nonlinearity": 5} | dict.fromkeys(_MEDIUM, 1)
FIELDS = (*_MEDIUM, "initial_velocity")  #: The arguments that are functions of position.


@dataclass(frozen=True, eq=False)
class WaveEquation:
    """The equation c (u − βu²)_tt = Δ(u + b D^α u) + F, with u_t = q at t = 0, in the recording's units.

    The fields c, speed, q, β and b may each be a number, a formula, an ``Image``, a function of x, or a
    UFL expression or ``Function`` on a mesh of your own. Making one is not collective.

    Args:
        nonlinearity: F, in units of u / length²: a formula, or a function ``(x, t, u, u_t, grad_u)`` that
            returns UFL. It may hold Constants and Functions of your own.
        coefficient: c. With neither this nor ``sound_speed``, the recording's speed holds, else c = 1.
        sound_speed: 1 / √c. ``"auto"`` finds a uniform speed by focusing a linear, pressure-only scan in a
            plane.
        initial_velocity: q; zero by default.
        cutoff: M. F is multiplied by a smooth step, 1 where ‖(u, u_t, ∇u)‖ ≤ M and 0 beyond 2M.
        westervelt: β, in units of 1 / u; zero by default.
        loss: b, in units of time^α; zero by default, and never negative.
        loss_order: α, in (0, 1]. D^α is Caputo's derivative in time, so 1 is viscosity.
        unknowns: Constants in F, c, the speed, β or b, to be found with the source, each with its range:
            ``{"a": (0, 150)}``. A formula uses them by name. A function takes those that it needs as further
            parameters of the same names: F as UFL symbols, the fields as numbers.
        on_iterate: For an F that is not local. It is called on all ranks before the contraction evaluates F,
            with the iterate as a ``Function`` of space and time, and may change F's Functions and Constants.

    Raises:
        InputError: If a formula is faulty, the cut-off is not positive, both c and the speed are given, the
            loss or its order is out of range, or an unknown has an empty range or is not in the equation.
    """

    nonlinearity: Nonlinearity | str | None = None
    _: KW_ONLY
    coefficient: Field | None = None
    sound_speed: Field | None = None
    initial_velocity: Field | None = None
    cutoff: float | None = None
    westervelt: Field | None = None
    loss: Field | None = None
    loss_order: float = 1.0
    unknowns: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    on_iterate: Callable[[Any], object] | None = None

    def __post_init__(self) -> None:
        if self.coefficient is not None and self.sound_speed is not None:
            raise InputError("give the coefficient c or the sound speed, not both: c = 1 / speed²")
        check_number("the cut-off", self.cutoff, above=0)
        object.__setattr__(self, "unknowns", checked_ranges(self.unknowns or {}))
        if self.on_iterate is not None and not callable(self.on_iterate):
            raise InputError("`on_iterate` must be a function of the iterate")
        if isinstance(self.nonlinearity, str):
            parse_nonlinearity(self.nonlinearity, self.unknowns)
        elif self.nonlinearity is not None and (
            not callable(self.nonlinearity) or isinstance(self.nonlinearity, ufl.core.expr.Expr)
        ):
            raise InputError("the nonlinearity must be a formula or a function (x, t, u, u_t, grad_u)")
        if not (isinstance(self.loss_order, Real) and 0 < self.loss_order <= 1):
            raise InputError(f"the order of the `loss` must lie in (0, 1], not {self.loss_order!r}")
        for name, least in (("westervelt", None), ("loss", 0)):
            if isinstance(field := getattr(self, name), Real):
                check_number(f"`{name}`", field, least=least)
                object.__setattr__(self, name, float(field) or None)
        for name in FIELDS:
            field, is_medium = getattr(self, name), name != "initial_velocity"
            if isinstance(field, Image):
                has_gaps = is_medium and 0 < np.isnan(field.values).mean() < 1
                object.__setattr__(self, name, filled(field) if has_gaps else replace(field))
            elif isinstance(field, str) and not (name == "sound_speed" and asks_for_speed(self)):
                parse_field(field, self.unknowns if is_medium else ())
        if absent := [name for name in self.unknowns if name not in unknowns_in(self, *_HOLDERS)]:
            raise InputError(
                f"the unknown {absent[0]} is not in F, c or the sound speed, nor in β or b: a formula must "
                "use it, or a function must take it as a further parameter"
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # DOLFINx's Constants and Functions cannot be copied, and the rest is copied by any new equation.
        return replace(self)


def unknowns_in(wave: WaveEquation, *parts: str) -> list[str]:
    """The names of the unknowns that occur in these arguments of the equation."""
    return [name for part in parts for name in taken_by(getattr(wave, part), wave.unknowns, _HOLDERS[part])]


def guessed(wave: WaveEquation, values: Mapping[str, float] | None = None) -> WaveEquation:
    """The equation with a new ``Unknown`` for each range: at these values, or else at its middle."""
    unknowns = {
        name: Unknown(lower, upper, values[name] if values else (lower + upper) / 2)
        for name, (lower, upper) in wave.unknowns.items()
    }
    return replace(wave, unknowns=unknowns) if unknowns else wave


def field_of(wave: WaveEquation, name: str) -> Any:
    """One of the ``FIELDS``, with the unknowns that it holds at their present values."""
    field = getattr(wave, name)
    if name not in _HOLDERS or not (values := _values(wave, name)):
        return field
    return partial(parse_field(field, values) if isinstance(field, str) else field, **values)


def _symbols(wave: WaveEquation, part: str) -> dict[str, Unknown]:
    symbols = {name: wave.unknowns[name] for name in unknowns_in(wave, part)}
    if not all(isinstance(each, Unknown) for each in symbols.values()):
        raise InputError(
            f"only a reconstruction takes `unknowns`: here, put a number in place of {' and '.join(symbols)}"
        )
    return symbols


def _values(wave: WaveEquation, part: str) -> dict[str, float]:
    return {name: float(each.value) for name, each in _symbols(wave, part).items()}


def is_acoustic(wave: WaveEquation) -> bool:
    """Whether it has Westervelt's term or a loss."""
    return wave.westervelt is not None or wave.loss is not None


def asks_for_speed(wave: WaveEquation) -> bool:
    return isinstance(wave.sound_speed, str) and wave.sound_speed == "auto"


def forcing(wave: WaveEquation, x: Any, t: Any, u: Any, u_t: Any, grad_u: Any) -> ufl.core.expr.Expr:
    """F with its cut-off."""
    function = wave.nonlinearity
    if function is None:
        return ufl.zero()
    constants = _symbols(wave, "nonlinearity")
    if isinstance(function, str):
        function = parse_nonlinearity(function, constants)
    try:
        value = ufl.as_ufl(function(x, t, u, u_t, grad_u, **constants))
    except InputError:
        raise
    except Exception as error:
        remedy = advice(error) or (
            " It is called with UFL expressions (x, t, u, u_t, grad_u) and must return one: use ufl.sin, "
            "ufl.min_value and the like."
        )
        raise InputError(f"the nonlinearity failed with {type(error).__name__}: {error}.{remedy}") from error
    if value.ufl_shape != ():
        raise InputError(f"the nonlinearity must be a scalar, but has shape {value.ufl_shape}")
    if wave.cutoff is None:
        return value
    excess = ufl.max_value(ufl.sqrt(u**2 + u_t**2 + ufl.dot(grad_u, grad_u)) / wave.cutoff - 1, 0.0)
    step = 1 - excess**3 * (10 - 15 * excess + 6 * excess**2)
    return ufl.conditional(ufl.lt(excess, 1), step * value, 0.0)


def coefficient_at(wave: WaveEquation, points: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """c at this rank's points. Collective: where it is not positive, all ranks fail."""
    if asks_for_speed(wave):
        raise InputError("`sound_speed='auto'` needs a scan to reconstruct: here, give the speed itself")
    if wave.sound_speed is not None:
        return medium_at(wave, "sound_speed", points, comm) ** -2.0
    return medium_at(wave, "coefficient", points, comm)


def medium_at(wave: WaveEquation, part: str, points: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """One of the ``_MEDIUM``'s fields at this rank's points. Collective: if it is unsound, all ranks fail."""
    name, need = _MEDIUM[part]
    if values := _values(wave, part):
        name = f"with {spoken(values)}, which `unknowns` allows, {name}"
    field = field_of(wave, part)
    return finite_sample(float(part == "coefficient") if field is None else field, points, name, comm, need)


def initial_velocity_at(wave: WaveEquation, points: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """q at this rank's points. Collective."""
    field = 0.0 if wave.initial_velocity is None else wave.initial_velocity
    return finite_sample(field, points, "the initial velocity", comm)


def finite_sample(
    field: Field, points: np.ndarray, name: str, comm: MPI.Comm, need: str = "finite"
) -> np.ndarray:
    """A field's values at this rank's points, checked on all ranks together."""

    def checked() -> np.ndarray:
        values = sample(field, points, name)
        is_low = {"finite": False, "positive": values <= 0, "zero or more": values < 0}[need]
        if (bad := np.flatnonzero(~np.isfinite(values) | is_low)).size:
            place = ", ".join(f"{x:.4g}" for x in points[bad[0]])
            where = "" if isinstance(field, Real) else f" at ({place})"
            raise InputError(f"{name} must be {need}, but is {values[bad[0]]:.4g}{where}")
        return values

    # Only a Function communicates as it is sampled, and that fails on all ranks or on none.
    return together(comm, checked)


def speeds(wave: WaveEquation, points: np.ndarray, comm: MPI.Comm) -> tuple[float, float]:
    """The lowest and the highest sound speed at these points, which are the same on all ranks."""
    c = coefficient_at(wave, points, comm)
    return float(c.max() ** -0.5), float(c.min() ** -0.5)
