"""The Carleman functional: the one definition that every way of assembling it uses.

    J(v) = ∫ W² |c v_tt − Δv − F(u_n)|²  +  ε Σ_{|α|≤2} ∫ W₀² |D^α v|²  +  data terms,

with W = exp(λ(|x − x₀|² − η t²)) and W₀ = W(·, 0). Each function returns an integrand.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import ufl
from ufl.core.expr import Expr

#: Two Gauss points a direction make the residual a collocation. With more, the cubics lock.
COLLOCATION_DEGREE = 3
#: Four points a direction keep the regulariser definite.
EXACT_DEGREE = 7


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


def space_weight(x: Expr, x0: Any, strength: Any) -> Expr:
    """W₀² = exp(2λ|x − x₀|²)."""
    return ufl.exp(2 * strength * ufl.dot(x - x0, x - x0))


def time_weight(t: Expr, eta: Any, strength: Any) -> Expr:
    """W² / W₀² = exp(−2λη t²)."""
    return ufl.exp(-2 * strength * eta * t**2)


def wave_operator(v: Jet, c: Any) -> Expr:
    """c v_tt − Δv. With c = 0 it gives the functional of the paper's starting guess."""
    return c * v.tt - ufl.tr(v.hessian)


def residual(u: Jet, v: Jet, c: Any) -> Expr:
    """(c u_tt − Δu)(c v_tt − Δv)."""
    return wave_operator(u, c) * wave_operator(v, c)


def load(forcing: Expr, v: Jet, c: Any) -> Expr:
    """F(u_n) (c v_tt − Δv)."""
    return forcing * wave_operator(v, c)


def initial_velocity(velocity: Expr, v: Jet) -> Expr:
    """u_t v_t, or q v_t, at t = 0."""
    return velocity * v.t


def h1_product(u: Jet, v: Jet) -> Expr:
    """u v + u_t v_t + ∇u·∇v: the norm in which the theorem contracts."""
    return u.value * v.value + u.t * v.t + ufl.dot(u.grad, v.grad)


def regulariser(u: Jet, v: Jet) -> Expr:
    """Σ D^α u D^α v over |α| ≤ 2, in space and time."""
    size = u.hessian.ufl_shape[0]
    second = sum(u.hessian[i, j] * v.hessian[i, j] for i in range(size) for j in range(i + 1))
    return h1_product(u, v) + u.tt * v.tt + ufl.dot(u.grad_t, v.grad_t) + second
