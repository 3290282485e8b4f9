"""Each term of J for a known polynomial, against sums worked out here with NumPy alone."""

import itertools

import numpy as np
import pytest
from mpi4py import MPI
from numpy.polynomial import polynomial
from systems import system_for

import fem_isp
from fem_isp.contraction.start import interpolate_guess
from fem_isp.contraction.terms.weights import Weights

# The user's units differ from the unit domain's in length, time and origin.
LENGTH, SPEED, ORIGIN, CELLS, END = 3.0, 2.0, 5.0, 3, 1.5
STRENGTH, ETA, X0 = 0.7, 0.4, (0.2, -0.3, 0.1)


def c_of(x):
    return 1 + 0.2 * (x[0] + 1)


def q_of(x):
    return 0.3 + x[0] ** 2


def f_of(x, t, u, u_t, grad_u):
    return u * u_t + 2 * grad_u[0] - x[0] * t


def unit(x):
    return [(x[0] - ORIGIN) / LENGTH]


WAVE = fem_isp.WaveEquation(
    nonlinearity=lambda x, t, u, u_t, g: (
        f_of(unit(x), t * SPEED / LENGTH, u, u_t * LENGTH / SPEED, g * LENGTH) / LENGTH**2
    ),
    coefficient=lambda x: c_of(unit(x)) / SPEED**2,
    initial_velocity=lambda x: q_of(unit(x)) * SPEED / LENGTH,
)


class Cubic:
    """A product of random cubics in each of x and t, which the elements hold exactly."""

    def __init__(self, dimension, seed):
        self.factors = np.random.default_rng(seed).uniform(-1, 1, (dimension + 1, 4))

    def __call__(self, points, *axes):
        """The derivative along each of ``axes``; the last axis is time."""
        pairs = enumerate(zip(points, self.factors, strict=True))
        return np.prod(
            [polynomial.polyval(x, polynomial.polyder(f, axes.count(k))) for k, (x, f) in pairs], 0
        )

    def vector(self, system):
        def guess(x, t):
            points = [*((x[k] - ORIGIN) / LENGTH for k in range(len(self.factors) - 1)), t * SPEED / LENGTH]
            return np.prod(
                [
                    sum(a * x**n for n, a in enumerate(f.tolist()))
                    for x, f in zip(points, self.factors, strict=True)
                ]
            )

        interpolate_guess(system, guess, vector := system.product.vector())
        return vector


def gauss(edges, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    rules = [
        (
            (a[:-1, None] + (a[1] - a[0]) * (nodes + 1) / 2).ravel(),
            np.tile(weights * (a[1] - a[0]) / 2, a.size - 1),
        )
        for a in edges
    ]
    points, weights = (
        np.reshape(np.meshgrid(*part, indexing="ij"), (len(edges), -1)) for part in zip(*rules, strict=True)
    )
    return points, weights.prod(axis=0)


def squared_weight(points, eta=ETA):
    return np.exp(
        2
        * STRENGTH
        * (sum((x - c) ** 2 for x, c in zip(points[:-1], X0, strict=False)) - eta * points[-1] ** 2)
    )


def terms_by_hand(v, previous, edges, boundary, t, traces):
    """J(v) - J(0), term by term."""
    time, space = len(edges) - 1, range(len(edges) - 1)
    points, weights = gauss(edges, 2)
    forcing = f_of(points, points[-1], previous(points), previous(points, time), [previous(points, 0)])
    residual = c_of(points) * v(points, time, time) - sum(v(points, k, k) for k in space) - forcing
    terms = {"residual": weights * squared_weight(points) @ (residual**2 - forcing**2)}

    points, weights = gauss(edges, 4)
    orders = [a for n in range(3) for a in itertools.combinations_with_replacement(range(time + 1), n)]
    terms["epsilon"] = weights * squared_weight(points, 0) @ sum(v(points, *a) ** 2 for a in orders)

    points, weights = gauss(edges[:-1], 4)
    points = np.vstack([points, 0 * weights])
    terms["initial_velocity"] = (
        weights * squared_weight(points) @ ((v(points, time) - q_of(points)) ** 2 - q_of(points) ** 2)
    )

    points = np.broadcast_arrays(*((boundary.points - ORIGIN) / LENGTH).T[:, :, None], t)
    weights = np.outer(boundary.shares / LENGTH ** (time - 1), np.gradient(t)) * squared_weight(points)
    heard = v(points), sum(boundary.normals[:, k, None] * v(points, k) for k in space)
    for name, model, data in zip(("pressure", "normal_derivative"), heard, traces, strict=True):
        terms[name] = np.nansum(weights * ((model - data) ** 2 - data**2))
    return terms


@pytest.mark.parametrize(
    ("dimension", "assembly"), [(1, "separated"), (1, "space-time"), (2, "separated"), (3, "separated")]
)
def test_each_term_has_its_value(dimension, assembly):
    sensors, normals = fem_isp.box_sensors([ORIGIN - LENGTH] * dimension, [ORIGIN + LENGTH] * dimension, 4)
    t = END * np.linspace(0, 1, 9) ** 1.3
    random = np.random.default_rng(0)
    traces = np.where(random.random((2, len(sensors), t.size)) < 0.2, np.nan, 1.0)
    traces *= random.standard_normal(traces.shape)
    v, previous = Cubic(dimension, 1), Cubic(dimension, 2)
    system, domain, define = system_for(
        sensors, normals, t * LENGTH / SPEED, WAVE, CELLS, MPI.COMM_WORLD, assembly=assembly
    )
    edges = [np.linspace(-1, 1, CELLS + 1)] * dimension + [np.linspace(0, END, 3)]
    expected = terms_by_hand(v, previous, edges, domain.boundary, t, traces)
    vector, iterate = v.vector(system), previous.vector(system)

    def value(**numbers):
        define(Weights(strength=STRENGTH, eta=ETA, x0=X0[:dimension], **numbers), np.isfinite(traces))
        return (system.matrix(None) @ vector).dot(vector) - 2 * system.load(
            system.fixed_load(traces), iterate
        ).dot(vector)

    none = dict.fromkeys(expected.keys() - {"residual"}, 0.0)
    residual = value(**none)
    found = {name: (value(**none | {name: 3.0}) - residual) / 3 for name in none}
    assert found | {"residual": residual} == pytest.approx(expected, rel=1e-8)
