import dataclasses

import numpy as np
import pytest
from exact import distance, error, gaussian, gaussian_recording, ring_recording
from mpi4py import MPI
from scipy.sparse.linalg import lsqr

import fem_isp
from fem_isp import ForwardModel, InputError, WaveEquation
from fem_isp.refinement.models import marched

NONLINEAR = WaveEquation(
    nonlinearity="-3*sin(u) - 0.3*u_t*u + sqrt(1 + u_x**2)",
    coefficient="1 + 0.1*x**2",
    initial_velocity="x/9",
)


def recording_in(dimension, **options):
    layout = [fem_isp.box_sensors([-1], [1], 1), fem_isp.ring_sensors(12), fem_isp.sphere_sensors(40)]
    t, centre = np.linspace(-0.1, 1.2, 27), (0.1, -0.1, 0.0)[:dimension]
    return gaussian_recording(*layout[dimension - 1], t, centre, 0.3, **options)


def check_derivatives(model):
    random = np.random.default_rng(0)
    p, change = random.normal(size=(2, model.inside.size))
    jacobian, traces = model.linearised(p), model(p).ravel()
    slope, weights = jacobian @ change, random.normal(size=traces.size)
    remainders = [np.linalg.norm(model(p + h * change).ravel() - traces - h * slope) for h in (2e-3, 1e-3)]
    # By now the model has been elsewhere, which the linearisation must not notice.
    assert weights @ slope == pytest.approx((jacobian.T @ weights) @ change, rel=1e-9)
    return np.array(remainders) / np.linalg.norm(slope)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("dimension", "resolution"), [(1, 0.05), (2, 0.2), (3, 0.5)])
def test_the_linearisation_is_exact_and_so_is_its_transpose(dimension, resolution, monkeypatch):
    monkeypatch.setattr(marched, "TAPE_BYTES", 100_000)
    remainders = check_derivatives(ForwardModel(recording_in(dimension), NONLINEAR, resolution=resolution))
    assert remainders[0] / remainders[1] == pytest.approx(4, rel=0.02)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("wave", [None, WaveEquation(nonlinearity="-u", initial_velocity="x/9")])
def test_a_linear_scan_has_no_remainder(wave):
    recording = dataclasses.replace(recording_in(2, pressure_only=True), band=(0.3, 3.0))
    assert check_derivatives(ForwardModel(recording, wave, resolution=0.2)).max() < 1e-10


@pytest.mark.parallel(3)
def test_ranks_agree_and_refuse_sources_that_differ():
    serial, parallel = (
        ForwardModel(recording_in(1), NONLINEAR, resolution=0.05, comm=c)
        for c in (MPI.COMM_SELF, MPI.COMM_WORLD)
    )
    p = fem_isp.sample(gaussian((0.1,), 0.3), serial.axes).values
    gradients = [model.linearised(p).T @ (model(p) - model.data).ravel() for model in (serial, parallel)]
    assert distance(*gradients) < 1e-10
    with pytest.raises(InputError, match="the source differs between ranks"):
        parallel(p + MPI.COMM_WORLD.rank)


@pytest.mark.parametrize("pressure_only", [False, True])
def test_it_gives_the_exact_wave(pressure_only):
    recording, source = ring_recording(count=16, width=0.2, pressure_only=pressure_only)
    model = ForwardModel(recording, resolution=0.08)
    assert model.data.shape == (2 - pressure_only, 16, 81)
    for found, expected in zip(model(fem_isp.sample(source, model.axes).values), model.data, strict=True):
        assert distance(found, expected) < 0.01


def test_scipy_inverts_it():
    recording, source = ring_recording(pressure_only=True)
    model = ForwardModel(recording, resolution=0.1)
    p = lsqr(model.linearised(), model.data.ravel(), iter_lim=30)[0]
    assert error(fem_isp.Image(model.axes, p.reshape(model.inside.shape)), source) < 0.01


def test_nothing_that_it_was_given_or_hands_out_can_change_it():
    recording, region, speed = recording_in(1), np.array([-0.8, 0.8]), np.ones(5)
    wave = WaveEquation("-u**3", sound_speed=fem_isp.Image((np.linspace(-1, 1, 5),), speed))
    model = ForwardModel(recording, wave, resolution=0.1, region=region)
    p = np.cos(model.axes[0])
    traces, jacobian, pressure = model(p), model.linearised(p), recording.pressure.copy()
    expected, gradient, same = traces.copy(), jacobian.T @ traces.ravel(), p.copy()
    for array in (region, speed, p, traces, model.inside, model.data, model.axes[0]):
        array[:] = 0
    assert np.array_equal(model(same), expected) and np.array_equal(recording.pressure, pressure)
    for each in (jacobian, model.linearised(same)):
        assert np.array_equal(each.T @ expected.ravel(), gradient)


def test_bad_input_names_its_cause():
    model = ForwardModel(recording_in(1), WaveEquation(nonlinearity="u**3"), resolution=0.05)
    ones = np.ones(model.inside.shape)
    for attempt, cause in (
        (lambda: model(ones[1:]), "must have"),
        (lambda: model(np.nan * ones), "not finite"),
        (lambda: model.linearised().T @ (np.nan * model.data.ravel()), "put a zero"),
        (lambda: ForwardModel(recording_in(1), spreading="3d"), "sensors in a plane"),
        (lambda: ForwardModel(recording_in(1), resolution=-1), "above 0"),
    ):
        with pytest.raises(InputError, match=cause):
            attempt()
    with pytest.raises(fem_isp.DivergenceError, match="blew up"):
        model(100 * ones)
