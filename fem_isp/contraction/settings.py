"""The contraction's settings. Whatever is left as None is chosen from the data and the geometry."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import ufl

from fem_isp.contraction.functional import TermFunction, Weight, takes_strength
from fem_isp.geometry.image import Image
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_choice, check_number


@dataclass(frozen=True, eq=False, kw_only=True)
class Contraction:
    """Settings of the Carleman contraction.

    λ, η, ε, the weights and the hooks refer to the unit domain, whose longest side spans (−1, 1) and whose
    fastest sound has speed 1. ``x0``, ``duration`` and ``start`` are in the user's units. Not collective.

    Args:
        cells: Cells across the domain's longest side.
        lambda_: λ, the steepness of the weight W = exp(λ(‖x − x₀‖² − ηt²)). If it is not given, it is raised
            from 2.1 until the iteration contracts.
        eta: η, the rate at which the weight fades in time. By default the paper's 0.5, over (mean √c)².
        x0: x₀, the point from which the weight grows; the centre by default.
        epsilon: ε, the weight of the regulariser. More smooths the source more. By default it follows the
            noise, from 1e-5 to 1e-3.
        pressure_weight: The weight on the misfit in f.
        derivative_weight: The weight on the misfit in g.
        duration: How much of the record to use.
        start: ``"zero"``, ``"paper"``, a field of x that holds at all times, a function of (x, t), or
            a space-time ``Function``.
        tolerance: Stop once an iterate changes by less than this, relative to its size.
        iterations: Stop after this many. An iteration that is cut short has ``converged`` false.
        assembly: ``"separated"`` builds the matrix from space forms and time forms; ``"space-time"``
            builds the same matrix, more slowly, on the space-time mesh.
        petsc_options: Options for the KSP, without a prefix. Any for the matrix or the PC select the
            direct solver. Those for the modal solver's factors begin with ``modes_``.
        monitor: Called on all ranks with each iterate's number, relative change and source. The start
            is number 0, with a change of NaN.
        linear_solver: ``"direct"`` factors the whole matrix. ``"modal"`` forms no matrix, and factors
            one in space for each mode in time. ``"tensor"`` factors nothing, and suits sensors on a box in
            3D. By default, the quickest of those that fit.
        petsc_options_prefix: The KSP's prefix. Options in PETSc's database that bear it apply too.
        theorem: Choose x₀, λ and η to meet those hypotheses of the convergence theorem that can be
            checked. If that cannot be done, solving raises an ``InputError`` that says why.
        weight: The Carleman weight W, as a function ``(x, t)`` or ``(x, t, lambda_)`` that returns UFL.
        regulariser: A term in place of the H² norm. It is multiplied by ε.
        terms: Further terms of the functional. Each is a function ``(u, v, on)`` that returns a UFL form,
            linear in v and affine in u. u and v have ``value``, ``t``, ``tt``, ``grad``, ``grad_t`` and
            ``hessian``. ``on`` has ``x``, ``t``, ``user_x``, ``user_t``, ``weight``, ``weight0`` (W at
            t = 0), and the measures ``dx`` (space and time) and ``dx0`` (space at t = 0). ``on.user(u)`` has
            the derivatives in the user's units, by the scales ``on.length`` and ``on.duration``.
        initial_velocity_weight: The weight on u_t = q at t = 0, which is 1e4 by default. With 0, q is
            unknown, and ``Result.initial_velocity`` is what the data give.

    Raises:
        InputError: A setting is out of range or of the wrong kind.
    """

    cells: int | None = None
    lambda_: float | None = None
    eta: float | None = None
    x0: Sequence[float] | None = None
    epsilon: float | None = None
    pressure_weight: float | None = None
    derivative_weight: float | None = None
    duration: float | None = None
    start: Any = "zero"
    tolerance: float = 1e-3
    iterations: int | None = None
    assembly: str = "separated"
    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    monitor: Callable[[int, float, Image], None] | None = None
    linear_solver: str | None = None
    petsc_options_prefix: str | None = None
    theorem: bool = False
    weight: Weight | None = None
    regulariser: TermFunction | None = None
    terms: Sequence[TermFunction] = ()
    initial_velocity_weight: float | None = None

    def __post_init__(self) -> None:
        check_number("`cells`", self.cells, least=2, whole=True)
        check_number("`tolerance`", self.tolerance, least=0, optional=False)
        for name in ("lambda_", "eta", "initial_velocity_weight"):
            check_number(f"`{name}`", getattr(self, name), least=0)
        for name in ("epsilon", "pressure_weight", "derivative_weight", "duration"):
            check_number(f"`{name}`", getattr(self, name), above=0)
        check_number("`iterations`", self.iterations, least=1, whole=True)
        check_choice("`assembly`", self.assembly, ("separated", "space-time"))
        check_choice("`linear_solver`", self.linear_solver or "direct", ("direct", "modal", "tensor"))
        if not re.fullmatch(r"([A-Za-z]\w*)?", str(self.petsc_options_prefix or "")):
            raise InputError(
                "`petsc_options_prefix` must be a word that starts with a letter, such as 'isp_'"
            )
        if self.monitor is not None and not callable(self.monitor):
            raise InputError("`monitor` must be a function (number, change, p)")
        if not isinstance(self.terms, Sequence):
            raise InputError("`terms` must be a list of functions (u, v, on)")
        optional = [(n, vars(self)[n]) for n in ("weight", "regulariser") if vars(self)[n] is not None]
        for name, hook in [*optional, *(("terms", term) for term in self.terms)]:
            # A UFL expression or form is callable too, but is not the function that a hook must be.
            if not callable(hook) or isinstance(hook, ufl.core.expr.Expr | ufl.Form):
                raise InputError(f"`{name}` takes functions that return UFL, not a {type(hook).__name__}")
        if not isinstance(self.petsc_options, Mapping):
            raise InputError("`petsc_options` must be a dictionary, such as {'ksp_rtol': 1e-9}")
        if self.weight is not None:
            for name in ("x0", "eta", *(() if takes_strength(self.weight) else ("lambda_",))):
                if getattr(self, name) is not None:
                    raise InputError(
                        f"`{name}` would not reach a `weight` of your own: put it into the function"
                    )
        for coordinate in () if self.x0 is None else np.ravel(self.x0):
            check_number("each coordinate of `x0`", coordinate)
        copies = {
            "x0": None if self.x0 is None else tuple(np.ravel(self.x0).tolist()),
            "start": replace(self.start) if isinstance(self.start, Image) else self.start,
            "petsc_options": dict(self.petsc_options),
            "terms": tuple(self.terms),
        }
        for name, copy in copies.items():
            object.__setattr__(self, name, copy)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A Function given as the start cannot be copied, and the rest is copied by any new settings.
        return replace(self)


def has_hooks(settings: Contraction) -> bool:
    return bool(settings.weight or settings.regulariser or settings.terms)
