import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import fem_isp
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import finite_sample, guessed

AXES = (np.linspace(0, 1, 7), np.linspace(0, 1, 5))


@pytest.mark.parallel([1, 2])
def test_every_way_of_giving_a_field_gives_its_values():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 5, 4)
    x, function = ufl.SpatialCoordinate(square), fem.Function(fem.functionspace(square, ("Lagrange", 2)))
    function.interpolate(lambda x: 1 + x[0] * x[1])
    expected = 1 + np.outer(*AXES)
    for field in (
        "1 + x*y",
        fem_isp.Image(AXES, expected),
        lambda x: ufl.exp(ufl.ln(1 + x[0] * x[1])),
        lambda x: np.exp(np.log1p(x[0] * x[1])),
        fem.Constant(square, 1.0) + x[0] * x[1],
        function,
        2 * function - 1 - x[0] * x[1],
    ):
        assert fem_isp.sample(field, AXES).values == pytest.approx(expected)
    assert fem_isp.sample(function, (np.array([5.0, 6]), np.array([5.0, 6]))).values == pytest.approx(
        2, abs=0.3
    )
    square.geometry.x[:] *= 2
    assert fem_isp.sample(function, [2 * axis for axis in AXES]).values == pytest.approx(expected)


@pytest.mark.parallel(2)
def test_a_function_of_arrays_works_or_fails_on_all_ranks_together():
    comm, root = MPI.COMM_WORLD, np.vectorize(math.sqrt)
    # Rank 1 has no points, as in any march in 1D.
    points = np.array([[4.0]])[comm.rank :]
    assert finite_sample(lambda x: root(x[0]), points, "c", comm).tolist() == [2.0][comm.rank :]
    with pytest.raises(fem_isp.InputError, match="c works with neither"):
        finite_sample(lambda x: root(x[0]), -points, "c", comm)


@pytest.mark.parametrize(
    ("force", "expected"),
    [
        (lambda x, t, u, u_t, grad_u, a: a * grad_u[-1], 7),
        (lambda x, t, u, u_t, grad_u, a: ufl.diff(a * u * grad_u[0] ** 2, grad_u[0]), 20),
        (lambda x, t, u, u_t, grad_u, a: (a * u**2).dx(1), 28),
    ],
)
def test_f_may_index_and_differentiate_its_arguments(force, expected):
    wave = guessed(fem_isp.WaveEquation(force, unknowns={"a": (0, 2)}))
    assert NodalForcing(wave, np.zeros((1, 2))).value(0.0, [2.0, 3.0, 5.0, 7.0]) == expected


def test_the_slopes_of_f_are_its_derivatives():
    wave = fem_isp.WaveEquation(nonlinearity="x*tanh(u*u_t) + sqrt(1 + grad_norm**2) + t*u_y**3", cutoff=1.2)
    forcing, state = (
        NodalForcing(wave, np.array([[0.7, 0.1]])),
        np.random.default_rng(0).uniform(-1.5, 1.5, (4, 500)),
    )
    state[:, :50] *= state[:, 50:100] > 0
    for slope, step in zip(forcing.slopes(0.5, list(state)), 1e-6 * np.eye(4)[:, :, None], strict=True):
        difference = forcing.value(0.5, list(state + step)) - forcing.value(0.5, list(state - step))
        assert slope == pytest.approx(difference / 2e-6, abs=1e-6)


def test_the_cut_off_is_one_up_to_m_and_zero_beyond_twice_m():
    forcing = NodalForcing(fem_isp.WaveEquation(nonlinearity="exp(u)", cutoff=2), np.zeros((5, 1)))
    u = np.array([0.0, 2, 3, 4, 1e4])
    assert forcing.value(0, [u, 0 * u, 0 * u]) == pytest.approx([1, np.exp(2), np.exp(3) / 2, 0, 0])


@pytest.mark.parametrize(
    ("formula", "zero", "linear"),
    [
        ("0", True, True),
        ("x*t - 2*u_t + u_x", False, True),
        ("abs(u)", False, False),
        ("u > 1", False, False),
    ],
)
def test_linear_equations_are_recognised(formula, zero, linear):
    forcing = NodalForcing(fem_isp.WaveEquation(nonlinearity=formula), np.zeros((1, 1)))
    assert (forcing.is_zero, forcing.is_linear) == (zero, linear)


@pytest.mark.parametrize(
    ("nonlinearity", "message"),
    [
        (lambda x, t, u, u_t, grad_u: np.log(u), "ufl.ln, not np.log"),
        (lambda x, t, u, u_t, grad_u: math.exp(u), "ufl.exp"),
        (lambda x, t, u, u_t, grad_u: max(u, 0), "ufl.conditional"),
        (lambda u: u, "TypeError"),
        (lambda *a: a[4], "scalar"),
    ],
)
def test_a_faulty_function_is_explained(nonlinearity, message):
    with pytest.raises(fem_isp.InputError, match=message):
        NodalForcing(fem_isp.WaveEquation(nonlinearity=nonlinearity), np.zeros((1, 2)))


@pytest.mark.parallel(2)
def test_parts_of_a_mixed_function_and_single_precision_work_in_f():
    double, single = (mesh.create_interval(MPI.COMM_WORLD, 4, [-1, 1], dtype=t) for t in (float, np.float32))
    elements = [basix.ufl.element("Lagrange", "interval", 1, shape=shape) for shape in ((2,), ())]
    mixed = fem.Function(fem.functionspace(double, basix.ufl.mixed_element(elements)))
    mixed.sub(0).interpolate(lambda x: np.stack([x[0] + 9, 2 * x[0]]))
    mixed.sub(1).interpolate(lambda x: 2 * x[0])
    rounded = fem.Function(fem.functionspace(single, ("Lagrange", 1)), dtype=np.float32)
    rounded.interpolate(lambda x: 2 * x[0])
    layout = {"sensors": [[-1], [1]], "t": np.linspace(0, 2, 40), "resolution": 0.05}
    recording = fem_isp.simulate("exp(-9*x**2)", **layout)

    def answer(factor):
        wave = fem_isp.WaveEquation(nonlinearity=lambda x, t, u, u_t, grad_u: factor(x) * u)
        return fem_isp.reconstruct(recording, wave, contraction=fem_isp.Contraction(cells=6)).image.values

    expected = answer(lambda x: 2 * x[0])
    vector, scalar = ufl.split(mixed)
    parts = vector[1], scalar, mixed.sub(1), mixed.split()[0][1], mixed.sub(0).sub(1), rounded
    assert answer(lambda x: sum(parts) / len(parts)) == pytest.approx(expected, abs=1e-6)
    at_points = fem.Function(fem.functionspace(double, basix.ufl.quadrature_element("interval", degree=2)))
    with pytest.raises(fem_isp.InputError, match="quadrature points only"):
        answer(lambda x: at_points)
