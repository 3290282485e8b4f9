import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from exact import distance, gaussian_recording, ring_recording
from mpi4py import MPI

import fem_isp
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.image import grid_points
from fem_isp.marching.constants import Bounded
from fem_isp.refinement.models import marched
from fem_isp.refinement.problem import FitProblem

WAVE = fem_isp.WaveEquation(
    nonlinearity="sin(3*u) - 0.5*u_t*cos(u) + sqrt(1 + grad_norm**2) + t*u_y",
    coefficient="1 + 0.2*x**2",
    initial_velocity="0.3*exp(-9*(x**2 + y**2))",
)


def plan(recording, wave, resolution, half=1.0, **options):
    region = np.tile([-half, half], (recording.dimension, 1))
    return FitProblem(
        recording, infer_boundary(recording.sensors), wave, region, resolution, MPI.COMM_WORLD, **options
    )


def gaussian_coefficients(lattice, centre, width):
    # Each B-spline adds a variance of spacing²/3.
    variance = width**2 - lattice.spacing**2 / 3
    squares = np.sum((grid_points(lattice.axes) - centre) ** 2, axis=1)[lattice.free.ravel()]
    return np.exp(-squares / (2 * variance)) * width**2 / variance


@pytest.mark.parallel([1, 2])
def test_the_gradient_is_exact_with_and_without_checkpoints(monkeypatch):
    recording = ring_recording(count=16, samples=21)[0]
    for open_outside in (False, True):
        gradients = []
        for tape_bytes in (marched.TAPE_BYTES, 1):
            with monkeypatch.context() as patch:
                patch.setattr(marched, "TAPE_BYTES", tape_bytes)
                model = plan(recording, WAVE, 0.2).marched_model(1.0, open_outside=open_outside)
            point = 0.3 * np.random.default_rng(0).standard_normal(model.size)
            gradients.append(model.gradient(model.traces(point)))
            assert len(model._kept) == (2 if tape_bytes == 1 else 1)
        assert gradients[1] == pytest.approx(gradients[0], rel=1e-12, abs=1e-12)
        # Differences see even the faint echo of the absorbing layers, which a Taylor rate would miss.
        step = 1e-6 * np.random.default_rng(1).standard_normal(model.size)
        ahead, behind = (np.sum(model.traces(point + sign * step) ** 2) / 2 for sign in (1, -1))
        assert np.vdot(gradients[0], step) == pytest.approx((ahead - behind) / 2, rel=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", ["F", "c and F", "speed", "linear F"])
def test_the_gradient_in_the_constants_leaves_second_order_remainders(case, monkeypatch):
    a, b = (fem.Constant(mesh.create_unit_interval(MPI.COMM_SELF, 1), value) for value in (1.3, 0.4))

    def force(x, t, u, u_t, grad_u):
        return a**2 * ufl.sin(3 * b * u) - b * u_t + a * t * grad_u[0]

    wave = {
        "F": fem_isp.WaveEquation(force),
        "c and F": fem_isp.WaveEquation(force, coefficient=lambda x: a + b * x[0] ** 2, initial_velocity="x"),
        "speed": fem_isp.WaveEquation(sound_speed=lambda x: 1 / a + b * ufl.exp(-9 * x[0] ** 2)),
        "linear F": fem_isp.WaveEquation(lambda x, t, u, u_t, grad_u: b * x[0] - a * u),
    }[case]
    recording = gaussian_recording(*fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 2, 21), (0.0,), 0.2)
    monkeypatch.setattr(marched, "TAPE_BYTES", 20_000)
    problem = plan(recording, wave, 0.2, constants=(Bounded(a, 1, 2), Bounded(b, 0, 1)))
    model = problem.marched_model(1.0, open_outside=case == "c and F")
    point = np.append(0.3 * np.random.default_rng(0).standard_normal(model.size - 2), [1.4, 0.3])
    traces = model.traces(point)
    gradient = model.gradient(traces)
    for step in np.eye(model.size)[-2:]:
        values = {h: np.sum(model.traces(point + h * step) ** 2) / 2 for h in (2e-4, 1e-4, 1e-5, -1e-5)}
        long, short = (values[h] - np.sum(traces**2) / 2 - h * gradient @ step for h in (2e-4, 1e-4))
        assert np.log2(long / short) == pytest.approx(2, abs=0.02)
        assert gradient @ step == pytest.approx((values[1e-5] - values[-1e-5]) / 2e-5, rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_the_first_samples_need_only_the_first_steps():
    model = plan(ring_recording(count=16, samples=41)[0], WAVE, 0.2).marched_model(1.0, open_outside=True)
    point = 0.3 * np.random.default_rng(0).standard_normal(model.size)
    traces = model.traces(point)
    early = traces * (np.arange(41) < 11)
    gradient = model.gradient(early)
    model.use_samples(11)
    assert model.traces(point) == pytest.approx(early, abs=1e-12)
    assert model.gradient(traces) == pytest.approx(gradient, abs=1e-10)
    assert model._kept[-1][1] <= model.stepper.steps / 4 + 5
    model.use_samples(None)
    assert np.array_equal(model.traces(point), traces)


def test_the_memory_check_counts_the_incoming_waves(monkeypatch):
    counted = []
    monkeypatch.setattr(FitProblem, "require_memory", lambda self, unknowns: counted.append(unknowns))
    model = plan(ring_recording(count=16, samples=21)[0], WAVE, 0.2).marched_model(1.0, open_outside=True)
    assert 2 * model.lattice.size < model.size <= max(counted) < 1.5 * model.size


@pytest.mark.parametrize("in_3d", [False, True])
def test_both_models_match_the_exact_wave(in_3d):
    (sensors, normals), t, centre, width = (
        fem_isp.ring_sensors(12, 2.0),
        np.linspace(0, 3.2, 200),
        (0.1, 0.0),
        0.08,
    )
    exact = gaussian_recording(sensors, normals, t, centre, width, pressure_only=True)
    expected = exact.pressure
    if in_3d:
        # Seen from its own plane, far away, a Gaussian ball is a slab that holds √(2π)·width times as much.
        ball = gaussian_recording(
            *(np.pad(a, ((0, 0), (0, 1))) for a in (sensors, normals)), t, (*centre, 0), width
        )
        expected = ball.pressure / (np.sqrt(2 * np.pi) * width)
    ingredients = plan(exact, fem_isp.WaveEquation(), 0.03, half=0.5, in_3d=in_3d)
    uniform = ingredients.uniform_model
    uniform.set_medium(1.0, -t[:0:-1], None, in_3d=in_3d)
    assert not uniform.traces(np.ones(uniform.size)).any()
    uniform.set_medium(1.0, t, None, in_3d=in_3d)
    for model in (uniform, ingredients.marched_model(1.0)):
        source = gaussian_coefficients(model.lattice, centre, width)
        traces = model.traces(source)
        assert distance(traces, expected) < (0.04 if in_3d else 0.01)
        probe = np.random.default_rng(0).standard_normal(traces.shape)
        assert np.vdot(model.gradient(probe), source) == pytest.approx(np.vdot(probe, traces))


def test_faint_traces_allow_for_the_tall_source_that_made_them():
    """A fit from zero chooses its step under β from this bound."""
    random, t = np.random.default_rng(0), np.linspace(0, 2, 200)
    for sensors, normals in (fem_isp.ring_sensors(12), fem_isp.sphere_sensors(30)):
        for width in random.uniform(0.03, 0.2, 3):
            heard = gaussian_recording(
                sensors, normals, t, (0,) * sensors.shape[1], width, pressure_only=True
            )
            amplitude = plan(heard, fem_isp.WaveEquation(), width).amplitude
            assert 4 * amplitude.likely < 1 < amplitude.most < 4
