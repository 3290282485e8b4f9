"""A weight, a regulariser and terms of the user's own."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from exact import Manufactured, distance, error, gaussian, gaussian_recording
from mpi4py import MPI

import fem_isp
from fem_isp import Contraction, reconstruct

PROBLEM = Manufactured(1)
INTERVAL, T = fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 2, 81)
RECORDING = PROBLEM.recording(*INTERVAL, T)


def run(**settings):
    return reconstruct(RECORDING, PROBLEM.wave, contraction=Contraction(cells=12, **settings))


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
    p = fem.Function(fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 30, [10, 16]), ("P", 3)))
    p.interpolate(lambda x: np.exp(-((x[0] - centre) ** 2) / (2 * width**2)))
    wave = fem.Function(
        fem.functionspace(mesh.create_rectangle(MPI.COMM_WORLD, [[10, 0], [16, 1.5]], [20, 5]), ("P", 3))
    )
    wave.interpolate(
        lambda x: sum(np.exp(-((x[0] - centre + s * x[1]) ** 2) / (2 * width**2)) / 2 for s in (1, -1))
    )

    def known_source(u, v, on):
        return ufl.conditional(abs(on.user_x[0] - centre) < 2, 1e4, 0) * (u.value - p) * v.value * on.dx0

    def interior_data(u, v, on):
        return ufl.conditional(abs(on.x[0]) < 0.6, 1e4, 0) * (u.value - wave) * v.value * on.dx

    errors = []
    for terms in ([], [known_source], [interior_data]):
        result = reconstruct(recording, contraction=Contraction(cells=12, terms=terms))
        assert result.report["settings"]["assembly"] == "separated"
        errors.append(error(result.image, source))
    assert errors[0] > 0.2 and max(errors[1:]) < 0.005


def test_a_changed_constant_in_a_term_takes_effect_even_if_it_only_shifts_it_in_time():
    when = fem.Constant(mesh.create_unit_interval(MPI.COMM_WORLD, 2), 0.25)

    def pull(u, v, on):
        return ufl.conditional(abs(on.t - when) < 0.125, 1e2, 0) * (u.value - 0.3) * v.value * on.dx

    recording, settings = gaussian_recording(*INTERVAL, T, (0.1,), 0.3), Contraction(cells=16, terms=[pull])
    with fem_isp.Solver(contraction=settings) as solver:
        before = solver.solve(recording).image.values
        when.value = 0.5
        after = solver.solve(recording).image.values
    assert distance(after, before) > 0.05
    assert distance(after, reconstruct(recording, contraction=settings).image.values) < 1e-9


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


@pytest.mark.parallel([1, 2])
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
        (term(lambda u, v, on: u.value.dx(0) * v.value.dx(0)), r"`terms`\[0\].*u\.grad"),
    ]:
        with pytest.raises(fem_isp.InputError, match=message):
            run(**hook)


def test_in_three_dimensions_a_term_must_separate():
    recording = gaussian_recording(*fem_isp.sphere_sensors(40), T[::4], (0, 0, 0), 0.4)
    settings = Contraction(cells=2, terms=[lambda u, v, on: ufl.exp(on.x[0] * on.t) * u.t * v.t * on.dx])
    with pytest.raises(fem_isp.InputError, match=r"`terms`\[0\].*in 3D"):
        reconstruct(recording, contraction=settings)
