"""The contraction where the sensors leave a gap, and where they stand on walls."""

import dataclasses
import functools
import itertools
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import distance, error, gaussian, gaussian_recording
from mpi4py import MPI

import fem_isp
from fem_isp import Contraction, Refinement, WaveEquation, reconstruct
from fem_isp.contraction.functional import outgoing
from fem_isp.contraction.stage import ContractionStage
from fem_isp.runtime.compiling import compile_form

T, CENTRE, WIDTH = np.linspace(0, 2.2, 67), (0.1, -0.1), 0.25
ONE_STEP = Refinement(iterations=1, resolution=0.15)


def ring(degrees):
    return fem_isp.ring_sensors(round(degrees / 6), degrees=degrees)


def open_box(dimension=2, count=16):
    sensors, normals = fem_isp.box_sensors([-1] * dimension, [1] * dimension, count)
    return sensors[normals[:, -1] < 0.5], normals[normals[:, -1] < 0.5]


@functools.cache
def arc(degrees=270, centre=CENTRE, pressure_only=True):
    return gaussian_recording(*ring(degrees), T, centre, WIDTH, noise=0.01, pressure_only=pressure_only)


def contracted(recording, wave=None, comm=MPI.COMM_WORLD, **settings):
    settings = Contraction(**{"cells": 6} | settings)
    return reconstruct(
        recording, wave, contraction=settings, refinement=ONE_STEP, comm=comm, find_causes=False
    )


def at_one(forms):
    """a(1, 1)."""
    one = fem.Function(forms.iterate.function_space)
    one.interpolate(lambda x: np.ones(x.shape[1]))
    return one.x.array @ (fem.assemble_matrix(compile_form(forms.a)).to_scipy() @ one.x.array)


def with_dead_run():
    whole = arc(360)
    return dataclasses.replace(whole, pressure=np.where(whole.sensors[:, 1:] < -0.6, np.nan, whole.pressure))


@pytest.mark.parametrize(
    ("make", "shape", "most"),
    [
        (arc, "circle", 0.1),
        (lambda: arc(180, (0, 0.2), False), "circle", 0.1),
        (with_dead_run, "circle", 0.1),
        (lambda: gaussian_recording(*open_box(), T, CENTRE, WIDTH, pressure_only=True), "box", 0.1),
    ],
)
def test_exact_waves_are_recovered_through_a_gap(make, shape, most):
    recording = make()
    result = contracted(recording)
    centre = (0, 0.2) if recording.normal_derivative is not None else CENTRE
    assert error(result.stages["contraction"], gaussian(centre, WIDTH)) < most
    assert f"inside the {shape}" in result.report["plan"]["support"]["reason"]
    assert result.report["hypotheses"]["data_on_whole_boundary"] is False
    assert np.nanmax(result.visibility.values) == 1 and np.nanmin(result.visibility.values) < 0.9


def test_a_box_that_lacks_a_face():
    centre = (0.1, 0, -0.1)
    recording = gaussian_recording(*open_box(3, 8), np.linspace(0, 1.8, 25), centre, 0.35)
    settings = Contraction(cells=3, iterations=1)
    result = reconstruct(recording, contraction=settings, refinement=False, find_causes=False)
    assert error(result.image, gaussian(centre, 0.35)) < 0.2


@pytest.mark.parallel([1, 2])
def test_solvers_assemblies_and_ranks_agree():
    expected = contracted(arc(), comm=MPI.COMM_SELF, cells=4, linear_solver="direct").stages["contraction"]
    for settings, most in (({"linear_solver": "modal"}, 5e-3), ({"assembly": "space-time"}, 1e-6)):
        found = contracted(arc(), cells=4, **settings).stages["contraction"]
        assert distance(found.values, expected.values) < most


def test_a_strong_source_in_a_varying_medium_is_found_unasked():
    wave, source = WaveEquation("-30*sin(u)", coefficient="1 + 0.05*x"), "6*exp(-((x - 0.1)**2 + y**2)/0.16)"
    recording = fem_isp.simulate(source, wave, sensors=ring(270)[0], t=T, pressure_only=True, resolution=0.06)
    result = reconstruct(
        recording,
        wave,
        contraction=Contraction(cells=8),
        refinement=Refinement(iterations=8, resolution=0.12),
    )
    assert result.report["refinement"]["start"] == "contraction" and result.iterations < 30
    assert error(result.image, source) < 0.03 and error(result.stages["contraction"], source) < 0.3


def test_half_steps_settle_on_a_narrow_arc_where_whole_steps_wander(monkeypatch):
    wave, source = WaveEquation("-30*sin(u)"), "6*exp(-((x - 0.1)**2 + y**2)/0.16)"
    recording = fem_isp.simulate(source, wave, sensors=ring(120)[0], t=T, pressure_only=True, resolution=0.1)

    def last_changes():
        changes = []
        settings = {"lambda_": 3.4, "iterations": 20, "monitor": lambda n, change, p: changes.append(change)}
        contracted(recording, wave, linear_solver="direct", **settings)
        return changes[-3:]

    assert max(last_changes()) < 0.02
    monkeypatch.setattr("fem_isp.contraction.planning.tuning.RELAXATION", 1.0)
    assert min(last_changes()) > 0.3


def test_the_support_term_holds_p_to_zero_wherever_the_region_ends():
    def cost_of_one(region):
        """At λ = 0, J's quadratic part at v = 1 is almost all the support term: 10⁴ times its area."""
        solver = fem_isp.Solver(
            contraction=Contraction(cells=4, lambda_=0), refinement=Refinement(region=region)
        )
        return at_one(solver.linear_problem(arc()))

    # The unit disk gives way to a square of area 1.
    assert cost_of_one((-0.5, 0.5, -0.5, 0.5)) - cost_of_one(None) == pytest.approx(
        1e4 * (np.pi - 1), rel=0.1
    )


@pytest.mark.parametrize("c", [1.0, 4.0])
def test_the_outgoing_term_is_zero_for_a_wave_that_leaves_and_not_for_one_that_comes_in(c):
    space = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    x, point = ufl.SpatialCoordinate(space), (1.2, -0.4, 0.3)
    on, r = SimpleNamespace(x=x, weight=1, dx=ufl.Measure("dx", space)), ufl.sqrt(ufl.dot(x, x))

    def integrand(velocity):
        """For the spherical wave sin(r − velocity t) / r, at t = 0."""
        u = SimpleNamespace(value=ufl.sin(r) / r, t=-velocity * ufl.cos(r) / r, grad=ufl.grad(ufl.sin(r) / r))
        return outgoing(u, u, on, c=c, beyond=1).integrals()[0].integrand()(point)

    assert integrand(c**-0.5) == pytest.approx(0, abs=1e-12)
    assert integrand(-(c**-0.5)) == pytest.approx((2 * np.cos(1.3) / 1.3) ** 2)


def test_a_contraction_that_fails_leaves_the_refinement_to_start_from_zero(monkeypatch):
    def diverge(*arguments):
        raise fem_isp.DivergenceError("it blew up")

    monkeypatch.setattr(ContractionStage, "run", diverge)
    result = reconstruct(arc(), contraction=Contraction(cells=4))
    assert result.report["refinement"]["start"] == "zero" and not result.warnings
    cut_short = reconstruct(arc(), contraction=Contraction(cells=4), refinement=ONE_STEP)
    assert "no-start" in [finding["code"] for finding in cut_short.report["findings"]]
    assert error(result.image, gaussian(CENTRE, WIDTH)) < 0.03


def test_hooks_forms_and_error_bars_work_there():
    def held(u, v, on):
        return 1e6 * u.value * v.value * on.dx0

    free = reconstruct(arc(), contraction=Contraction(cells=4), refinement=ONE_STEP, uncertainty=4)
    assert 0 < np.nanmax(free.std.values) < 0.05
    pinned = reconstruct(arc(), contraction=Contraction(cells=4, terms=[held]), find_causes=False)
    assert np.nanmax(np.abs(pinned.image.values)) < 0.1
    forms = fem_isp.Solver(contraction=Contraction(cells=4)).linear_problem(arc())
    # v = 1 makes all but the regulariser and the two new terms vanish, and only one of those is at t = 0.
    assert at_one(forms) > 1e4 * np.exp(2 * 3.4) * np.pi * (1.4**2 - 1)
    with pytest.raises(fem_isp.InputError, match="partial data"):
        fem_isp.Solver(contraction=Contraction(theorem=True)).linear_problem(arc())


def test_a_solver_follows_a_field_of_view_that_changes():
    views = [
        dataclasses.replace(arc(), field_of_view=np.array([x, [-1, 1]])) for x in ([-0.6, 1.5], [-1.5, 0.6])
    ]
    with fem_isp.Solver(contraction=Contraction(cells=4), refinement=ONE_STEP) as solver:
        *_, last = (solver.solve(view).stages["contraction"] for view in views)
    assert distance(last.values, contracted(views[1], cells=4).stages["contraction"].values) < 1e-6


def test_g_on_a_part_of_a_soft_wall_needs_the_rest_listed():
    sensors, normals = fem_isp.box_sensors([-1, -1], [1, 1], 20)
    angles, t, heard = np.pi * (sensors + 1), np.linspace(0, 2.5, 61), normals[:, 1] < 0.5
    g = np.outer(
        (np.pi * normals * np.cos(angles) * np.sin(angles)[:, ::-1]).sum(1), np.cos(np.pi * 2**0.5 * t)
    )
    whole = fem_isp.Recording(
        sensors=sensors,
        normals=normals,
        t=t,
        pressure=0 * g,
        normal_derivative=np.where(heard[:, None], g, np.nan),
    )
    result = reconstruct(whole, contraction=Contraction(cells=8))
    assert error(result.image, "sin(pi*(x + 1))*sin(pi*(y + 1))") < 0.02 and "walls" in result.report["plan"]
    part = {
        name: getattr(whole, name)[heard] for name in ("sensors", "normals", "pressure", "normal_derivative")
    }
    with pytest.raises(fem_isp.InputError, match="list the rest"):
        reconstruct(dataclasses.replace(whole, **part))


@pytest.mark.parametrize("seed", range(3))
def test_a_source_beyond_the_assumed_region_is_named_and_one_within_is_not(seed):
    random, region = (
        np.random.default_rng(seed),
        Refinement(region=(-0.7, 0.7, -0.7, 0.7), iterations=12, resolution=0.1),
    )
    turn = random.uniform(0, 2 * np.pi)
    for offset, is_beyond in ((random.uniform(0, 0.25), False), (random.uniform(0.65, 0.8), True)):
        way = np.array([np.cos(turn), np.sin(turn)])
        centre = offset * way / np.abs(way).max() * (0.9 if is_beyond else 1)
        recording = gaussian_recording(*ring(240), T, centre, 0.15, noise=0.05, seed=seed)
        codes = [finding["code"] for finding in reconstruct(recording, refinement=region).report["findings"]]
        assert ("source-outside-region" in codes) == is_beyond


@pytest.mark.parametrize(
    ("dimension", "wall", "noise"),
    [*itertools.product([1], ["soft", "hard"], [0, 0.02]), (2, "soft", 0), (2, "hard", 0.02)],
)
def test_standing_waves_between_walls_get_no_warning(dimension, wall, noise):
    sensors, normals = fem_isp.box_sensors([-1] * dimension, [1] * dimension, 24)
    t, k, random = np.linspace(0, 2.5, 101), np.pi, np.random.default_rng(0)
    shape, slope = (np.sin, np.cos) if wall == "soft" else (np.cos, lambda a: -np.sin(a))
    values, swing = shape(k * (sensors + 1)), np.cos(k * np.sqrt(dimension) * t)
    others = values[:, ::-1] if dimension == 2 else 1
    f, g = values.prod(axis=1), (k * normals * slope(k * (sensors + 1)) * others).sum(axis=1)
    f, g = (np.outer(part.round(12), swing) * random.normal(1, noise, (len(f), t.size)) for part in (f, g))
    recording = fem_isp.Recording(sensors=sensors, normals=normals, t=t, pressure=f, normal_derivative=g)
    refinement = Refinement(iterations=3) if dimension == 1 and noise else None
    result = reconstruct(recording, contraction=Contraction(cells=8), refinement=refinement)
    source = "*".join(f"{shape.__name__}(pi*({x} + 1))" for x in "xy"[:dimension])
    assert error(result.image, source) < 0.02
    assert [
        f
        for f in result.report["findings"]
        if not (refinement and f["code"] in ("not-converged", "refinement-no-better"))
    ] == []
