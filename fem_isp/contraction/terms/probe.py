"""What terms show when they are evaluated for random u and v: whether they are sound, and separable."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from fem_isp.contraction.terms.problem import Term, blamed_on
from fem_isp.contraction.terms.symbols import Symbols
from fem_isp.equation.pointwise import Pointwise
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import fingerprint, together

_RELATIVE = 1e-8  # The relative tolerance in testing whether a term is bilinear, symmetric or separable.
_NEGLIGIBLE = 1e-14  # In the test of separability, values below this fraction of the largest count as zero.
_CHECKED_TIMES = 16  # A user's term is checked at about this many of the Gauss points in time.
_HUGE = 1e15  # A size of u beyond any pressure in any unit, at which a term must still be linear.

type Lookup = Callable[[Expr], np.ndarray]


@dataclass(frozen=True, eq=False)
class Product:
    """The part of a bilinear term in which u and v have these ``orders`` in time.

    It is its value at the time ``peak``, times ``profile`` at each Gauss point in time.
    """

    orders: tuple[int, int]
    peak: float
    profile: np.ndarray


@dataclass(frozen=True, eq=False)
class Probe:
    """``products`` is None if the term is not separable. ``digest`` changes whenever its matrix does."""

    products: list[Product] | None
    digest: object


def probe(
    term: Term, symbols: Symbols, lookup: Lookup, count: int, times: np.ndarray, comm: MPI.Comm
) -> Probe:
    """Test a term at this rank's ``count`` Gauss points, where ``lookup`` gives the fields. Collective."""
    u, v = np.random.default_rng(0).uniform(-1, 1, (2, symbols.orders.size, count))
    inputs = [symbols.t, symbols.u, symbols.v]
    if term.is_users:
        with blamed_on(term.name):
            parts = Pointwise([term.integrand, term.bilinear, term.linear], inputs, lookup)
            some_times = times[:: max(1, times.size // _CHECKED_TIMES), None]
            together(comm, lambda: _require_sound(lambda u, v: parts(some_times, u, v), u, v))
    if symbols.has_timed_function(term.bilinear):
        return Probe(None, object())

    bilinear, products, digests = Pointwise([term.bilinear], inputs, lookup), [], []
    for j, k in itertools.combinations_with_replacement(range(symbols.orders.max() + 1), 2):
        only_j, only_k = ((symbols.orders == order)[:, None] for order in (j, k))
        table = np.atleast_2d(bilinear(times[:, None], u * only_j, v * only_k)[0])
        if comm.allreduce(table.any(), op=MPI.LOR):
            digests.append((j, k, fingerprint(table)))
            products.append(_as_product(table, (j, k), times, comm))
    found = [product for product in products if product is not None]
    return Probe(found if len(found) == len(products) else None, digests)


def _as_product(
    table: np.ndarray, orders: tuple[int, int], times: np.ndarray, comm: MPI.Comm
) -> Product | None:
    """A table (times, points) as a product, if it is one. It has one row if it does not vary in time."""
    sizes = np.nan_to_num(np.abs(table)).max(axis=0)
    mine = (sizes.max(), table[:, sizes.argmax()]) if sizes.size else (0.0, None)
    largest, column = max(comm.allgather(mine), key=lambda pair: pair[0])
    peak = np.abs(column).argmax()
    profile = column / column[peak]
    is_product = np.allclose(np.outer(profile, table[peak]), table, _RELATIVE, _NEGLIGIBLE * largest)
    if not comm.allreduce(is_product, op=MPI.LAND):
        return None
    return Product(orders, float(times[peak]), np.broadcast_to(profile, times.shape))


def _require_sound(
    parts: Callable[[np.ndarray, np.ndarray], list[Any]], u: np.ndarray, v: np.ndarray
) -> None:
    """``parts`` gives the whole integrand, its bilinear part and its linear part."""
    if not np.isfinite(parts(0 * u, v)[0]).all():
        raise InputError("it is not finite throughout the domain")
    # Test at a huge u too, since a term may be linear for small u alone.
    for size in (_HUGE, 1.0):
        _, bilinear, linear = parts(size * u, v)
        slack = _RELATIVE * max(np.abs(part).max(initial=0.0) for part in (bilinear, linear))
        # Scaling u and v must scale the term. The factors are arbitrary, and negative to catch abs().
        if not np.allclose(parts(-1.7 * size * u, -2.3 * v)[0], -2.3 * (-1.7 * bilinear - linear), 0, slack):
            raise InputError("it is not bilinear: it must be linear in v, and linear or affine in u")
    if not np.allclose(parts(v, u)[1], bilinear, 0, slack):
        raise InputError("it is not symmetric in u and v, so it is not the derivative of a functional")
    if (parts(u, u)[1] < -slack).any():
        raise InputError("it is negative for some v = u, so J may have no minimum")
