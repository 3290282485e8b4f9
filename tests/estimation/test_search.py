"""Unknown constants from end to end, on a string whose traces come from plain differences."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest
import ufl
from exact import distance
from mpi4py import MPI

import fem_isp
from fem_isp import Contraction, WaveEquation, reconstruct
from fem_isp.cli import main
from fem_isp.contraction.iteration import iterate
from fem_isp.contraction.linear.direct import DirectSolver
from fem_isp.estimation import stage, trials
from fem_isp.estimation.minima import Minimiser

CELLS = Contraction(cells=12)


def source(x):
    return 3 * np.exp(-10 * (x - 0.1) ** 2)


def record(speed=1.0, force=lambda x, u: -20 * np.sin(u), noise=0.03):
    x, t, ends = np.linspace(-3, 3, 601), np.linspace(0, 2, 401), np.array([[-1.0], [1.0]])
    u = [source(x)]
    for n in range(t.size - 1):
        push = (speed * t[1]) ** 2 * (np.convolve(u[n], [1, -2, 1], "same") / 0.01**2 + force(x, u[n]))
        u.append(2 * u[n] - u[n - 1] + push if n else u[0] + push / 2)
    u = np.array(u[::4]).T
    traces = np.array([u[[200, 400]], ends * np.gradient(u, 0.01, axis=0)[[200, 400]]])
    f, g = traces * (1 + noise * np.random.default_rng(0).uniform(-1, 1, traces.shape))
    return fem_isp.Recording(sensors=ends, normals=ends, t=t[::4], pressure=f, normal_derivative=g)


RECORDING = record()


def codes(result):
    return [finding["code"] for finding in result.report["findings"]]


@pytest.mark.parallel(2)
def test_the_command_finds_a_constant_with_one_factor(shared_path, capsys, monkeypatch):
    monkeypatch.setattr(stage, "GUESSES", 4)
    factors, factor, is_root = [], DirectSolver.factor, MPI.COMM_WORLD.rank == 0
    monkeypatch.setattr(DirectSolver, "factor", lambda solver: factors.append(factor(solver)))
    if is_root:
        RECORDING.save(shared_path / "data.npz")
    MPI.COMM_WORLD.barrier()
    flags = ["--nonlinearity", "-a*sin(u)", "--unknown", "a", "-5", "45", "--cells", "12"]
    assert (
        main(["reconstruct", str(shared_path / "data.npz"), *flags, "--out", str(shared_path / "out")]) == 0
    )
    result = fem_isp.Result.load(shared_path / "out")
    found = result.report["unknowns"]["a"]
    assert found["value"] == pytest.approx(20, abs=3 * found["standard_error"])
    assert found["value"] == pytest.approx(20, rel=0.01) and 0.02 < found["standard_error"] < 0.15
    assert distance(result.image.values, source(result.image.axes[0])) < 0.02
    assert len(factors) == 1 and result.warnings == []
    if is_root:
        assert f"a = {found['value']:.3f} ± " in capsys.readouterr().out
        assert (shared_path / "out/unknowns.png").exists()


def test_the_joint_fit_finds_the_speed_and_a_constant_from_pressure_alone(monkeypatch):
    monkeypatch.setattr(stage, "GUESSES", 2)
    monkeypatch.setattr(trials, "DRAWS", 3)
    wave = WaveEquation(
        lambda x, t, u, u_t, grad_u, a: -a * ufl.sin(u),
        sound_speed=lambda x, s: s * np.ones_like(x[0]),
        unknowns={"a": (10, 30), "s": (0.9, 1.25)},
    )
    recording, fit = replace(record(1.1), normal_derivative=None), fem_isp.Refinement(resolution=0.06)
    result = reconstruct(recording, wave, contraction=CELLS, refinement=fit)
    a, s = result.report["unknowns"].values()
    assert result.report["search"]["values"] == pytest.approx({"a": 20, "s": 1.1}, rel=0.05)
    for found, truth in ((a, 20), (s, 1.1)):
        assert found["from"] == "refinement" and found["standard_error"] < 0.02 * truth
        assert found["value"] == pytest.approx(truth, abs=3 * found["standard_error"])
    assert a["correlations"]["s"] == pytest.approx(s["correlations"]["a"]) and result.warnings == []


def test_the_draws_give_the_true_scatter_though_the_survey_halves_the_noise(monkeypatch):
    wave, exact = WaveEquation("-a*sin(u)", unknowns={"a": (10, 30)}), record(noise=0)
    clean = np.array([exact.pressure, exact.normal_derivative])

    def compare(search):
        search._progress, point, each = lambda done, total: None, np.array([0.5]), search._trials
        data = search._plan.contraction.data
        data.recorded_std = 0.03 / np.sqrt(3) * np.abs(clean) / 2
        slopes = search._minimiser.slopes(point, each.residual(point, False))
        stated = np.linalg.norm(each.noise_effects(point, slopes, lambda: None) @ slopes)
        pulls, last = [], each._last
        for gains in 1 + 0.03 * np.random.default_rng(1).uniform(-1, 1, (60, *clean.shape)):
            iterate(last.system, gains * clean, u := last.u.copy(), 1e-3, 20)
            pulls.append(each._replay.residual(last.system.source(u), (gains * clean)[0]).ravel() @ slopes)
        raise StopIteration(stated / np.std(pulls))

    monkeypatch.setattr(stage.SearchStage, "run", compare)
    with pytest.raises(StopIteration) as ratio:
        reconstruct(RECORDING, wave, contraction=CELLS)
    assert 0.75 < ratio.value.value < 1.33


def test_the_edge_of_a_potential_is_found_to_within_its_error(monkeypatch):
    monkeypatch.setattr(stage, "GUESSES", 2)
    monkeypatch.setattr(trials, "DRAWS", 3)
    recording = record(force=lambda x, u: -6 * (x > -0.205) * u)
    wave = WaveEquation("-6*(x > b)*u", unknowns={"b": (-0.7, 0.5)})
    # With a prior of one's own, the refinement's answer always stands.
    fit = fem_isp.Refinement(resolution=0.06, prior=lambda p: (0.0, 0 * p.values), iterations=8)
    result = reconstruct(recording, wave, contraction=CELLS, refinement=fit, find_causes=False)
    found = result.report["unknowns"]["b"]
    assert found["from"] == "refinement" and "unknowns-undetermined" not in codes(result)
    assert abs(found["value"] + 0.205) < 3 * found["standard_error"] < 0.1


@pytest.fixture
def found_with(monkeypatch):
    """Runs all but the guesses' solves. F is −a sin u, and the traces' misfit is a formula of a and b."""
    shapes = np.linalg.qr(np.random.default_rng(0).normal(size=(202, 3)))[0]

    def run(effects, *, noise=1e-3):
        def residual(self, point, is_rough):
            parts = effects(
                *self._search.values_at(point), self._plan.attempts[self.attempt].weights.strength
            )
            self.failure = "it diverged" if parts is None else self.failure
            return None if parts is None else shapes @ parts

        def noise_effects(*arguments):
            if noise is None:
                raise fem_isp.DivergenceError("it diverged")
            return noise * np.eye(len(shapes))

        monkeypatch.setattr(trials.Trials, "residual", residual)
        monkeypatch.setattr(trials.Trials, "noise_effects", noise_effects)
        wave = WaveEquation(
            lambda x, t, u, u_t, g, a, b: -a * ufl.sin(u), unknowns={"a": (0, 50), "b": (-1, 1)}
        )
        return reconstruct(RECORDING, wave, contraction=CELLS, find_causes=False)

    return run


def test_standard_errors_and_correlations_are_those_of_least_squares(found_with):
    slopes = np.array([[0.02, 0.3], [0.0, 0.2], [0.0, 0.0]])
    result = found_with(lambda a, b, _: slopes @ [a - 20, b - 0.5])
    (a, b), covariance = result.report["unknowns"].values(), 1e-6 * np.linalg.inv(slopes.T @ slopes)
    errors = np.sqrt(np.diag(covariance))
    assert [a["standard_error"], b["standard_error"]] == pytest.approx(errors, rel=0.01)
    assert a["correlations"]["b"] == pytest.approx(covariance[0, 1] / errors.prod(), abs=0.03)
    assert (a["value"], b["value"], codes(result)) == (pytest.approx(20), pytest.approx(0.5), [])


@pytest.mark.parametrize(
    ("effects", "code", "words"),
    [
        (lambda a, b, _: [(a - 20) / 20, 0, 0], "unknowns-undetermined", "do not determine b"),
        (lambda a, b, _: [(a - 20) / 20, b / 1e3, 0], "unknowns-undetermined", "do not determine b"),
        (lambda a, b, _: [(a - 20) / 20, b / 100, 0.05], "unknowns-undetermined", "do not determine b"),
        (lambda a, b, _: [(a + b / 9 - 20) / 20, 0, 0], "unknowns-undetermined", "combination of a and b"),
        (lambda a, b, _: [(a - 20) / 200, b * b - 0.4, 0.01], "unknowns-undetermined", "0.632"),
        (lambda a, b, _: [(a - 20) / 20, (b - 1.2) / 5, 0], "unknown-at-end", "b, 1, lies at the upper end"),
        (lambda a, b, _: [(a - 20) / 20, b, 0.4], "unknowns-explain-nothing", "leaves 40%"),
    ],
)
def test_what_the_data_do_not_settle_is_said(found_with, effects, code, words):
    result = found_with(effects)
    assert codes(result) == [code] and words in result.warnings[0]
    json.dumps(result.report, allow_nan=False)


def test_lambda_is_raised_only_if_no_guess_that_converges_explains_the_data(found_with):
    for limit, strength in ((30, 2.1), (15, 3.4)):
        result = found_with(lambda a, b, at: [(a - 20) / 20, b, 0] if a < limit or at > 3 else None)  # noqa: B023
        assert result.report["search"]["lambda"] == strength
        assert result.report["unknowns"]["a"]["value"] == pytest.approx(20)
    with pytest.raises(fem_isp.DivergenceError, match="every guess"):
        found_with(lambda a, b, _: None)


def test_values_without_a_search_or_without_errors_are_marked(found_with):
    result = found_with(lambda a, b, _: [(a - 20) / 20, b, 0], noise=None)
    assert codes(result) == ["unknowns-rough"] and result.report["unknowns"]["a"]["standard_error"] is None
    one = fem_isp.Recording(sensors=RECORDING.sensors[:1], t=RECORDING.t, pressure=RECORDING.pressure[:1])
    fit = fem_isp.Refinement(resolution=0.2, region=[-0.9, 1], iterations=3)
    result = reconstruct(
        one, WaveEquation("-a*u", unknowns={"a": (0, 50)}), refinement=fit, find_causes=False
    )
    assert "unknowns-not-searched" in codes(result) and result.report["search"] is None


def test_the_search_shows_its_progress(found_with, caplog):
    with caplog.at_level(logging.DEBUG, "fem_isp"):
        found_with(lambda a, b, _: [(a - 20) / 20, b, 0])
    bars = [each.progress for each in caplog.records if getattr(each, "progress", [""])[0] == "searching"]
    shares = [done / total for _, done, total in bars]
    assert shares == sorted(shares) and 0.7 < shares[-2] < shares[-1] == 1


@pytest.mark.parallel(2)
def test_what_cannot_work_is_refused_before_any_solve(monkeypatch):
    monkeypatch.setattr(Minimiser, "misfit", None)
    in_f = WaveEquation("-a*u", unknowns={"a": (0, 1)})
    loud = replace(RECORDING, pressure=RECORDING.pressure + 3)
    for recording, wave, settings, message in [
        (RECORDING, WaveEquation(coefficient="1 + a*x**2", unknowns={"a": (-2, 4)}), {}, "a = -2.*positive"),
        (
            RECORDING,
            WaveEquation(sound_speed="s", unknowns={"s": (0, 2)}),
            {},
            "s = 0.*speed must be positive",
        ),
        (RECORDING, replace(in_f, on_iterate=print), {}, "on_iterate"),
        (RECORDING, in_f, {"initial_velocity_weight": 0}, "leaves q unknown"),
        (loud, in_f, {}, "march in free space"),
    ]:
        with pytest.raises(fem_isp.InputError, match=message):
            reconstruct(recording, wave, contraction=Contraction(**settings))
    with pytest.raises(fem_isp.InputError, match="a number in place of a"):
        fem_isp.simulate("exp(-x**2)", in_f, sensors=RECORDING.sensors, t=RECORDING.t)
