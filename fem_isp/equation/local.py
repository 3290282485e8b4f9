"""F as an expression in the wave's state at one point, which is what a march needs of it."""

import functools
from typing import Any, NamedTuple

import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from fem_isp.equation.pointwise import FieldSymbol, Symbol, placeholder_mesh
from fem_isp.equation.wave import WaveEquation, forcing
from fem_isp.runtime.errors import InputError

HIGHER_DERIVATIVES = (
    "a second derivative of u, or a derivative of u_t, in F (for nonlinear acoustics and absorption, give "
    "`westervelt` and `loss` instead)"
)


class LocalForcing(NamedTuple):
    """F in symbols. ``u.dx(0)`` and the like have become u_x, ...; any higher derivative counts as zero.

    Attributes:
        slopes: By each symbol of the state, and then by each constant that was asked for.
        symbols: t, and then the state: u, u_t, u_x, ...
        has_higher: Whether F holds such a higher derivative, so that it cannot be marched.
    """

    value: Expr
    slopes: tuple[Expr, ...]
    symbols: tuple[Symbol, ...]
    has_higher: bool


def local_forcing(wave: WaveEquation, dimension: int, constants: tuple[Any, ...] = ()) -> LocalForcing:
    x, (u, u_t, *gradient), symbols = _arguments(dimension)
    value = forcing(wave, x, symbols[0], u, u_t, ufl.as_vector(gradient))
    # A run asks for the same F many times. But a cache must not keep the user's meshes alive.
    terminals = (*traverse_unique_terminals(value), *constants)
    holds_a_mesh = any(mesh.ufl_cargo() for each in terminals for mesh in ufl.domain.extract_domains(each))
    return (_expanded.__wrapped__ if holds_a_mesh else _expanded)(value, dimension, constants)


def is_local(wave: WaveEquation, dimension: int) -> bool:
    """Whether F at a point follows from u, u_t and ∇u there and then."""
    return _not_local(wave, dimension) is None


def require_local(wave: WaveEquation, dimension: int) -> None:
    if cause := _not_local(wave, dimension):
        raise InputError(
            f"the equation {cause}, so it cannot be marched in time. That rules out `simulate`, "
            "`refinement` and `unknowns`; and sensors all round must record the normal derivative too."
        )


def _not_local(wave: WaveEquation, dimension: int) -> str | None:
    value, _, _, has_higher = local_forcing(wave, dimension)
    fields = [each for each in traverse_unique_terminals(value) if not isinstance(each, ufl.Constant)]
    domains = [domain for each in fields for domain in ufl.domain.extract_domains(each)]
    if wave.on_iterate:
        return "has an `on_iterate` hook"
    if any(each.topological_dimension > dimension for each in domains):
        return "holds a Function of space and time"
    return f"holds {HIGHER_DERIVATIVES}" if has_higher else None


@functools.cache
def _arguments(dimension: int) -> tuple[Expr, tuple[FieldSymbol, ...], tuple[Symbol, ...]]:
    """x; the fields u, u_t, u_x, ..., with which F is called; and the symbols that then take their place."""
    mesh = placeholder_mesh(dimension)
    fields = tuple(FieldSymbol.on(mesh) for _ in range(2 + dimension))
    return ufl.SpatialCoordinate(mesh), fields, tuple(Symbol(mesh) for _ in range(3 + dimension))


@functools.lru_cache(maxsize=16)
def _expanded(value: Expr, dimension: int, constants: tuple[Any, ...]) -> LocalForcing:
    _, fields, symbols = _arguments(dimension)
    value, state, grad_u = expand_derivatives(value), symbols[1:], ufl.grad(fields[0])
    higher = {ufl.grad(each) for each in (grad_u, *fields[1:])} & set(unique_pre_traversal(value))
    as_symbols = dict(zip(fields, state, strict=True)) | {grad_u: ufl.as_vector(state[2:])}
    value = expand_derivatives(ufl.replace(value, as_symbols))
    variables = {symbol: ufl.variable(symbol) for symbol in (*state, *constants)}
    varying = ufl.replace(value, variables)
    slopes = tuple(expand_derivatives(ufl.diff(varying, entry)) for entry in variables.values())
    return LocalForcing(value, slopes, symbols, bool(higher))
