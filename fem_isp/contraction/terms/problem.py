"""The functional of one run: the equation, the weights and the user's hooks, put together as terms."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from fem_isp.contraction import functional
from fem_isp.contraction.functional import EXACT_DEGREE, Frame, TermFunction
from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.terms.scaling import Scaling
from fem_isp.contraction.terms.symbols import Symbols
from fem_isp.contraction.terms.weights import Support, Weights
from fem_isp.equation.local import HIGHER_DERIVATIVES
from fem_isp.equation.mistakes import advice
from fem_isp.equation.pointwise import lowered
from fem_isp.equation.wave import WaveEquation, coefficient_at, forcing, initial_velocity_at, medium_at
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import together

_START = 1  # The subdomain number that marks the measure at t = 0.
# What Python's errors say when u or v, which are tuples, are taken for UFL.
_SIGNS_OF_A_JET = ("Jet", "can't multiply sequence", "can only concatenate tuple")
# The loss may be a map or jump, so its derivatives are central differences over this step of the unit domain.
# It is the distance between the Gauss points of the coarsest default mesh in 2D, which then miss no jump.
_LOSS_STEP = 1 / 16


@dataclass(frozen=True, eq=False)
class Term:
    """One integral. Its ``integrand`` should be ``bilinear`` less ``linear``; a user's may fail to be."""

    name: str
    integrand: Expr
    bilinear: Expr
    varying: Expr  #: What the iterate adds to ``bilinear``, which is taken at u_n = 0.
    linear: Expr
    degree: int
    at_start: bool
    is_users: bool


class Problem:
    """J without its data terms. It holds the user's Constants as they stood when it was made.

    Args:
        box: That of the mesh, in the user's units.
        elliptic: Put Δv in place of the equation's residual, as for the paper's starting guess.

    Attributes:
        weight: W.
        relaxation: The share of the way to J's minimiser that an iteration goes.
        residual: c u_tt − Δu − F, for the iterate.
        loss_order: α, if there is a loss.
        on_iterate: The user's hook, which must be shown each iterate before F is evaluated there.
        empty: The names of the user's terms that UFL found to be zero.
    """

    def __init__(
        self,
        wave: WaveEquation,
        scaling: Scaling,
        weights: Weights,
        settings: Contraction,
        box: np.ndarray,
        comm: MPI.Comm,
        *,
        elliptic: bool = False,
        support: Support | None = None,
    ) -> None:
        self.weights, self.symbols = weights, Symbols(scaling, has_loss=wave.loss is not None)
        self.loss_order = None if wave.loss is None else wave.loss_order
        symbols = self.symbols
        self.relaxation = support.relaxation if support else 1.0
        self.has_own_weight = settings.weight is not None
        self.weight = self._weight(settings.weight, support)
        c = symbols.field(lambda x: scaling.coefficient_to_unit(coefficient_at(wave, x, comm)))
        q = symbols.field(lambda x: scaling.duration * initial_velocity_at(wave, x, comm))
        u_n, length = symbols.jet(symbols.previous), symbols.length
        state = u_n.value, u_n.t / symbols.duration, u_n.grad / length
        force = length**2 * forcing(wave, symbols.user_x, symbols.user_t, *state)
        force = symbols.without_literals(symbols.by_user_x(symbols.adopted(force)))
        if symbols.dimension == 3 and ufl.grad(symbols.previous) in set(unique_pre_traversal(force)):
            raise InputError(f"in 3D the equation cannot hold {HIGHER_DERIVATIVES}")
        self.on_iterate: Callable[[fem.Function], object] | None = None if elliptic else wave.on_iterate
        self.empty: list[str] = []
        if self.on_iterate:
            if symbols.dimension == 3:
                raise InputError("DOLFINx has no 4D cell, so there is no iterate for `on_iterate` in 3D")
            # Make F hold u_n: through `on_iterate` it depends on the iterate, even if its formula does not.
            force += symbols.number(0.0) * u_n.value
        medium = c
        *losses, iterates_loss = [0, 0, 0] if wave.loss is None else self._losses(wave, box, comm)
        if wave.westervelt is not None:
            beta = symbols.field(lambda x: medium_at(wave, "westervelt", x, comm))
            c, steepening = functional.westervelt(u_n, c, beta)
            force += steepening
        self.residual = functional.wave_operator(u_n, c, iterates_loss) - force
        self.depends_on_iterate = holds(lowered(force), symbols.previous) and not elliptic
        if elliptic:
            c, force, losses = 0.0, 0.0, [0, 0]

        regulariser = settings.regulariser or functional.h2_regulariser
        velocity = partial(functional.initial_velocity, q=0.0 if wave.initial_velocity is None else q)
        self.terms = [
            *self._terms("the equation", partial(functional.equation, c=c, forcing=force, losses=losses)),
            *self._terms("`regulariser`", regulariser, weights.epsilon, is_users=bool(settings.regulariser)),
            *self._terms("the initial velocity", velocity, weights.initial_velocity),
        ]
        if support:
            held = partial(functional.support, outside=symbols.field(support.outside))
            self.terms += self._terms("the source's support", held, support.weights[0])
            leaving = partial(functional.outgoing, c=medium, beyond=symbols.field(support.beyond))
            self.terms += self._terms("the outgoing waves", leaving, support.weights[1])
        for number, term in enumerate(settings.terms):
            name = f"`terms`[{number}] ({getattr(term, '__name__', type(term).__name__)})"
            self.terms += self._terms(name, term, is_users=True)

    def hooks(self) -> dict[str, object]:
        """What each of the user's hooks evaluates to, by name, in a form that ranks can compare."""
        parts = [(term.name, term.integrand) for term in self.terms if term.is_users]
        found: dict[str, object] = {}
        if self.has_own_weight:
            parts.insert(0, ("`weight`", self.weight))
        for name, part in parts:
            numbers = [each for each in traverse_unique_terminals(part) if self.symbols.is_number(each)]
            arrays = [self.symbols.values(each, np.empty(0)).ravel() for each in numbers]
            values = np.sort(np.hstack([0.0, *arrays]))
            found[name] = [found.get(name), (part * ufl.dx(domain=self.symbols.mesh)).signature(), values]
        return found

    def show(self, iterate: fem.Function) -> None:
        """Call ``on_iterate``. Forms that were made before hold F's old values. Collective."""

        def call() -> None:
            assert self.on_iterate is not None
            with blamed_on("`on_iterate`"):
                self.on_iterate(iterate)

        together(iterate.function_space.mesh.comm, call)
        self.symbols.reread()

    def _losses(self, wave: WaveEquation, box: np.ndarray, comm: MPI.Comm) -> list[Any]:
        """Δ(b D^α ·) of u, of v and of the iterate."""
        symbols, scaling = self.symbols, self.symbols.scaling

        def loss_at(x: np.ndarray) -> np.ndarray:
            return medium_at(wave, "loss", x, comm) / scaling.duration**wave.loss_order

        def derivative(axis: int, order: int) -> Expr:
            """Near the mesh's edge the three points move inwards, since b need have no value beyond it."""
            step = min(_LOSS_STEP, np.ptp(box[axis]) / (2 * scaling.length))
            weights = np.array([[-0.5, 0, 0.5], [1, -2, 1]][order - 1]) / step**order
            shift = scaling.length * step * np.eye(len(box))[axis]

            def values_at(x: np.ndarray) -> np.ndarray:
                middle = np.clip(x, box[:, 0] + shift, box[:, 1] - shift)
                return weights @ [loss_at(middle + k * shift) for k in (-1, 0, 1)]

            return symbols.field(values_at)

        b, axes, varies = symbols.field(loss_at), range(len(box)), not isinstance(wave.loss, float)
        grad = ufl.as_vector([derivative(axis, 1) if varies else 0 for axis in axes])
        laplace = sum(derivative(axis, 2) for axis in axes if varies)
        jets = (symbols.jet(each, of_loss=True) for each in (symbols.u, symbols.v, symbols.previous))
        return [functional.loss(w, b, grad, laplace) for w in jets]

    def _weight(self, hook: functional.Weight | None, support: Support | None) -> Expr:
        symbols, weights = self.symbols, self.weights
        if hook is None:
            x0, eta = symbols.number(weights.x0), symbols.number(weights.eta)
            reach = symbols.number(support.reach) if support else None
            hook = partial(functional.carleman_weight, x0=x0, eta=eta, reach=reach)
        with blamed_on("`weight`"):
            strength = [symbols.number(weights.strength)] if functional.takes_strength(hook) else []
            weight = ufl.as_ufl(hook(symbols.x, symbols.t, *strength))
            if isinstance(weight, ufl.Form) or weight.ufl_shape != ():
                raise InputError(f"it must return a scalar, not {getattr(weight, 'ufl_shape', 'a form')}")
            weight = symbols.adopted(lowered(weight))
            if symbols.has_timed_function(weight):
                raise InputError("it may hold Functions of space, but must vary in time through t alone")
            return weight

    def _terms(
        self, name: str, function: TermFunction, factor: float = 1.0, *, is_users: bool = False
    ) -> Iterator[Term]:
        symbols, u = self.symbols, self.symbols.u
        dx = ufl.dx(domain=symbols.mesh, metadata={"quadrature_degree": EXACT_DEGREE})
        frame = Frame(
            x=symbols.x,
            t=symbols.t,
            user_x=symbols.user_x,
            user_t=symbols.user_t,
            weight=self.weight,
            weight0=ufl.replace(self.weight, {symbols.t: symbols.number(0.0)}),
            dx=dx,
            dx0=dx(_START, metadata=dx.metadata()),
            length=symbols.length,
            duration=symbols.duration,
        )
        with blamed_on(name) if is_users else contextlib.nullcontext():
            integrands = _by_measure(function(symbols.jet(u), symbols.jet(symbols.v), frame))
            if is_users and all(map(is_zero, integrands.values())):
                self.empty.append(name)
            for (degree, at_start), integrand in integrands.items():
                integrand = symbols.number(factor) * symbols.adopted(lowered(integrand))
                if is_users and has_type(integrand, ufl.classes.Grad):
                    raise InputError(
                        "it differentiates u, v or a Function itself: use u.grad, u.t and the like"
                    )
                bilinear, linear = integrand, -ufl.replace(integrand, {u: ufl.zero(*u.ufl_shape)})
                if is_users or not is_zero(linear):
                    bilinear = expand_derivatives(ufl.derivative(integrand, u, u))
                at_rest, varying = bilinear, ufl.zero()
                if holds(bilinear, symbols.previous):
                    bilinear = expand_indices(bilinear)
                    at_rest = ufl.replace(bilinear, {symbols.previous: ufl.zero(*u.ufl_shape)})
                    varying = bilinear - at_rest
                yield Term(name, integrand, at_rest, varying, linear, degree, at_start, is_users)


def holds(expression: Expr, symbol: Expr) -> bool:
    return any(terminal is symbol for terminal in traverse_unique_terminals(expression))


def is_zero(expression: Expr) -> bool:
    return isinstance(expression, ufl.classes.Zero)


@contextlib.contextmanager
def blamed_on(name: str) -> Iterator[None]:
    """Turn any error in the block into an InputError that names this hook of the user's."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name} cannot be used: {error}") from error
    except Exception as error:
        if any(sign in str(error) for sign in _SIGNS_OF_A_JET):
            raise InputError(
                f"{name} cannot be used: u and v hold a function with its derivatives. Write u.value for u, "
                "and u.grad for ufl.grad(u); the others are u.t, u.tt, u.grad_t and u.hessian."
            ) from error
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise InputError(f"{name} failed with {cause}.{advice(error)}") from error


def _by_measure(form: Any) -> dict[tuple[int, bool], Expr]:
    """The integrands, by their degree of quadrature and by whether they are taken at t = 0."""
    if not isinstance(form, ufl.Form):
        raise InputError("it must return a form: a scalar times on.dx or on.dx0")
    integrands: dict[tuple[int, bool], Expr] = defaultdict(ufl.zero)
    for integral in form.integrals():
        if integral.integral_type() != "cell" or integral.subdomain_id() not in ("everywhere", _START):
            raise InputError("its measures must be on.dx or on.dx0")
        degree = integral.metadata().get("quadrature_degree", EXACT_DEGREE)
        integrands[degree, integral.subdomain_id() == _START] += integral.integrand()
    return integrands
