"""The fast assembly and the matrix-free operators, against the UFL forms on the space-time mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import Manufactured
from mpi4py import MPI
from systems import random_vector, system_for

import fem_isp
from fem_isp.contraction.discretisation.separated import AxisForms
from fem_isp.contraction.linear.axis_operator import AxisOperator
from fem_isp.contraction.linear.kronecker import KroneckerSum
from fem_isp.contraction.terms.weights import Weights

T = np.linspace(0, 1.5, 12)
# Sensors and cells, by dimension.
LAYOUTS = {
    1: (fem_isp.box_sensors([0], [3], 1), 5),
    2: (fem_isp.ring_sensors(24, 0.8), 5),
    3: (fem_isp.box_sensors([-1, -0.7, 0], [1, 0.7, 1], 4), 3),
}


def probe_term(u, v, on):
    """Separable in its matrix, though not in its load; it mixes two orders in time."""
    window = ufl.exp(-on.t) * (2 + on.x[0])
    return (
        window * (u.t + u.grad[0] - ufl.sin(on.user_x[0] * on.user_t)) * (v.t + v.grad[0]) * on.dx(degree=3)
    )


def defined(dimension, **settings):
    sensors, cells = LAYOUTS[dimension]
    wave = Manufactured(dimension).wave
    system, _, define = system_for(*sensors, T, wave, cells, MPI.COMM_WORLD, **settings)
    numbers = {"epsilon": 0.7, "pressure": 2, "normal_derivative": 3, "initial_velocity": 5}
    weights = Weights(strength=1.3, eta=0.4, x0=(0.2, -0.3, 0.1)[:dimension], **numbers)
    present = np.random.default_rng(0).random((2, len(sensors[0]), T.size)) > 0.2
    return system, present, lambda elliptic: define(weights, present, elliptic=elliptic)


def operators(system):
    along_axes = AxisOperator(system.product, system.separated.integrals(), system.observation)
    return KroneckerSum(system.product, system.terms()), along_axes


def products_of(operator, probes):
    image, products = probes[0].duplicate(), []
    for u in probes:
        operator.mult(None, u, image)
        products += [image.dot(v) for v in probes]
    return products


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("dimension", "terms", "elliptic"), [(1, [probe_term], False), (1, [], True), (2, [], False)]
)
def test_every_assembly_gives_the_space_time_matrix_and_load(dimension, terms, elliptic):
    loads, products = [], []
    for assembly in ("space-time", "separated"):
        system, present, define = defined(dimension, assembly=assembly, terms=terms)
        define(elliptic)
        assert system.on_mesh == (assembly == "space-time")
        probes = [random_vector(system, seed) for seed in range(3)]
        traces = np.random.default_rng(9).standard_normal(present.shape)
        load = system.load(system.fixed_load(traces), probes[0])
        loads.append([load.dot(probe) for probe in probes])
        matrix = system.matrix(None)
        products.append([(matrix @ u).dot(v) for u in probes for v in probes])
    assert loads[1] == pytest.approx(loads[0], rel=1e-9)
    assert products[1] == pytest.approx(products[0], rel=1e-9)

    for operator in operators(system):
        assert products_of(operator, probes) == pytest.approx(products[0], rel=1e-9)

    system.separated = AxisForms(system.product, system.problem)
    load = system.load(system.fixed_load(traces), probes[0])
    assert [load.dot(probe) for probe in probes] == pytest.approx(loads[0], rel=1e-9)


def test_the_residual_is_the_same_by_numpy_and_compiled(monkeypatch):
    system, _, define = defined(1)
    define(False)
    by_numpy = system.separated.equation_residual(vector := random_vector(system, 0))
    monkeypatch.setattr(system.problem.symbols, "has_timed_function", lambda expression: True)
    del system.separated._squared_residual
    assert system.separated.equation_residual(vector) == pytest.approx(by_numpy, rel=1e-9)


@pytest.mark.parametrize(("dimension", "assembly"), [(1, "space-time"), (3, "separated")])
def test_ufls_gradient_of_u_gives_the_load_of_grad_u(dimension, assembly):
    def spelled(x, t, u, u_t, grad_u):
        return (x[0] * u).dx(0) + ufl.dot(ufl.grad(u), grad_u)

    def plain(x, t, u, u_t, grad_u):
        return u + x[0] * grad_u[0] + ufl.dot(grad_u, grad_u)

    (sensors, cells), loads = LAYOUTS[dimension], []
    present = np.ones((2, len(sensors[0]), T.size), bool)
    for wave in map(fem_isp.WaveEquation, (spelled, plain)):
        system, _, define = system_for(*sensors, T, wave, cells, MPI.COMM_WORLD, assembly=assembly)
        define(Weights(1.3, 0.4, (0.0,) * dimension, 1, 1, 1, 1), present)
        loads.append(system.load(system.fixed_load(0.0 * present), random_vector(system, 0)).array.copy())
    assert loads[1].any() and loads[0] == pytest.approx(loads[1], abs=1e-9 * abs(loads[1]).max())


@pytest.mark.parallel([1, 3])
def test_on_a_box_in_3d_the_operator_along_the_axes_is_that_of_dolfinx():
    system, _, define = defined(3)
    define(False)
    probes = [random_vector(system, seed) for seed in range(2)]
    assembled, along_axes = operators(system)
    assert products_of(along_axes, probes) == pytest.approx(products_of(assembled, probes), rel=1e-9)
    # The regulariser's ten derivatives in space separate, and the equation alone does not.
    assert (len(along_axes._products.in_time), len(along_axes._at_points)) == (10, 1)


@pytest.mark.parallel([1, 2])
def test_the_weighted_norm_is_that_of_the_space_time_mesh():
    system, _, define = defined(1)
    define(False)
    vector, u = random_vector(system, 0), system.space_time.iterate
    system.space_time_mesh.read(vector, u)
    x, t = ufl.SpatialCoordinate(u.function_space.mesh)
    weight = ufl.exp(2 * 1.3 * ((x - 0.2) ** 2 - 0.4 * t**2))
    form = fem.form(weight * (u**2 + ufl.grad(u) ** 2) * ufl.dx(degree=3))
    assert system.norm(vector) ** 2 == pytest.approx(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form)))
