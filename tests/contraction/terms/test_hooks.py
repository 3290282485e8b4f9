"""A weight, a regulariser and terms of the user's own."""

import logging
import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from exact import Manufactured, distance, error, gaussian, gaussian_recording
from mpi4py import MPI

import fem_isp
from fem_isp import Contraction, reconstruct
from fem_isp.contraction.terms.problem import Problem
from fem_isp.contraction.terms.scaling import Scaling
from fem_isp.contraction.terms.weights import Weights

PROBLEM = Manufactured(1)
INTERVAL, T = fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 2, 81)
RECORDING = PROBLEM.recording(*INTERVAL, T)
HOME = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
PULSE = gaussian_recording(*INTERVAL, T, (0.1,), 0.3)


def run(**settings):
    return reconstruct(RECORDING, PROBLEM.wave, contraction=Contraction(cells=12, **settings))


def field(values, *box):
    """On a mesh of the user's, in space or in space and time."""
    create = mesh.create_interval if len(box) == 1 else mesh.create_rectangle
    where = (30, box[0]) if len(box) == 1 else (np.transpose(box), [20, 12])
    function = fem.Function(fem.functionspace(create(MPI.COMM_WORLD, *where), ("P", 3)))
    function.interpolate(values)
    return function


def pull(target, band, measure=lambda on: on.dx):
    """Towards a Function where |ax + bt − c| < d, in the user's units. All such terms share their forms."""

    def pulled(u, v, on):
        distance = abs(band[0] * on.user_x[0] + band[1] * on.user_t - band[2])
        return ufl.conditional(distance < band[3], 1e4, 0) * (u.value - target) * v.value * measure(on)

    band = band if isinstance(band, fem.Constant) else fem.Constant(HOME, np.array(band, float))
    return pulled


def test_the_defaults_written_by_hand_give_the_default_answer():
    def regulariser(u, v, on):
        return on.weight0**2 * sum(ufl.inner(a, b) for a, b in zip(u, v, strict=True)) * on.dx

    def weight(x, t, lambda_):
        return ufl.exp(lambda_ * (x[0] ** 2 - 0.4 * t**2))

    ours, theirs = run(eta=0.4, epsilon=1e-2), run(weight=weight, regulariser=regulariser, epsilon=1e-2)
    assert distance(theirs.image.values, ours.image.values) < 1e-7
    assert distance(run(epsilon=1e-2).image.values, ours.image.values) > 1e-4
    assert (theirs.report["settings"]["assembly"], theirs.report["settings"]["weight"]) == (
        "separated",
        "weight",
    )


@pytest.mark.parallel([1, 2])
def test_a_weight_that_does_not_separate_goes_to_the_space_time_mesh(caplog):
    with caplog.at_level(logging.INFO, "fem_isp"):
        result = run(weight=lambda x, t: ufl.exp(2 * x[0] ** 2 - t**2 * (1 + 0.01 * x[0])))
    assert "`weight` is not a function of x times a function of t" in caplog.text
    assert result.report["settings"]["assembly"] == "space-time"
    assert error(result.image, PROBLEM.source) < 0.002


@pytest.mark.parallel([1, 2])
def test_what_is_known_inside_fills_in_what_a_short_record_misses():
    """In the user's units, where the domain is (10, 16), and from Functions on the user's own meshes."""
    centre, width, t = 13.0, 0.9, np.linspace(0, 1.5, 40)
    recording = gaussian_recording(*fem_isp.box_sensors([10], [16], 1), t, (centre,), width)
    source = gaussian((centre,), width)

    def pulses(x):
        return sum(np.exp(-((x[0] - centre + s * x[1]) ** 2) / (2 * width**2)) / 2 for s in (1, -1))

    known_source = pull(field(pulses, (10, 16)), (1, 0, centre, 2), lambda on: on.dx0)
    interior_data = pull(field(pulses, (10, 16), (0, 1.5)), (1, 0, centre, 1.8))
    errors = []
    for terms in ([], [known_source], [interior_data]):
        result = reconstruct(recording, contraction=Contraction(cells=12, terms=terms), find_causes=False)
        assert result.report["settings"]["assembly"] == "separated"
        errors.append(error(result.image, source))
    assert errors[0] > 0.2 and max(errors[1:]) < 0.005


def test_a_changed_constant_in_a_term_takes_effect_even_if_it_only_shifts_it_in_time():
    when = fem.Constant(HOME, (0, 1, 0.25, 0.125))
    settings = Contraction(cells=16, terms=[pull(field(lambda x: 0.3 + 0 * x[0], (-1, 1)), when)])
    with fem_isp.Solver(contraction=settings, find_causes=False) as solver:
        before = solver.solve(PULSE).image.values
        when.value[2] = 0.5
        after = solver.solve(PULSE).image.values
    assert distance(after, before) > 0.05
    assert distance(after, reconstruct(PULSE, contraction=settings, find_causes=False).image.values) < 1e-9


@pytest.mark.parallel([1, 2])
def test_a_term_that_touches_no_gauss_point_is_named():
    p, strip = field(lambda x: np.exp(-((x[0] - 0.1) ** 2) / 0.18), (-1, 1)), (1, 0, 1 / 12, 0.02)
    terms = [
        pull(p, (1, 0, 7, 1), lambda on: on.dx0),
        pull(p, strip, lambda on: on.dx0),
        pull(p, strip, lambda on: on.dx0(degree=9)),
        lambda u, v, on: 0 * u.value * v.value * on.dx,
    ]
    result = reconstruct(PULSE, contraction=Contraction(cells=12, terms=terms))
    assert sorted(warning[:10] for warning in result.warnings) == [f"`terms`[{k}]" for k in (0, 1, 3)]
    assert error(result.image, gaussian((0.1,), 0.3)) < 0.005


def test_derivatives_in_the_users_units():
    """u = x² t³ in metres and seconds, written on the unit domain."""
    frames = []

    def spy(u, v, on):
        x, t = on.user_x[0], on.user_t
        dx, dt = on.length, on.duration
        parts = x**2 * t**3, 3 * x**2 * t**2 * dt, 6 * x**2 * t * dt**2, 2 * x * t**3 * dx
        frames.append(on.user(type(u)(*parts, 6 * x * t**2 * dx * dt, 2 * t**3 * dx**2)))
        return 0 * u.value * v.value * on.dx

    scaling = Scaling(np.array([0.01]), 0.02, 1e-5)
    weights = Weights(
        strength=1, eta=1, x0=(0,), epsilon=1, pressure=1, normal_derivative=1, initial_velocity=1
    )
    symbols = Problem(
        fem_isp.WaveEquation(),
        scaling,
        weights,
        Contraction(terms=[spy]),
        np.array([[-0.01, 0.03]]),
        MPI.COMM_SELF,
    ).symbols
    found = [symbols.tabulate(part, np.ones((1, 1)), np.array([2.0])).item() for part in frames[0]]
    x, t = 0.03, 2e-5
    expected = [x**2 * t**3, 3 * x**2 * t**2, 6 * x**2 * t, 2 * x * t**3, 6 * x * t**2, 2 * t**3]
    assert found == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parallel(2)
def test_an_unknown_initial_velocity_is_recovered():
    """A pulse that runs one way, at a speed of 3."""

    def pulse(s, order):
        return np.exp(-12 * s**2) * (-24 * s) ** order

    ends, t = INTERVAL[0], np.linspace(0, 0.8, 121)
    traces = {"pressure": pulse(ends - 3 * t, 0), "normal_derivative": ends * pulse(ends - 3 * t, 1)}
    recording = fem_isp.Recording(sensors=ends, normals=ends, t=t, sound_speed=3, **traces)
    free = Contraction(cells=16, initial_velocity_weight=0)
    result = reconstruct(recording, contraction=free)
    x = result.image.axes[0]
    assert distance(result.image.values, pulse(x, 0)) < 0.01 and result.warnings == []
    assert distance(result.initial_velocity.values, -3 * pulse(x, 1)) < 0.03
    assert result.report["settings"]["initial_velocity_weight"] == 0
    with pytest.raises(fem_isp.InputError, match="takes q as known"):
        reconstruct(recording, contraction=free, refinement=fem_isp.Refinement())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("assembly", ["separated", "space-time"])
def test_a_hook_can_fill_in_f_from_the_iterate(assembly):
    """The hook sets a Constant and a Function, whose product is F = −2u."""
    gain, copy = fem.Constant(HOME, 0.0), field(lambda x: 0 * x[0], (-1, 1), (0, 2))

    def on_iterate(u):
        gain.value, axes = -2.0, (np.linspace(-1, 1, 61), np.linspace(0, 2, 37))
        image = fem_isp.sample(u, axes)
        copy.interpolate(lambda x: image.at(x[:2].T))

    wave = fem_isp.WaveEquation(lambda x, t, u, u_t, grad_u: gain * copy, on_iterate=on_iterate)
    # u = cos(x) cos(√3 t).
    ends, ringing = INTERVAL[0], np.cos(3**0.5 * T) * np.ones((2, 1))
    traces = {"pressure": np.cos(1) * ringing, "normal_derivative": -np.sin(1) * ringing}
    recording = fem_isp.Recording(sensors=ends, normals=ends, t=T, **traces)
    result = reconstruct(recording, wave, contraction=Contraction(cells=6, assembly=assembly))
    assert error(result.image, "cos(x)") < 0.002 and result.iterations > 2 and result.warnings == []


def test_what_marches_refuses_an_f_that_is_not_local():
    driven = field(lambda x: x[1], (-1, 1), (0, 2))
    for wave, cause in [
        (fem_isp.WaveEquation(lambda x, t, u, u_t, grad_u: driven), "Function of space and time"),
        (fem_isp.WaveEquation("u", on_iterate=id), "`on_iterate`"),
    ]:
        with pytest.raises(fem_isp.InputError, match=cause):
            fem_isp.simulate("exp(-9*x**2)", wave, sensors=INTERVAL[0], t=T)
        with pytest.raises(fem_isp.InputError, match=cause):
            reconstruct(PULSE, wave, refinement=fem_isp.Refinement())
        with pytest.raises(fem_isp.InputError, match=cause):
            reconstruct(replace(PULSE, normal_derivative=None), wave)
    with pytest.raises(fem_isp.InputError, match="`on_iterate` failed with ZeroDivisionError"):
        reconstruct(PULSE, fem_isp.WaveEquation(on_iterate=lambda u: 1 / 0))


@pytest.mark.parallel(2)
def test_hooks_that_differ_between_ranks_are_refused():
    rank = MPI.COMM_WORLD.rank
    with pytest.raises(fem_isp.InputError, match=r"`terms`\[0\].*differs between ranks"):
        run(terms=[lambda u, v, on: (u.value - 0.1 * rank) * v.value * on.dx])
    with pytest.raises(fem_isp.InputError, match="`weight` failed with ZeroDivisionError"):
        run(weight=lambda x, t: 1 / rank)


@pytest.mark.parallel(3)
def test_a_rank_without_sensors_takes_part_in_the_space_time_assembly():
    with fem_isp.Solver(PROBLEM.wave, contraction=Contraction(cells=24, assembly="space-time")) as solver:
        assert error(solver.solve(RECORDING).image, PROBLEM.source) < 0.002
        assert solver.forms.data_matrix.norm() > 0


@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_bad_hook_is_named_on_all_ranks():
    def term(integrand):
        return {"terms": [lambda u, v, on: integrand(u, v, on) * on.dx]}

    timed = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), ("P", 1)))
    for hook, message in [
        ({"weight": lambda x, t: x}, "`weight`.*scalar"),
        ({"weight": lambda x, t: x[0] + 0.9}, "`weight`.*positive, but is -"),
        ({"weight": lambda x, t: ufl.sqrt(x[0])}, "`weight`.*positive, but is nan"),
        ({"weight": lambda x, t: np.exp(x[5])}, "`weight` failed with"),
        ({"weight": lambda x: 1.0}, "`weight` failed with TypeError"),
        ({"weight": lambda x, t: 1.0, "lambda_": 3}, "`lambda_` would not reach"),
        ({"weight": lambda x, t: 2 + timed}, "`weight`.*through t alone"),
        ({"petsc_options": "-ksp_view"}, "must be a dictionary"),
        (term(lambda u, v, on: ufl.max_value(u.value - 5, 0) * v.value), "not bilinear"),
        ({"weight": 2.0}, "`weight` takes functions"),
        ({"lambda_": 1e4}, "overflows"),
        ({"regulariser": lambda u, v, on: u.value * v.value}, "`regulariser`.*must return a form"),
        ({"regulariser": lambda u, v, on: u.grad * v.value * on.dx}, "`regulariser` failed.*scalar"),
        ({"terms": [lambda u, v, on: u.value * v.value * ufl.ds]}, r"`terms`\[0\].*measures"),
        (term(lambda u, v, on: u.value**2 * v.value), r"`terms`\[0\].*not bilinear"),
        (term(lambda u, v, on: u.value * abs(v.value)), "not bilinear"),
        (term(lambda u, v, on: u.value**2), "not bilinear"),
        (term(lambda u, v, on: u.value * v.t), "not symmetric"),
        (term(lambda u, v, on: (on.x[0] + 0.8) * u.t * v.t), "negative"),
        (term(lambda u, v, on: (u.t - ufl.ln(on.x[0])) * v.t), "not finite"),
        (term(lambda u, v, on: u * v), r"u\.value for u"),
        (term(lambda u, v, on: 2 * u * v.value), r"u\.value for u"),
        (term(lambda u, v, on: (u - 1) * v.value), r"u\.value for u"),
        (term(lambda u, v, on: ufl.dot(ufl.grad(u), v.grad)), r"u\.grad for ufl\.grad"),
        (term(lambda u, v, on: np.exp(on.t) * u.value * v.value), r"ufl\.exp, not np\.exp"),
        (term(lambda u, v, on: math.exp(on.t + u.value) * v.value), r"ufl\.exp"),
        ({"weight": lambda x, t: np.cosh(x[0])}, r"`weight`.*ufl\.cosh"),
        (term(lambda u, v, on: u.value.dx(0) * v.value.dx(0)), r"`terms`\[0\].*u\.grad"),
    ]:
        with pytest.raises(fem_isp.InputError, match=message):
            run(**hook)


def test_in_three_dimensions_a_term_must_separate():
    recording = gaussian_recording(*fem_isp.sphere_sensors(40), T[::4], (0, 0, 0), 0.4)
    settings = Contraction(cells=2, terms=[lambda u, v, on: ufl.exp(on.x[0] * on.t) * u.t * v.t * on.dx])
    with pytest.raises(fem_isp.InputError, match=r"`terms`\[0\].*in 3D"):
        reconstruct(recording, contraction=settings)
