import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from exact import distance
from mpi4py import MPI

import fem_isp
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.marching.constants import Bounded
from fem_isp.refinement.optimiser.covariance import widened
from fem_isp.refinement.plan import plan_refinement
from fem_isp.refinement.stage import RefinementStage
from fem_isp.traces.noise import Noise

A, B = (fem.Constant(mesh.create_unit_interval(MPI.COMM_SELF, 1), 0.0) for _ in range(2))
SOURCE, NOISE, SPACING = "2*exp(-20*(x - 0.2)**2)", 0.01, 0.1


def wave(a, b):
    return fem_isp.WaveEquation(lambda x, t, u, u_t, grad_u: -a * ufl.sin(u), sound_speed=b)


@pytest.fixture(scope="module")
def recording():
    clean = fem_isp.simulate(
        SOURCE, wave(8.0, 1.1), sensors=[[-1], [1]], t=np.linspace(0, 2, 101), pressure_only=True
    )
    noise = NOISE * np.random.default_rng(0).standard_normal(clean.pressure.shape)
    return fem_isp.Recording(sensors=clean.sensors, t=clean.t, pressure=clean.pressure + noise)


def fitted(recording, equation, ranges, **settings):
    """From the middle of each range."""
    constants = tuple(Bounded(symbol, *ends) for symbol, ends in zip((A, B), ranges, strict=True))
    A.value, B.value = np.mean(ranges, axis=1)
    plan = plan_refinement(
        recording,
        [Noise(NOISE, 0.0)],
        infer_boundary(recording.sensors),
        equation,
        fem_isp.Refinement(resolution=SPACING, **settings),
        has_start=False,
        is_free_space=True,
        comm=MPI.COMM_WORLD,
        constants=constants,
    )
    return RefinementStage(plan, None).run(None)


@pytest.mark.parallel(2)
def test_they_are_found_with_the_source_and_their_covariance_is_the_dense_ones(recording):
    refined = fitted(
        recording, wave(A, B), [(2, 10), (0.9, 1.2)], prior=lambda p: (np.sum(p.values**2) / 2, p.values)
    )
    errors = np.sqrt(np.diag(refined.constants_covariance))
    assert (abs(refined.constants - [8, 1.1]) < 3 * errors).all() and (errors < [0.3, 0.02]).all()
    assert [A.value, B.value] == list(refined.constants)
    axes = (np.linspace(-1, 1, 101),)
    assert distance(refined.source.on_axes(axes), fem_isp.sample(SOURCE, axes).values) < 0.05

    model, point, weights = refined.model, refined.progress.current, refined.chi_squared.weights
    changes = [model.traces(point + step) - refined.traces for step in 1e-6 * np.eye(model.size)]
    jacobian = np.array([(np.sqrt(weights) * change).ravel() / 1e-6 for change in changes])
    values = np.array([model.lattice.spline(row).on_axes(model.lattice.axes) for row in np.eye(model.size)])
    exact = np.linalg.inv(jacobian @ jacobian.T + values @ values.T)[-2:, -2:]
    assert refined.constants_covariance == pytest.approx(exact, rel=0.1)


def test_bounds_hold_and_a_constant_that_does_nothing_is_undetermined(recording):
    refined = fitted(recording, wave(A, 1.1), [(2, 7), (0, 1)], iterations=20)
    assert refined.constants == pytest.approx([7, 0.5])
    assert np.isfinite(refined.constants_covariance[0, 0]) and refined.constants_covariance[1, 1] == np.inf


def test_errors_are_widened_for_a_model_that_is_wrong_and_hardly_for_noise():
    t, random = np.linspace(0, 1, 200), np.random.default_rng(0)
    influence = np.linalg.pinv(np.sin(3 * t)[:, None])
    noise = influence @ influence.T

    def gain(residual):
        return np.sqrt(widened(noise, influence[:, None], residual[None], np.zeros(1)) / noise).item()

    gains = [gain(random.standard_normal(t.size)) for _ in range(300)]
    assert min(gains) == 1 and np.mean(gains) < 1.08 and np.quantile(gains, 0.95) < 1.5
    # An effect that grows as t², where the model's does not, biases the constant.
    wrong = 5 * t**2 * np.sin(3 * t)
    assert 0.3 < gain(wrong) * np.sqrt(noise.item()) / (influence @ wrong).item() < 1
