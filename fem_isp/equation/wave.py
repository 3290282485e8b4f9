"""The equation c u_tt = Δu + F(x, t, u, u_t, ∇u), with u_t = q at t = 0, in the user's units."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from fem_isp.equation.fields import Field, sample
from fem_isp.equation.formula import parse_field, parse_nonlinearity
from fem_isp.geometry.image import Image, filled
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import together

type Nonlinearity = Callable[[Any, Any, Any, Any, Any], Any]


@dataclass(frozen=True, eq=False)
class WaveEquation:
    """The equation c u_tt = Δu + F, with u_t = q at t = 0, in the units of the recording.

    The fields c, speed and q may each be a number, a formula, an ``Image``, a function of x, or a
    UFL expression or ``Function`` on a mesh of your own. Making one is not collective.

    Args:
        nonlinearity: F, in units of u / length²: a formula, or a function ``(x, t, u, u_t, grad_u)`` that
            returns UFL. It may hold Constants and Functions of your own.
        coefficient: c. With neither this nor ``sound_speed``, the recording's speed holds, else c = 1.
        sound_speed: 1 / √c. ``"auto"`` finds a uniform speed by focusing a linear, pressure-only scan in a
            plane.
        initial_velocity: q; zero by default.
        cutoff: M. F is multiplied by a smooth step, 1 where ‖(u, u_t, ∇u)‖ ≤ M and 0 beyond 2M.

    Raises:
        InputError: If a formula is faulty, the cut-off is not positive, or both c and the speed are given.
    """

    nonlinearity: Nonlinearity | str | None = None
    _: KW_ONLY
    coefficient: Field | None = None
    sound_speed: Field | None = None
    initial_velocity: Field | None = None
    cutoff: float | None = None

    def __post_init__(self) -> None:
        if self.coefficient is not None and self.sound_speed is not None:
            raise InputError("give the coefficient c or the sound speed, not both: c = 1 / speed²")
        if self.cutoff is not None and not 0 < self.cutoff < np.inf:
            raise InputError(f"the cut-off must be a positive number, not {self.cutoff}")
        if isinstance(self.nonlinearity, str):
            parse_nonlinearity(self.nonlinearity)
        elif self.nonlinearity is not None and (
            not callable(self.nonlinearity) or isinstance(self.nonlinearity, ufl.core.expr.Expr)
        ):
            raise InputError("the nonlinearity must be a formula or a function (x, t, u, u_t, grad_u)")
        for name in ("coefficient", "sound_speed"):
            if isinstance(field := getattr(self, name), Image) and 0 < np.isnan(field.values).mean() < 1:
                object.__setattr__(self, name, filled(field))
        for field in (self.coefficient, None if _is_auto(self) else self.sound_speed, self.initial_velocity):
            if isinstance(field, str):
                parse_field(field)


def _is_auto(wave: WaveEquation) -> bool:
    return isinstance(wave.sound_speed, str) and wave.sound_speed == "auto"


def forcing(wave: WaveEquation, x: Any, t: Any, u: Any, u_t: Any, grad_u: Any) -> ufl.core.expr.Expr:
    """F with its cut-off."""
    function = wave.nonlinearity
    if function is None:
        return ufl.zero()
    if isinstance(function, str):
        function = parse_nonlinearity(function)
    try:
        value = ufl.as_ufl(function(x, t, u, u_t, grad_u))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the nonlinearity failed with {type(error).__name__}: {error}. It is called with UFL "
            "expressions (x, t, u, u_t, grad_u) and must return one: use ufl.sin, ufl.min_value and the like."
        ) from error
    if value.ufl_shape != ():
        raise InputError(f"the nonlinearity must be a scalar, but has shape {value.ufl_shape}")
    if wave.cutoff is None:
        return value
    excess = ufl.max_value(ufl.sqrt(u**2 + u_t**2 + ufl.dot(grad_u, grad_u)) / wave.cutoff - 1, 0.0)
    step = 1 - excess**3 * (10 - 15 * excess + 6 * excess**2)
    return ufl.conditional(ufl.lt(excess, 1), step * value, 0.0)


def coefficient_at(wave: WaveEquation, points: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """c at this rank's points. Collective: where it is not positive, all ranks fail."""
    if _is_auto(wave):
        raise InputError(
            "`sound_speed='auto'` needs a recording of pressure alone, from sensors in a plane, "
            "and no F or initial velocity"
        )
    if wave.sound_speed is not None:
        return finite_sample(wave.sound_speed, points, "the sound speed", comm, positive=True) ** -2.0
    field = 1.0 if wave.coefficient is None else wave.coefficient
    return finite_sample(field, points, "the coefficient c", comm, positive=True)


def initial_velocity_at(wave: WaveEquation, points: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """q at this rank's points. Collective."""
    field = 0.0 if wave.initial_velocity is None else wave.initial_velocity
    return finite_sample(field, points, "the initial velocity", comm)


def finite_sample(
    field: Field, points: np.ndarray, name: str, comm: MPI.Comm, *, positive: bool = False
) -> np.ndarray:
    """A field's values at this rank's points, checked on all ranks together."""
    values = sample(field, points, name)

    def check() -> None:
        bad = np.flatnonzero(~np.isfinite(values) | (positive & (values <= 0)))
        if bad.size:
            place = ", ".join(f"{x:.4g}" for x in points[bad[0]])
            where = "" if isinstance(field, Real) else f" at ({place})"
            need = "positive" if positive else "finite"
            raise InputError(f"{name} must be {need}, but is {values[bad[0]]:.4g}{where}")

    together(comm, check)
    return values


def speeds(wave: WaveEquation, points: np.ndarray, comm: MPI.Comm) -> tuple[float, float]:
    """The lowest and the highest sound speed at these points, which are the same on all ranks."""
    c = coefficient_at(wave, points, comm)
    return float(c.max() ** -0.5), float(c.min() ** -0.5)
