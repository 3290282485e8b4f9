"""The march of Westervelt's equation with a loss, against exact plane waves."""

import numpy as np
import pytest
import scipy.special
from mpi4py import MPI

import fem_isp
from fem_isp.equation.wave import guessed
from fem_isp.estimation.plan import constants_of
from fem_isp.marching.constants import ParametrisedStepper
from fem_isp.marching.line import Line
from fem_isp.marching.nodes import Nodes
from fem_isp.marching.relaxation import fitted_relaxation
from fem_isp.marching.rows import aligned_zeros
from fem_isp.marching.sampling import record
from fem_isp.marching.stepper import Signals, Tape

COMM = MPI.COMM_WORLD


def test_the_second_harmonic_grows_as_fubini_found():
    beta, height, k = 0.02, 0.5, 2 * np.pi
    # Each height travels at its own speed, 1 / √(1 − 2βu), so this wave goes only to the right.
    velocity = f"-{height * k}*cos({k}*x) / sqrt(1 - {2 * beta * height}*sin({k}*x))"
    wave = fem_isp.WaveEquation(westervelt=beta, initial_velocity=velocity)
    x, t = np.arange(32)[:, None] / 32, np.arange(0.0, 8.0, 1.0)
    u = fem_isp.simulate(f"{height}*sin({k}*x)", wave, sensors=x, t=t, pressure_only=True, resolution=0.01)
    second, share = np.abs(np.fft.rfft(u.pressure[:, 1:], axis=0)[2]) / 16, beta * height * k * t[1:]
    assert second == pytest.approx(height * scipy.special.jv(2, 2 * share) / share, rel=0.01)


@pytest.mark.parametrize(("loss", "order"), [(0.002, 1.0), (0.02, 0.5), (0.1, 0.1)])
def test_a_plane_wave_fades_and_travels_as_its_wavenumber_says(loss, order):
    wave, t = fem_isp.WaveEquation(loss=loss, loss_order=order, sound_speed=1.5), np.linspace(0, 4, 801)
    pulse = "x*exp(-200*x**2)"
    near, far = fem_isp.simulate(pulse, wave, sensors=[[0.5], [1.5]], t=t, resolution=0.008).pressure
    for omega in (8.0, 16.0, 32.0, 64.0):
        ratio = (far @ np.exp(-1j * omega * t)) / (near @ np.exp(-1j * omega * t))
        k = omega / 1.5 / np.sqrt(1 + loss * (1j * omega) ** order)
        assert np.log(abs(ratio)) == pytest.approx(k.imag, rel=0.02)
        phase = k.real - np.angle(ratio * np.exp(1j * k.real))
        assert omega / phase == pytest.approx(omega / k.real, rel=3e-4)


def test_a_few_relaxation_variables_are_accurate_and_amplify_nothing():
    random = np.random.default_rng(0)
    for order in (1.0, 1e-3, *random.uniform(0, 1, 20)):
        dt, highest, span = 10 ** random.uniform([-9, -2.5, 1], [1, -0.27, 3])
        fit = fitted_relaxation(order, highest / span / dt, highest / dt, dt)
        angles = highest / span ** random.uniform(0, 1, 200)
        exact = (1j * angles / dt) ** order
        assert (abs(fit.response(angles) - exact) < 0.0102 * np.maximum(exact.imag, abs(exact) / 10)).all()
        assert fit.response(random.uniform(0, np.pi, 2000)).imag.min() > 0 and fit.decays.size <= 12


@pytest.mark.parallel([1, 2])
def test_the_gradient_in_constants_of_every_field_is_exact():
    fields = {"westervelt": "a*cos(x)", "loss": "b*(2 + y) + a/50", "coefficient": "1 + s*x**2"}
    ranges = {"a": (0, 0.4), "b": (0, 0.02), "s": (0, 0.2)}
    wave = guessed(fem_isp.WaveEquation("-a*u_t", **fields, loss_order=0.7, unknowns=ranges))
    nodes = Nodes([Line(-1, 0.25, 8, 4, 2)] * 2, COMM)
    stepper = ParametrisedStepper(nodes, wave, 0.5, 1.0, constants_of(wave))
    source, probe = np.exp(-20 * np.sum(nodes.points**2, axis=1)), nodes.probe(np.array([[0.3, 0.1]]))
    weights, middle = np.cos(9 * stepper.times), np.array([0.2, 0.01, 0.1])

    def heard(values):
        stepper.set_constants(values)
        return record(stepper, stepper.start(source), probe)[0] @ weights

    expected = [(heard(middle + step) - heard(middle - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    stepper.set_constants(middle)
    tape = Tape(aligned_zeros(stepper.steps, stepper.taped_arrays, stepper.rows.nodes_size), 0)
    stepper.advance(stepper.start(source), 0, stepper.steps, tape=tape)
    sensors, dual = Signals(stepper.on_state(probe), weights[:, None].copy()), stepper.state()
    dual.ravel()[:] = sensors.values[-1] @ sensors.matrix
    stepper.retreat(dual, 0, stepper.steps, sensors, None, tape)
    assert COMM.allreduce(stepper.constants_gradient(dual)) == pytest.approx(expected, rel=1e-6)


def test_a_loss_that_is_negative_outside_the_sensors_is_explained():
    wave = fem_isp.WaveEquation(loss="0.001*(1.5 - x**2)")
    with pytest.raises(fem_isp.InputError, match=r"zero or more.*outside the sensors too"):
        fem_isp.simulate("exp(-20*x**2)", wave, sensors=[[-1], [1]], t=np.arange(9) / 4)


def test_the_step_is_stable_over_the_range_of_an_unknown_loss():
    wave = guessed(fem_isp.WaveEquation(loss="b", unknowns={"b": (0, 0.1)}))
    nodes = Nodes([Line(-1, 0.1, 20, 4, 2)], COMM)
    stepper = ParametrisedStepper(nodes, wave, 0.5, 1.0, constants_of(wave))
    stepper.set_constants(np.array([0.1]))
    source = np.exp(-20 * nodes.points[:, 0] ** 2)
    assert abs(record(stepper, stepper.start(source), nodes.probe(np.zeros((1, 1))))).max() < 1.01
