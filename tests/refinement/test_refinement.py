import copy
import dataclasses
import pickle

import numpy as np
import pytest
from exact import Manufactured, error, gaussian, gaussian_recording, ring_recording
from ranks import largest_difference

import fem_isp
from fem_isp import Contraction, Refinement, WaveEquation, reconstruct
from fem_isp.io.checkpoints import Checkpoint

INTERVAL = fem_isp.box_sensors([-1], [1], 1)
T = np.linspace(0, 2, 401)
COARSE = Contraction(cells=6)
WAVE = WaveEquation(nonlinearity="-5*sin(u) - 0.3*u_t")


def interval_recording(source):
    return fem_isp.simulate(source, WAVE, sensors=INTERVAL[0], t=T, noise=0.03, resolution=0.01)


def test_it_adds_the_detail_that_the_contraction_misses():
    recording, source = ring_recording(width=0.08, count=64, samples=101, noise=0.05)
    result = reconstruct(recording, contraction=COARSE, refinement=Refinement(iterations=15, resolution=0.06))
    assert result.report["source"] == "refinement"
    assert error(result.image, source) < 0.03 < 0.3 < error(result.stages["contraction"], source)


def test_total_variation_and_positivity_help_a_source_with_edges():
    source = "(tanh((x + 0.4)/0.012) - tanh((x - 0.2)/0.012))/2"
    recording = interval_recording(source)
    smooth, sharp = (
        reconstruct(recording, WAVE, refinement=Refinement(resolution=0.018, iterations=20, **options)).image
        for options in ({}, {"prior": "tv", "nonnegative": True})
    )
    assert smooth.values.min() < 0 <= sharp.values.min()
    assert error(sharp, source) < min(0.03, error(smooth, source))


def test_with_f_and_g_nothing_need_be_known_outside():
    problem = Manufactured(1)
    result = reconstruct(
        problem.recording(*INTERVAL, T),
        problem.wave,
        contraction=Contraction(cells=2),
        refinement=Refinement(resolution=0.08, iterations=20),
    )
    assert result.report["refinement"]["outside"] == "unknown"
    assert result.report["source"] == "refinement"
    coarse, fine = (error(image, problem.source) for image in result.stages.values())
    assert fine < 0.003 < 0.01 < coarse


def test_the_model_passes_through_the_same_band_as_the_data():
    exact, source = ring_recording(width=0.1, noise=0.02, pressure_only=True)
    filtered, settings = fem_isp.condition(exact, band=(0.1, 2.5)), Refinement(iterations=60, spreading="2d")
    aware, unaware = (
        error(reconstruct(recording, refinement=settings).image, source)
        for recording in (filtered, dataclasses.replace(filtered, band=None))
    )
    assert aware < 0.06 and unaware > 0.15


def test_a_speed_map_undoes_a_lens():
    """The data come from a Fourier method on a periodic square, with the sensors at its points."""
    axis, t = np.linspace(-2.4, 2.4, 64, endpoint=False), np.linspace(0, 2, 81)
    x, y = np.meshgrid(axis, axis, indexing="ij")
    speed = 1 - 0.25 * np.exp(-((x + 0.2) ** 2 + (y - 0.1) ** 2) / 0.15)
    k = 2 * np.pi * np.fft.fftfreq(axis.size, axis[1] - axis[0])
    ring, dt = np.abs(np.hypot(x, y) - 1) < 0.03, t[1] / 4
    u, rate, heard = np.exp(-((x - 0.2) ** 2 + y**2) / (2 * 0.15**2)), 0, []
    for step in range(4 * t.size):
        heard.append(u[ring])
        push = dt * speed**2 * np.fft.ifft2(-np.add.outer(k**2, k**2) * np.fft.fft2(u)).real
        rate = rate + (push if step else push / 2)
        u = u + dt * rate
    recording = fem_isp.Recording(sensors=np.c_[x[ring], y[ring]], t=t, pressure=np.array(heard[::4]).T)
    settings = Refinement(resolution=0.1, iterations=15, spreading="2d")
    mapped, uniform = (
        error(reconstruct(recording, wave, refinement=settings).image, gaussian((0.2, 0), 0.15))
        for wave in (WaveEquation(sound_speed=fem_isp.Image((axis, axis), speed)), None)
    )
    assert mapped < 0.015 and uniform > 0.15


def test_a_refinement_that_does_worse_is_set_aside():
    source = "exp(-200*x**2)"
    result = reconstruct(
        interval_recording(source), WAVE, refinement=Refinement(resolution=0.3, iterations=10)
    )
    assert result.report["source"] == "contraction"
    assert error(result.image, source) < 0.05 < error(result.stages["refinement"], source)
    assert any("contraction's source is kept" in warning for warning in result.warnings)


def test_an_open_arc_goes_straight_to_the_refinement():
    layout, centre = fem_isp.ring_sensors(96, degrees=270), (0.1, 0.2)
    recording = gaussian_recording(*layout, T[::2], centre, 0.08, noise=0.05, pressure_only=True)
    result = reconstruct(recording)
    assert "array is open" in result.report["contraction_skipped"]
    assert result.report["refinement"]["spreading"] == "2d"
    assert error(result.image, gaussian(centre, 0.08)) < 0.05


def test_waves_that_spread_in_three_dimensions_are_recognised():
    layout = [np.pad(array, ((0, 0), (0, 1))) for array in fem_isp.ring_sensors(96, degrees=270)]
    ball = gaussian_recording(*layout, T[::2], (0.1, 0.2, 0.0), 0.06, noise=0.02, pressure_only=True)
    recording = fem_isp.Recording(sensors=ball.sensors[:, :2], t=ball.t, pressure=ball.pressure)
    result = reconstruct(recording, refinement=Refinement(region=(-0.5, 0.5, -0.5, 0.5)))
    assert result.report["refinement"]["spreading"] == "3d"
    assert error(result.image, lambda x: np.sqrt(2 * np.pi) * 0.06 * gaussian((0.1, 0.2), 0.06)(x)) < 0.1


def test_it_works_in_three_dimensions():
    centre = (0.1, -0.1, 0.0)
    recording = gaussian_recording(*fem_isp.sphere_sensors(200), T[:321:10], centre, 0.28, noise=0.02)
    result = reconstruct(recording, refinement=Refinement(start="zero", resolution=0.2, iterations=12))
    assert error(result.image, gaussian(centre, 0.28)) < 0.05


def test_a_killed_run_resumes_and_another_job_does_not(tmp_path, monkeypatch):
    source = "exp(-50*x**2)"
    original, settings = interval_recording(source), Refinement(start="zero", resolution=0.05)
    save = Checkpoint.save

    def save_and_die(self, job, arrays):
        save(self, job, arrays)
        if arrays["held_out"].size > 8:
            raise KeyboardInterrupt

    path = tmp_path / "checkpoint.npz"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save_and_die)
        reconstruct(original, WAVE, refinement=settings, checkpoint=tmp_path)
    left_behind = path.read_bytes()

    def resumed_at(recording, wave, settings=settings):
        path.write_bytes(left_behind)
        result = reconstruct(recording, wave, refinement=settings, checkpoint=tmp_path)
        return result.report["refinement"]["resumed_at"], error(result.image, source)

    step, found = resumed_at(original, WAVE)
    assert step == 8
    assert found < 0.02
    brief = dataclasses.replace(settings, iterations=1)
    assert resumed_at(original, WAVE, brief)[0] is None and path.read_bytes() == left_behind
    brief = dataclasses.replace(settings, iterations=8)
    assert resumed_at(original, WAVE, brief)[0] == 8
    assert resumed_at(original, WaveEquation(nonlinearity="-4*sin(u) - 0.3*u_t"), brief)[0] is None
    assert (
        resumed_at(dataclasses.replace(original, pressure=1.01 * original.pressure), WAVE, brief)[0] is None
    )


@pytest.mark.parallel(2)
def test_ranks_agree():
    settings = {
        "contraction": COARSE,
        "refinement": Refinement(resolution=0.14, iterations=7, nonnegative=True),
    }

    def solve(pressure_only, comm):
        recording = ring_recording(noise=0.05, pressure_only=pressure_only)[0]
        wave = None if pressure_only else WaveEquation(nonlinearity="0.01*grad_norm")
        result = reconstruct(recording, wave, comm=comm, **settings)
        assert result.report["source"] == "refinement"
        return result

    assert largest_difference(solve, [False, True]) < 1e-5


def test_between_walls_it_is_judged_by_g():
    t, (ends, normals) = np.linspace(0, 2.5, 101), INTERVAL
    g = np.pi * np.cos(np.pi * t) * np.array([[-1], [1]])
    recording = fem_isp.Recording(sensors=ends, normals=normals, t=t, pressure=0 * g, normal_derivative=g)
    result = reconstruct(
        recording, contraction=Contraction(cells=4), refinement=Refinement(resolution=0.2, iterations=10)
    )
    assert result.report["refinement"]["misfit"]["pressure"] < 0.05
    assert error(result.stages["refinement"], "sin(pi*(x + 1))") < 0.02


def test_from_zero_it_gets_through_a_slow_start():
    wave, source = WaveEquation("-60*sin(u)"), "4*exp(-((x - 0.2)/0.12)**2)"
    recording = fem_isp.simulate(source, wave, sensors=INTERVAL[0], t=T[::3], noise=0.02, resolution=0.02)
    result = reconstruct(recording, wave, refinement=Refinement(start="zero", resolution=0.05))
    assert result.converged and error(result.image, source) < 0.02


def test_settings_keep_their_own_region_and_survive_copying():
    for region in (np.array([-1.0, 1, 0, 2]), [[-1, 1], [0, 2]]):
        settings = Refinement(region=region, prior="tv", iterations=3)
        region[0] = 5
        assert list(np.ravel(settings.region)) == [-1, 1, 0, 2] and isinstance(settings.region, tuple)
        assert vars(pickle.loads(pickle.dumps(settings))) == vars(copy.deepcopy(settings)) == vars(settings)


def test_a_wrong_speed_gives_a_warned_picture_rather_than_zero():
    recording, source = ring_recording(noise=0.02, pressure_only=True)
    result = reconstruct(recording, WaveEquation(sound_speed=1.25), refinement=Refinement(iterations=20))
    assert error(result.image, source) < 0.8
    assert any("above the noise" in warning for warning in result.warnings)
    assert not result.report["refinement"]["gave_up"]


def test_a_nonlinear_fit_that_goes_nowhere_gives_up_at_a_stationary_point():
    wave = WaveEquation(nonlinearity="-300*sin(u)")
    recording = fem_isp.simulate("9*exp(-8*x**2)*cos(9*x)", wave, sensors=INTERVAL[0], t=T, resolution=0.02)
    result = reconstruct(recording, wave, refinement=Refinement(start="zero", resolution=0.04))
    assert result.iterations < result.report["refinement"]["iteration_limit"] and not result.converged
    assert [warning for warning in result.warnings if "gave up" in warning and "Do not trust" in warning]
