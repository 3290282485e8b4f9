import dataclasses

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from sparse_step import SparseStep

import fem_isp
from fem_isp.equation import compiled
from fem_isp.marching.line import Line
from fem_isp.marching.nodes import Nodes
from fem_isp.marching.rows import aligned_zeros
from fem_isp.marching.stepper import Signals, Stepper, Tape

COMM = MPI.COMM_WORLD
WAVE = fem_isp.WaveEquation(
    "sin(3*u) - 0.5*u_t*cos(u) + sqrt(1 + grad_norm**2) + t*x*u_x",
    coefficient="1 + 0.2*x**2",
    initial_velocity="cos(2*x)",
)
ACOUSTIC = dataclasses.replace(WAVE, westervelt="0.02*cos(x)", loss="0.02*(1 + sin(3*x))", loss_order=0.6)
VISCOUS = fem_isp.WaveEquation(loss=0.003)
# Cells along each axis, their degree, and the cells of a layer. Some slabs are thinner than a cell.
GRIDS = [
    ((21,), 4, 3),
    ((1,), 4, 0),
    ((9, 13), 4, 3),
    ((2, 4), 4, 0),
    ((1, 1), 1, 0),
    ((31, 34), 1, 12),
    ((6, 5, 7), 4, 2),
    ((9, 8, 15), 1, 3),
]
CASES = [(grid, WAVE) for grid in GRIDS] + [(GRIDS[k], ACOUSTIC) for k in (0, 2, 7)] + [(GRIDS[5], VISCOUS)]


def stepper_on(cells, degree=4, layer=0, wave=WAVE):
    nodes = Nodes([Line(-1, 0.1 * degree, n, degree, layer) for n in cells], COMM)
    return Stepper(nodes, wave, 0.8, 1.0)


def noise(nodes, seed):
    """At all nodes, and the slice that is this rank's."""
    values = np.random.default_rng(seed).uniform(-0.5, 0.5, np.prod(nodes.shape))
    return values, slice(nodes.first, nodes.first + nodes.size)


def marched(stepper, source, **options):
    state = stepper.start(source)
    stepper.advance(state, 0, 3, **options)
    stepper.advance(state, 3, stepper.steps, **options)
    return stepper.u(state)


def assert_matches_the_oracle(stepper, wave):
    source, mine = noise(stepper.nodes, 0)
    oracle = SparseStep(stepper.nodes.lines, wave, stepper.dt, stepper.relaxation)
    expected = oracle.march(source, stepper.steps)
    assert marched(stepper, source[mine]) == pytest.approx(expected[mine], abs=1e-11 * abs(expected).max())


@pytest.mark.parallel([1, 3])
def test_the_step_is_that_of_sparse_matrices():
    without_f = [(grid, fem_isp.WaveEquation()) for grid in GRIDS]
    for grid, wave in CASES + (without_f if COMM.size == 1 else without_f[2:3]):
        assert_matches_the_oracle(stepper_on(*grid, wave), wave)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_layers_are_the_same_in_any_unit_of_length(unit):
    wave, nodes = fem_isp.WaveEquation(), Nodes([Line(0, 0.4 * unit, 9, 4, 3)] * 2, COMM)
    assert_matches_the_oracle(Stepper(nodes, wave, 0.8 * unit, 1.0), wave)


@pytest.mark.parallel([1, 3])
def test_the_tangent_is_the_derivative_and_the_transpose_is_exact():
    for grid, wave in CASES:
        stepper = stepper_on(*grid, wave)
        nodes, steps = stepper.nodes, stepper.steps
        source, change, weights = (values[mine] for values, mine in (noise(nodes, k) for k in range(3)))
        tape = Tape(aligned_zeros(steps, stepper.taped_arrays, stepper.rows.nodes_size), 0)
        marched(stepper, source, tape=tape)
        state, dual = stepper.state(change), stepper.state(weights)
        stepper.advance(state, 0, steps, tape=tape, is_tangent=True)
        ahead, behind = (marched(stepper, source + h * change) for h in (1e-6, -1e-6))
        assert stepper.u(state) == pytest.approx((ahead - behind) / 2e-6, abs=1e-7)
        silent = Signals(stepper.on_state(scipy.sparse.csr_array((1, nodes.size))), np.zeros((steps, 1)))
        stepper.retreat(dual, 0, steps, silent, None, tape)
        forwards, backwards = map(COMM.allreduce, (weights @ stepper.u(state), change @ stepper.u(dual)))
        assert backwards == pytest.approx(forwards, rel=1e-11)


def test_every_operation_of_ufl_is_compiled_as_numpy_evaluates_it():
    line = mesh.create_interval(MPI.COMM_SELF, 5, [-1, 9])
    function, constant = (
        fem.Function(fem.functionspace(line, ("Lagrange", 2))),
        fem.Constant(line, [0.3, 2.0]),
    )
    function.interpolate(lambda x: np.cos(x[0]))

    def force(x, t, u, u_t, grad_u):
        small, positive = ufl.tanh(u) / 2, 1 + u**2
        unary = [
            ufl.sin,
            ufl.cos,
            ufl.tan,
            ufl.sinh,
            ufl.cosh,
            ufl.asin,
            ufl.acos,
            ufl.atan,
            ufl.erf,
            ufl.exp,
        ]
        bessels = [ufl.bessel_J, ufl.bessel_Y, ufl.bessel_I, ufl.bessel_K]
        tests = [compare(u, 0.1) for compare in (ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq, ufl.ne)]
        tests += [ufl.And(tests[0], ufl.gt(x[0], 0)), ufl.Or(tests[2], ufl.lt(t, 0.3)), ufl.Not(tests[1])]
        terms = [each(small) for each in unary] + [each(1.5, 2 + small) for each in bessels]
        terms += [ufl.conditional(test, small, ufl.sin(k * u_t)) for k, test in enumerate(tests)]
        terms += [ufl.ln(positive), ufl.sqrt(positive), positive**-2, positive ** constant[0], 2**small]
        terms += [
            abs(u),
            ufl.atan2(u, positive),
            ufl.min_value(u, x[0]),
            ufl.max_value(u, t),
            function / positive,
        ]
        # The branch that is not taken is NaN.
        terms += [ufl.conditional(ufl.gt(u, 0), u**1.5, 0)]
        return sum(np.cos(k) / 5 * term for k, term in enumerate(terms))

    wave = fem_isp.WaveEquation(force, cutoff=6)
    assert_matches_the_oracle(stepper_on((9,), wave=wave), wave)


def test_only_a_new_form_of_f_makes_new_code(monkeypatch):
    codes, load = set(), compiled.load_together
    monkeypatch.setattr(compiled, "load_together", lambda *given: codes.add(given[1]) or load(*given))
    for formula in ("-60*sin(2*u)", "2*sin(2*u)", "0.123456*sin(7.5*u)"):
        stepper_on((3,), wave=fem_isp.WaveEquation(formula))
    assert len(codes) == 1 and "123456" not in codes.pop()


def test_a_blow_up_shows_and_leaves_nothing_behind():
    wave = fem_isp.WaveEquation("min(sqrt(9 + u), 5)")
    stepper = stepper_on((9, 13), 4, 3, wave)
    assert np.isnan(marched(stepper, np.full(stepper.nodes.size, -10.0))).all()
    assert_matches_the_oracle(stepper, wave)
    assert np.float64(1e-308) / 100 > 0


@pytest.mark.parametrize("dimension", [1, 2])
def test_ufls_derivatives_of_u_are_its_gradient(dimension):
    def spelled(x, t, u, u_t, grad_u):
        return (x[0] * u**2).dx(0) + ufl.grad(u)[dimension - 1]

    def plain(x, t, u, u_t, grad_u):
        return u**2 + 2 * x[0] * u * grad_u[0] + grad_u[dimension - 1]

    stepper = stepper_on((3,) * dimension, wave=fem_isp.WaveEquation(spelled))
    assert_matches_the_oracle(stepper, fem_isp.WaveEquation(plain))


def test_the_contraction_takes_them_in_the_same_units():
    wave = fem_isp.WaveEquation(lambda x, t, u, u_t, grad_u: 0.5 * u.dx(0))
    data = fem_isp.simulate("exp(-5*x**2)", wave, sensors=[[-2], [2]], t=np.linspace(0, 4.8, 121))
    image = fem_isp.reconstruct(data, wave).image
    assert image.values == pytest.approx(np.exp(-5 * image.axes[0] ** 2), abs=0.01)


@pytest.mark.parametrize(
    "force",
    [
        lambda x, t, u, u_t, grad_u: u * ufl.div(grad_u),
        lambda x, t, u, u_t, grad_u: u.dx(0).dx(0),
        lambda x, t, u, u_t, grad_u: (u * u_t).dx(0),
        lambda x, t, u, u_t, grad_u: ufl.div(ufl.grad(u_t)),
    ],
)
def test_higher_derivatives_are_refused(force):
    with pytest.raises(
        fem_isp.InputError, match=r"second derivative.*`westervelt` and `loss`.*cannot be marched"
    ):
        fem_isp.simulate("exp(-9*x**2)", fem_isp.WaveEquation(force), sensors=[[-1], [1]], t=np.arange(9) / 9)


@pytest.mark.parallel(2)
def test_the_users_messages_are_left_alone():
    theirs = COMM.irecv(source=MPI.ANY_SOURCE, tag=MPI.ANY_TAG)
    assert_matches_the_oracle(stepper_on((9, 13)), WAVE)
    COMM.send("mine", 1 - COMM.rank)
    assert theirs.wait() == "mine"
