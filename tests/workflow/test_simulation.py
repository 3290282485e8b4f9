import numpy as np
import pytest
from exact import Manufactured, distance, gaussian, gaussian_recording
from mpi4py import MPI

import fem_isp
from fem_isp import WaveEquation, simulate
from fem_isp.runtime.parallel import on_root

INTERVAL = fem_isp.box_sensors([-1], [1], 1)


@pytest.mark.parametrize(
    ("layout", "duration", "resolution", "tolerance"),
    [
        (INTERVAL, 4, None, 1e-3),
        (fem_isp.ring_sensors(12), 5, 0.03, 3e-3),
        (fem_isp.sphere_sensors(12), 2, 0.08, 1e-2),
    ],
)
def test_free_space_matches_the_exact_wave(layout, duration, resolution, tolerance):
    t, centre = np.linspace(0, duration, 60), (0.1, -0.15, 0.05)[: layout[0].shape[1]]
    exact = gaussian_recording(*layout, t, centre, 0.2)
    found = simulate(gaussian(centre, 0.2), sensors=layout[0], normals=layout[1], t=t, resolution=resolution)
    assert distance(found.pressure, exact.pressure) < tolerance
    assert distance(found.normal_derivative, exact.normal_derivative) < 3 * tolerance


def test_a_nonlinear_wave_converges_at_second_order():
    problem, t = Manufactured(1), np.linspace(0, 2, 30)
    errors = [
        distance(
            simulate(problem.source, problem.wave, sensors=INTERVAL[0], t=t, resolution=h).pressure,
            problem.values(INTERVAL[0], t),
        )
        for h in (0.02, 0.01, 0.005)
    ]
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.25)
    assert errors[-1] < 1e-4


def test_a_source_beyond_a_line_of_sensors_is_heard():
    sensors, t = np.stack([np.linspace(-1, 1, 9), np.zeros(9)], axis=1), np.linspace(0, 2.5, 50)
    exact = gaussian_recording(sensors, sensors, t, (0.3, 1.2), 0.15, pressure_only=True)
    found = simulate(gaussian((0.3, 1.2), 0.15), sensors=sensors, t=t, resolution=0.03, pressure_only=True)
    assert found.normal_derivative is None
    assert distance(found.pressure, exact.pressure) < 5e-3


def test_given_normals_are_kept_with_the_pressure_alone():
    options = {"sensors": INTERVAL[0], "t": np.linspace(0, 0.2, 5), "pressure_only": True, "resolution": 0.1}
    assert np.array_equal(simulate("x", normals=-INTERVAL[1], **options).normals, -INTERVAL[1])
    assert simulate("x", **options).normals is None


def test_noise_is_multiplicative_uniform_and_seeded():
    def run(**options):
        return simulate(
            "2 + x", sensors=INTERVAL[0], t=np.linspace(0, 1, 2000), resolution=0.05, **options
        ).pressure

    factors = run(noise=0.1, seed=3) / run() - 1
    assert np.quantile(factors, [0, 0.25, 0.5, 1]) == pytest.approx([-0.1, -0.05, 0, 0.1], abs=0.004)
    assert np.array_equal(run(noise=0.1, seed=3), run(noise=0.1, seed=3))
    assert not np.array_equal(run(noise=0.1, seed=3), run(noise=0.1, seed=4))


@pytest.mark.parallel(3)
def test_ranks_agree_and_fail_together():
    wave = WaveEquation(nonlinearity="grad_norm - u_t", coefficient="1 + x**2/5")
    options = {
        "sensors": fem_isp.ring_sensors(12)[0],
        "t": np.linspace(0, 5, 30),
        "resolution": 0.1,
        "noise": 0.1,
    }
    source, comm = "exp(-9*(x*x + y*y))", MPI.COMM_WORLD
    serial = on_root(comm, lambda: simulate(source, wave, comm=MPI.COMM_SELF, **options))
    assert distance(simulate(source, wave, **options).normal_derivative, serial.normal_derivative) < 1e-10
    unseeded = simulate("x", sensors=INTERVAL[0], t=[0, 0.2], resolution=0.1, noise=0.1, seed=None).pressure
    assert np.array_equal(unseeded, comm.bcast(unseeded))
    with pytest.raises(fem_isp.DivergenceError, match="blew up"):
        simulate("9*exp(-9*(x*x + y*y))", WaveEquation(nonlinearity="u**3"), **options)
    with pytest.raises(fem_isp.InputError, match="must be positive"):
        simulate("0", WaveEquation(coefficient="where(x > 2, -1, 1)"), **options)
