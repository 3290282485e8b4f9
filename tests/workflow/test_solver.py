import dataclasses

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from exact import Manufactured, distance, error, gaussian, gaussian_recording, ring_recording
from mpi4py import MPI

import fem_isp
from fem_isp import Contraction, InputError, WaveEquation, reconstruct
from fem_isp.runtime.parallel import on_root

SMALL, TINY = Contraction(cells=8), Contraction(cells=4)
SPARSE = {"count": 32, "samples": 41}


def integral(integrand):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(degree=8))))


def on_one_rank_and_on_all(*problem, **options):
    options["find_causes"] = False
    serial = on_root(MPI.COMM_WORLD, lambda: reconstruct(*problem, comm=MPI.COMM_SELF, **options))
    return serial, reconstruct(*problem, **options)


@pytest.fixture(scope="module")
def solver():
    """The cases that share it share its mesh too, and must not affect each other."""
    with fem_isp.Solver(contraction=SMALL, find_causes=False) as shared:
        yield shared


@pytest.mark.parallel(3)
def test_ranks_agree_with_one():
    wave = WaveEquation(nonlinearity="0.2*grad_norm - sin(u)", coefficient="1 + 0.1*x")
    settings = Contraction(cells=4, tolerance=0.02)
    for options in ({}, {"pressure_only": True}):
        recording = ring_recording(noise=0.1, count=24, samples=41, **options)[0]
        serial, parallel = on_one_rank_and_on_all(recording, wave, contraction=settings)
        assert parallel.iterations == serial.iterations > 1
        assert distance(parallel.image.values, serial.image.values) < 1e-6


@pytest.mark.parametrize("pressure_only", [False, True])
def test_units_origin_and_sensor_order_change_nothing(pressure_only):
    plain = ring_recording(noise=0.1, count=32, samples=51, pressure_only=pressure_only)[0]
    length, speed, origin = 0.013, 1480.0, np.array([0.4, -0.02])
    order = np.random.default_rng(0).permutation(32)
    time = length / speed
    in_si = fem_isp.Recording(
        sensors=origin + length * plain.sensors[order],
        t=time * plain.t,
        pressure=1e4 * plain.pressure[order],
        normals=None if pressure_only else plain.normals[order],
        normal_derivative=None if pressure_only else 1e4 / length * plain.normal_derivative[order],
        sound_speed=speed,
    )
    wave = WaveEquation(
        nonlinearity="-sin(u) - 0.3*u_t + x*t*u_y", initial_velocity="0.1*exp(-9*(x**2 + y**2))"
    )
    x, y = f"((x - 0.4)/{length})", f"((y + 0.02)/{length})"
    wave_in_si = WaveEquation(
        nonlinearity=f"(-1e4*sin(u/1e4) - 0.3*{time}*u_t + {x}*t/{time}*{length}*u_y)/{length}**2",
        initial_velocity=f"1e3/{time}*exp(-9*({x}**2 + {y}**2))",
    )
    expected, found = (
        reconstruct(*problem, contraction=TINY, find_causes=False)
        for problem in ((plain, wave), (in_si, wave_in_si))
    )
    assert distance(found.image.values, 1e4 * expected.image.values) < 1e-5
    assert found.image.axes[1] == pytest.approx(origin[1] + length * expected.image.axes[1])


@pytest.mark.parametrize("pressure_only", [False, True])
def test_uneven_sensors_dead_channels_and_gaps_are_tolerated_and_reported(pressure_only, solver):
    angle = np.random.default_rng(1).uniform(0, 2 * np.pi, 150)
    sensors, centre = np.stack([np.cos(angle), np.sin(angle)], axis=1), (0.1, 0.0)
    clean = gaussian_recording(
        sensors, sensors, np.linspace(-0.1, 2, 85), centre, 0.22, noise=0.02, pressure_only=pressure_only
    )
    pressure = clean.pressure.copy()
    pressure[7], pressure[9], pressure[20:25, 30:40] = np.nan, 0.0, np.nan
    result = solver.solve(dataclasses.replace(clean, pressure=pressure, normals=None))
    assert (result.report["dead_channels"], result.report["missing_samples"]) == ([7, 9], 50)
    assert error(result.image, gaussian(centre, 0.22)) < 0.025


@pytest.mark.parallel(2)
def test_a_dolfinx_user_passes_and_gets_functions():
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [6, 6])
    c = fem.Function(fem.functionspace(square, ("Lagrange", 2)))
    c.interpolate(lambda x: 1 + 0.2 * x[0] ** 2)
    problem, one, own_x = Manufactured(2), fem.Constant(square, 1.0), ufl.SpatialCoordinate(square)

    def nonlinearity(*arguments):
        return one * problem.wave.nonlinearity(*arguments) + c - 1 - 0.2 * own_x[0] ** 2

    wave = dataclasses.replace(problem.wave, coefficient=c, nonlinearity=nonlinearity)
    recording = problem.recording(*fem_isp.box_sensors([-1, -0.8], [0.5, 1], 20), np.linspace(0, 1.8, 60))
    result = reconstruct(recording, wave, contraction=Contraction(cells=6))

    x = ufl.SpatialCoordinate(result.source.function_space.mesh)
    assert integral((result.source - problem.source(x)) ** 2) < 1e-4 * integral(problem.source(x) ** 2)
    x = ufl.SpatialCoordinate(result.solution.function_space.mesh)
    u = problem.source(x) * (ufl.cos(2 * x[2]) + 0.3 * ufl.sin(x[2]))
    assert integral((result.solution - u) ** 2) < 1e-3 * integral(u**2)


@pytest.mark.parallel(2)
def test_the_exposed_forms_and_ksp_are_those_that_gave_the_answer():
    problem, t = Manufactured(1), np.linspace(0, 2, 60)
    settings = Contraction(cells=8, epsilon=1e-3, tolerance=1e-7, petsc_options={"ksp_rtol": 1e-11})
    solver = fem_isp.Solver(problem.wave, contraction=settings)
    solver.solve(recording := problem.recording(*fem_isp.box_sensors([-1], [1], 1), t))

    # The data terms do not see a test function that vanishes near the sensors, so there a(u, v) = L(v).
    forms = solver.forms
    v = fem.Function(forms.iterate.function_space)
    v.interpolate(lambda x: np.maximum(0.25 - x[0] ** 2, 0) ** 2 * np.cos(x[1]))
    v.x.scatter_forward()
    left, right = (
        MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(ufl.action(form, v))))
        for form in (ufl.action(forms.a, forms.iterate), forms.L)
    )
    assert abs(right) > 1e-3
    assert left == pytest.approx(right, rel=1e-4)

    matrix = solver.ksp.getOperators()[0]
    (expected, load), found = matrix.createVecs(), matrix.createVecRight()
    expected.setRandom()
    matrix.mult(expected, load)
    solver.ksp.solve(load, found)
    assert solver.ksp.getTolerances()[0] == 1e-11
    assert (found - expected).norm() < 1e-4 * expected.norm()

    def defining_numbers(forms):
        assert not forms.iterate.x.array.any()
        matrix, load = fem.assemble_matrix(fem.form(forms.a)), fem.assemble_vector(fem.form(forms.L))
        return [matrix.squared_norm(), load.array.sum(), forms.data_matrix.norm(), forms.data_vector.norm()]

    forms.iterate.x.array[:] = 0
    solved = defining_numbers(forms)
    assert solver.forms.iterate.x.array.any()
    for each in (solver, fem_isp.Solver(problem.wave, contraction=settings)):
        assert defining_numbers(each.linear_problem(recording)) == pytest.approx(solved, rel=1e-6)


@pytest.mark.parallel(2)
def test_three_dimensions_on_several_ranks():
    centre, t = (0.1, -0.1, 0.05), np.linspace(0, 1.8, 31)
    recording = gaussian_recording(*fem_isp.sphere_sensors(300), t, centre, 0.4, noise=0.02)
    serial, parallel = on_one_rank_and_on_all(recording, contraction=Contraction(cells=3))
    assert distance(parallel.image.values, serial.image.values) < 1e-5
    assert error(parallel.image, gaussian(centre, 0.4)) < 0.06


@pytest.mark.parallel(2)
def test_a_non_convex_domain_from_simulation_to_result(shared_path):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [16, 16])
    domain.geometry.x[:, 1] -= 0.25 * (1 + domain.geometry.x[:, 1]) * (1 - domain.geometry.x[:, 0] ** 2)
    source = gaussian((0.1, -0.3), 0.18)
    recording = fem_isp.simulate(source, domain=domain, sensors=120, t=np.linspace(0, 2, 80), resolution=0.04)
    result = reconstruct(recording, contraction=Contraction(cells=12), domain=domain)
    assert error(result.image, source) < 0.02
    assert np.isnan(result.image.at(np.array([[0.0, 0.8]]))).all()
    assert result.source.function_space.mesh is domain
    result.save(shared_path, plot=False)
    assert (shared_path / "source.xdmf").stat().st_size > 0


def test_recordings_with_one_geometry_share_a_factorisation():
    solver = fem_isp.Solver(contraction=TINY, find_causes=False)
    first, second = (ring_recording(noise=0.1, seed=seed)[0] for seed in (0, 1))
    solver.solve(first)
    ksp, result = solver.ksp, solver.solve(second)
    assert solver.ksp is ksp
    assert result.report["contraction"]["factorisation_reused"]
    alone = reconstruct(second, contraction=TINY, find_causes=False)
    assert distance(result.image.values, alone.image.values) < 1e-6
    faster = dataclasses.replace(second, sound_speed=1.1)
    assert not solver.solve(faster).report["contraction"]["factorisation_reused"]
    faster.sensors[:] += 1
    assert solver.solve(faster).image.axes[0] == pytest.approx(result.image.axes[0] + 1)


def test_changing_the_numbers_compiles_nothing(monkeypatch):
    import ffcx.codegeneration.jit

    wave, recording = WaveEquation(nonlinearity="-sin(u)"), ring_recording(**SPARSE)[0]
    reconstruct(recording, wave, contraction=TINY, find_causes=False)
    monkeypatch.setattr(ffcx.codegeneration.jit, "_compile_objects", lambda *a, **k: pytest.fail("compiled"))
    unusual = np.random.default_rng().uniform(1, 1.1)
    settings = Contraction(
        cells=5, lambda_=unusual, eta=unusual / 3, epsilon=unusual * 1e-4, x0=(0.1, unusual / 9)
    )
    assert reconstruct(recording, wave, contraction=settings, find_causes=False).converged


@pytest.mark.parametrize("kind", ["additive", "multiplicative"])
def test_the_default_weights_are_near_the_best_at_high_noise(kind):
    clean, source = ring_recording(count=128, samples=121)
    traces = np.array([clean.pressure, clean.normal_derivative])
    size = traces if kind == "multiplicative" else np.abs(traces).max(axis=(1, 2), keepdims=True)
    f, g = traces + 0.3 * size * np.random.default_rng(0).uniform(-1, 1, traces.shape)
    recording = dataclasses.replace(clean, pressure=f, normal_derivative=g)
    sweep = [{}] + [{"epsilon": e, "pressure_weight": w} for e in (1e-5, 1e-3) for w in (1e2, 1e4)]
    errors = [
        error(reconstruct(recording, contraction=Contraction(cells=8, **s), find_causes=False).image, source)
        for s in sweep
    ]
    assert errors[0] < 1.3 * min(errors)


@pytest.mark.parametrize(
    ("options", "samples", "wave", "expected"),
    [
        ({}, 81, {}, None),
        ({}, 30, {}, "too short"),
        ({"width": 0.05}, 81, {}, "cannot resolve"),
        ({}, 81, {"sound_speed": 1.2}, "far above the noise"),
        ({}, 81, {"nonlinearity": "-8*sin(u)"}, "far above the noise"),
    ],
)
def test_warnings(options, samples, wave, expected):
    whole = ring_recording(noise=0.05, **options)[0]
    cut = {name: getattr(whole, name)[..., :samples] for name in ("t", "pressure", "normal_derivative")}
    options = {"contraction": SMALL, "find_causes": False}
    warnings = reconstruct(dataclasses.replace(whole, **cut), WaveEquation(**wave), **options).warnings
    assert any(expected in warning for warning in warnings) if expected else not warnings


@pytest.mark.parametrize("pressure_only", [False, True])
def test_error_bars_match_the_spread_over_fresh_noise(pressure_only):
    wave, t = WaveEquation(nonlinearity="-3*sin(u)"), np.linspace(0, 2, 151)
    clean = fem_isp.simulate("exp(-20*x**2)", wave, sensors=[[-1], [1]], t=t, pressure_only=pressure_only)
    random, settings = np.random.default_rng(0), Contraction(cells=12)

    def noisy():
        names = ("pressure",) if pressure_only else ("pressure", "normal_derivative")
        return dataclasses.replace(
            clean, **{n: getattr(clean, n) * (1 + 0.1 * random.uniform(-1, 1, (2, t.size))) for n in names}
        )

    solver = fem_isp.Solver(wave, contraction=settings, find_causes=False)
    spread = np.std([solver.solve(noisy()).image.values for _ in range(24)], axis=0, ddof=1)
    # The noise that is estimated from one short recording is itself a tenth off, so two take part.
    solver = fem_isp.Solver(wave, contraction=settings, uncertainty=24, find_causes=False)
    std = np.sqrt(np.mean([solver.solve(noisy()).std.values ** 2 for _ in range(2)], axis=0))
    # With so few draws, chance alone moves this ratio by about a tenth.
    assert np.linalg.norm(std) / np.linalg.norm(spread) == pytest.approx(1, abs=0.25)
    assert np.corrcoef(std, spread)[0, 1] > 0.9


def test_silence_gives_zero():
    whole = ring_recording(**SPARSE)[0]
    silent = dataclasses.replace(whole, pressure=0 * whole.pressure, normal_derivative=0 * whole.pressure)
    for refinement in (None, fem_isp.Refinement()):
        image = reconstruct(silent, contraction=TINY, refinement=refinement).image
        assert np.nanmax(np.abs(image.values)) == 0


@pytest.mark.parametrize("pressure_only", [pytest.param(False, marks=pytest.mark.parallel(2)), True])
def test_a_changed_constant_or_function_takes_effect_at_the_next_solve(pressure_only):
    line = mesh.create_interval(MPI.COMM_WORLD, 8, [-3, 3])
    spring, push = fem.Constant(line, 0.0), fem.Constant(line, 0.0)
    friction, medium = (fem.Function(fem.functionspace(line, ("Lagrange", 1))) for _ in range(2))
    medium.x.array[:] = 1
    c = fem.Constant(line, 1.0) if pressure_only else medium
    of_c = c.value if pressure_only else medium.x.array
    wave = WaveEquation(
        nonlinearity=lambda x, t, u, u_t, grad_u: -spring * ufl.sin(u) - friction * u_t,
        coefficient=c,
        initial_velocity=lambda x: push * ufl.exp(-20 * x[0] ** 2),
    )
    layout, t = fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 2, 41)
    recording = gaussian_recording(*layout, t, (0.1,), 0.2, pressure_only=pressure_only)
    options = {"contraction": Contraction(cells=6, tolerance=0.05), "find_causes": False}
    changes = [(spring.value, 2), (friction.x.array, 0.3), (push.value, 1), (of_c, 1.2)]
    # Pressure alone reads them in the most places, so there each is changed by itself.
    steps = [[change] for change in changes] if pressure_only else [changes]
    with fem_isp.Solver(wave, **options) as solver:
        before = solver.solve(recording).image.values
        for step in steps:
            for values, value in step:
                values[...] = value
            after = solver.solve(recording).image.values
            assert distance(after, before) > 0.02
            assert distance(after, reconstruct(recording, wave, **options).image.values) < 1e-4
            before = after
    with pytest.raises(InputError, match="closed"):
        _ = solver.ksp


@pytest.mark.parallel(2)
def test_whatever_differs_between_ranks_is_named_on_all():
    rank, recording = MPI.COMM_WORLD.rank, ring_recording()[0]
    layout = {"sensors": recording.sensors, "t": recording.t}
    for name, attempt in {
        "its pressure": lambda: reconstruct(ring_recording(noise=0.1, seed=rank)[0]),
        "its sensors": lambda: reconstruct(ring_recording(count=30 + rank)[0]),
        "the recording differs": lambda: reconstruct(None if rank else recording),
        "its cells": lambda: reconstruct(recording, contraction=Contraction(cells=4 + rank)),
        "its monitor": lambda: reconstruct(recording, contraction=Contraction(monitor=[print, None][rank])),
        "its terms": lambda: reconstruct(recording, contraction=Contraction(terms=[lambda *a: 0] * rank)),
        "Refinement": lambda: reconstruct(recording, refinement=[fem_isp.Refinement(), None][rank]),
        "checkpoint": lambda: reconstruct(recording, checkpoint=["here", None][rank]),
        "nonlinearity": lambda: reconstruct(recording, WaveEquation(nonlinearity=lambda *a: rank * a[2])),
        "coefficient": lambda: reconstruct(recording, WaveEquation(coefficient=lambda x: 1 + rank)),
        "source": lambda: fem_isp.simulate(lambda x: rank * x[0], **layout),
        "seed": lambda: fem_isp.simulate("x", noise=0.1, seed=rank, **layout),
        "its t": lambda: fem_isp.backproject(dataclasses.replace(recording, t=recording.t + rank)),
        "phase": lambda: fem_isp.backproject(recording, phase=90 * rank),
    }.items():
        with pytest.raises(InputError, match=f"{name}.* between ranks 0 and 1"):
            attempt()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda r: Contraction(cells=1.5), "whole number"),
        (lambda r: Contraction(tolerance=None), "finite number, not None"),
        (lambda r: Contraction(monitor=3), "must be a function"),
        (lambda r: fem_isp.Refinement(region=[(0, 1), (0,)]), "each bound"),
        (
            lambda r: reconstruct(
                gaussian_recording(*fem_isp.sphere_sensors(50), r.t[::2], (0, 0, 0), 0.5),
                WaveEquation(lambda x, t, u, u_t, grad_u: u * ufl.div(grad_u)),
                contraction=Contraction(cells=2),
            ),
            "second derivative.*`westervelt`",
        ),
        (lambda r: Contraction(epsilon=float("nan")), "finite"),
        (lambda r: fem_isp.Refinement(region=(1, 0, 0, 1)), "maximum above"),
        (lambda r: WaveEquation(coefficient=1, sound_speed=1), "not both"),
        (lambda r: reconstruct("scan.npz"), "Recording"),
        (lambda r: reconstruct(r, contraction=True), "Contraction, not a bool"),
        (lambda r: reconstruct(r, np.ones(3)), "WaveEquation"),
        (
            lambda r: reconstruct(r, refinement=fem_isp.Refinement(start="zero"), checkpoint=True),
            "name of a folder",
        ),
        (lambda r: fem_isp.sample("x", r.t), "one vector for each dimension"),
        (lambda r: fem_isp.sample("x", fem_isp.sample("x", [r.t])), "one vector for each dimension"),
        (lambda r: fem_isp.simulate("x", sensors=r.sensors, t=r.t, noise=None), "`noise`"),
        (lambda r: fem_isp.simulate("x", sensors=[[0], [1, 2]], t=r.t), "unequal length"),
        (lambda r: fem_isp.ForwardModel(r, WaveEquation(sound_speed="auto")), "give the speed itself"),
        (lambda r: reconstruct(r, WaveEquation(coefficient="x")), "must be positive"),
        (lambda r: reconstruct(r, contraction=Contraction(x0=[0])), "coordinates"),
        (lambda r: reconstruct(r, contraction=Contraction(cells=4, lambda_=1e4)), "overflows"),
        (lambda r: reconstruct(dataclasses.replace(r, t=r.t / 1500)), "give `sound_speed`"),
        (lambda r: reconstruct(r, refinement=fem_isp.Refinement(region=(50, 60, 50, 60))), "no sound"),
        (
            lambda r: reconstruct(
                r, WaveEquation(sound_speed=fem_isp.Image(([0, 1e3], [0, 1e3]), np.ones((2, 2))))
            ),
            "units",
        ),
    ],
)
def test_bad_input_names_its_cause(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(ring_recording(**SPARSE)[0])


def test_a_normal_derivative_of_the_wrong_sign_is_named():
    recording = ring_recording(noise=0.02)[0]
    negated = dataclasses.replace(recording, normal_derivative=-recording.normal_derivative)
    assert "normal derivative may be wrong" in " ".join(reconstruct(negated, contraction=SMALL).warnings)


def end_in_gaps(recording):
    return dataclasses.replace(recording, pressure=np.where(recording.t > 0.6, np.nan, recording.pressure))


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (end_in_gaps, "too short"),
        (lambda r: fem_isp.condition(r, mute=1.0), "already arrived"),
        (lambda r: fem_isp.condition(r, band=(0.2, 5)), "band filter"),
        (lambda r: ring_recording(count=8)[0], "too sparse"),
    ],
)
def test_data_that_give_a_wrong_picture_are_warned_of(spoil, expected, solver):
    result = solver.solve(spoil(ring_recording(noise=0.02)[0]))
    assert any(expected in warning for warning in result.warnings)


def test_a_solution_that_ignores_the_data_is_refused():
    with pytest.raises(fem_isp.DivergenceError, match="`x0`"):
        reconstruct(ring_recording(noise=0.02)[0], contraction=Contraction(cells=8, x0=(5, 0)))


def test_a_speed_map_continues_into_its_nans():
    axes = (np.linspace(-1, 1, 21),) * 2
    speed = fem_isp.Image(axes, np.where(np.hypot(*np.meshgrid(*axes)) < 0.9, 1.0, np.nan))
    recording, source = ring_recording(pressure_only=True, **SPARSE)
    assert (
        error(reconstruct(recording, WaveEquation(sound_speed=speed), contraction=SMALL).image, source) < 0.02
    )


def test_error_bars_from_filtered_traces_are_warned_of():
    filtered = fem_isp.condition(ring_recording(noise=0.05, **SPARSE)[0], band=(0, 5))
    warnings = reconstruct(filtered, contraction=TINY, uncertainty=2, find_causes=False).warnings
    assert any("p_std is too small" in warning for warning in warnings)
