"""The Carleman functional: the one definition that every way of assembling it uses.

    J(v) = ∫ W² |c v_tt − Δv − F(u_n)|²  +  ε Σ_{|α|≤2} ∫ W₀² |D^α v|²  +  w_q ∫ W₀² |v_t − q|² at t = 0
           +  data terms  +  for an open array, ``support`` and ``outgoing``,

with W = exp(λ(|x − x₀|² − η t²)) and W₀ = W(·, 0). A *term* is a function of (u, v, on) that returns half
the derivative of its part of J at u, in the direction v. Users write their own terms in just this way.

With β and a loss, the residual is c (1 − 2βu_n) v_tt − Δ(v + b D^α v) − F(u_n) − 2cβ (∂_t u_n)².
The highest derivatives act on v: taken from u_n, they would make the iteration diverge on a fine mesh.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import ufl
from ufl.core.expr import Expr

from fem_isp.equation.acoustics import LEAST_INERTIA

#: The residual's quadrature degree. Two Gauss points an axis collocate it; more over-constrain the cubics.
COLLOCATION_DEGREE = 3
EXACT_DEGREE = 7  #: The other terms' quadrature degree. Four points an axis keep the regulariser definite.


class Jet(NamedTuple):
    """A function of space and time, with its derivatives up to the second order."""

    value: Expr
    t: Expr
    tt: Expr
    grad: Expr
    grad_t: Expr
    hessian: Expr

    @classmethod
    def in_space_time(cls, v: Expr, dimension: int) -> "Jet":
        """For v on a mesh whose last axis is time."""
        grad = ufl.as_vector([v.dx(i) for i in range(dimension)])
        hessian = ufl.as_matrix([[v.dx(i, j) for j in range(dimension)] for i in range(dimension)])
        return cls(v, v.dx(dimension), v.dx(dimension, dimension), grad, grad.dx(dimension), hessian)

    @classmethod
    def separated(cls, v: Expr, psi: Sequence[Any]) -> "Jet":
        """For v(x) ψ(t) on a spatial mesh, given (ψ, ψ′, ψ″) at one time."""
        grad = ufl.grad(v)
        return cls(psi[0] * v, psi[1] * v, psi[2] * v, psi[0] * grad, psi[1] * grad, psi[0] * ufl.grad(grad))


@dataclass(frozen=True, kw_only=True)
class Frame:
    """What a term may use beside u and v. All but ``user_x`` and ``user_t`` is on the unit domain.

    Attributes:
        weight: W.
        weight0: W₀.
        dx: The measure over space and time.
        dx0: The measure over space, at t = 0.
        length, duration: The unit domain's units of length and time, in the user's.
    """

    x: Expr
    t: Expr
    user_x: Expr
    user_t: Expr
    weight: Expr
    weight0: Expr
    dx: ufl.Measure
    dx0: ufl.Measure
    length: Expr
    duration: Expr

    def user(self, u: Jet) -> Jet:
        """u, with its derivatives in the user's units."""
        length, duration = self.length, self.duration
        units = 1, duration, duration**2, length, length * duration, length**2
        return Jet(*(part / unit for part, unit in zip(u, units, strict=True)))


type Weight = Callable[..., Any]
type TermFunction = Callable[[Jet, Jet, Frame], ufl.Form]


def carleman_weight(x: Expr, t: Expr, lambda_: Any, *, x0: Any, eta: Any, reach: Any = None) -> Expr:
    """W = exp(λ(|x − x₀|² − η t²)). Further than ``reach`` from x₀ it stays level."""
    square = ufl.dot(x - x0, x - x0)
    return ufl.exp(lambda_ * ((square if reach is None else ufl.min_value(square, reach**2)) - eta * t**2))


def takes_strength(weight: Weight | None) -> bool:
    """Whether the weight is ours, or a function of (x, t, λ), so that raising λ can help."""
    if weight is None:
        return True
    parameters = inspect.signature(weight).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) > 2


def wave_operator(v: Jet, c: Any, loss: Any = 0) -> Expr:
    """c v_tt − Δv − ``loss``. With c = 0 it gives the functional of the paper's starting guess."""
    return c * v.tt - ufl.tr(v.hessian) - loss


def westervelt(u_n: Jet, c: Expr, beta: Expr) -> tuple[Expr, Expr]:
    """c (u − βu²)_tt = c (1 − 2βu) u_tt − 2cβ u_t². This gives the factor of u_tt, and what joins F."""
    return c * ufl.max_value(1 - 2 * beta * u_n.value, LEAST_INERTIA), 2 * c * beta * u_n.t**2


def loss(w: Jet, b: Expr, grad_b: Expr, laplace_b: Expr) -> Expr:
    """Δ(b w), for w = D^α v."""
    return b * ufl.tr(w.hessian) + 2 * ufl.dot(grad_b, w.grad) + laplace_b * w.value


def equation(u: Jet, v: Jet, on: Frame, *, c: Any, forcing: Expr, losses: Sequence[Any] = (0, 0)) -> ufl.Form:
    """∫ W² (c u_tt − Δu − F(u_n)) (c v_tt − Δv), with the ``losses`` of u and of v."""
    residual = wave_operator(u, c, losses[0]) - forcing
    return on.weight**2 * (residual * wave_operator(v, c, losses[1])) * on.dx(degree=COLLOCATION_DEGREE)


def h2_regulariser(u: Jet, v: Jet, on: Frame) -> ufl.Form:
    """∫ W₀² Σ D^α u D^α v over |α| ≤ 2, in space and time, each mixed derivative once."""
    size = u.hessian.ufl_shape[0]
    first = u.t * v.t + ufl.dot(u.grad, v.grad)
    second = u.tt * v.tt + ufl.dot(u.grad_t, v.grad_t)
    second += sum(u.hessian[i, j] * v.hessian[i, j] for i in range(size) for j in range(i + 1))
    return on.weight0**2 * (u.value * v.value + first + second) * on.dx


def initial_velocity(u: Jet, v: Jet, on: Frame, *, q: Expr) -> ufl.Form:
    """∫ W₀² (u_t − q) v_t at t = 0."""
    return on.weight0**2 * (u.t - q) * v.t * on.dx0


def support(u: Jet, v: Jet, on: Frame, *, outside: Expr) -> ufl.Form:
    """∫ W₀² u v at t = 0, where ``outside`` is 1. It stands in for the data that an open array lacks."""
    return on.weight0**2 * outside * u.value * v.value * on.dx0


def outgoing(u: Jet, v: Jet, on: Frame, *, c: Expr, beyond: Expr) -> ufl.Form:
    """∫ W² Bu Bv where ``beyond`` is 1, with Bu = √c u_t + u_r + (d − 1) u / 2r: Sommerfeld's condition.

    It holds only roughly, but without it waves from outside could explain an open array's traces.
    """
    radius, dimension = ufl.sqrt(ufl.dot(on.x, on.x) + 1e-12), on.x.ufl_shape[0]

    def incoming(w: Jet) -> Expr:
        return ufl.sqrt(c) * w.t + (ufl.dot(on.x, w.grad) + (dimension - 1) / 2 * w.value) / radius

    return on.weight**2 * beyond * incoming(u) * incoming(v) * on.dx(degree=COLLOCATION_DEGREE)
