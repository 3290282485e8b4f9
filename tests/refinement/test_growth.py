"""Strong waves: the record that grows, and the coarse contraction that starts it."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from exact import error
from ranks import largest_difference

import fem_isp
from fem_isp import Contraction, Refinement, WaveEquation, cli, reconstruct
from fem_isp.contraction.iteration import NoContractionError
from fem_isp.contraction.stage import ContractionStage
from fem_isp.marching.exterior import Exterior
from fem_isp.marching.stepper import Stepper
from fem_isp.planning.survey import trace_facts
from fem_isp.refinement.growth import Growth
from fem_isp.refinement.stage import RefinementStage, Start
from fem_isp.workflow.solver import planned

ENDS, T = np.array([[-1.0], [1.0]]), np.linspace(0, 2.5, 201)
WAVE, FROM_ZERO = WaveEquation("-100*sin(u)"), Refinement(start="zero", resolution=0.03)


def spikes(seed):
    random = np.random.default_rng(seed)
    places, heights = random.uniform(0.2, 0.5, 2) * [-1, 1], random.uniform(5, 8, 2)
    return " + ".join(f"{a:.2f}*exp(-((x - {b:.2f})/0.08)**2)" for a, b in zip(heights, places, strict=True))


def recorded(source, wave=WAVE):
    return fem_isp.simulate(source, wave, sensors=ENDS, t=T, noise=0.02, resolution=0.01)


def test_a_growing_record_finds_sources_that_the_whole_record_misses(monkeypatch):
    cases = [(source, recorded(source)) for source in map(spikes, range(4))]

    def found():
        """Whether each source is. One that is not must have a warning."""
        results = [reconstruct(data, WAVE, refinement=FROM_ZERO, find_causes=False) for _, data in cases]
        is_right = [error(result.image, p) < 0.02 for result, (p, _) in zip(results, cases, strict=True)]
        assert is_right == [not result.warnings for result in results]
        return is_right

    assert sum(found()) >= 3
    monkeypatch.setattr(Growth, "following", lambda *arguments: (np.inf, 0))
    assert sum(found()) <= 1


def tikhonov(image):
    return np.sum(image.values**2) / 2, image.values


@pytest.mark.parametrize("options", [{"prior": "tv"}, {"nonnegative": True}, {"prior": tikhonov}])
def test_it_grows_under_any_prior(options):
    result = reconstruct(recorded(spikes(0)), WAVE, refinement=dataclasses.replace(FROM_ZERO, **options))
    assert result.report["refinement"]["growth_iterations"] and error(result.image, spikes(0)) < 0.05
    assert (np.nanmin(result.image.values) >= 0) == ("nonnegative" in options)


def test_marches_stop_at_the_samples_in_use(monkeypatch):
    recording, retreat, shares = recorded(spikes(0)), Stepper.retreat, []

    def counted(self, dual, first, last, *rest):
        shares.append(last / self.steps)
        retreat(self, dual, first, last, *rest)

    monkeypatch.setattr(Stepper, "retreat", counted)
    reconstruct(recording, WAVE, refinement=FROM_ZERO)
    assert shares == sorted(shares) and shares[0] < 0.3 and shares[-1] == 1


def test_a_start_that_explains_the_record_pays_nothing_for_it():
    wave = WaveEquation("-10*sin(u)")
    report = reconstruct(recorded("2*exp(-20*x**2)", wave), wave, refinement=Refinement()).report
    assert report["source"] == "refinement" and report["refinement"]["growth_iterations"] == 0


@pytest.mark.parametrize("limit", [1, 7, 30])
def test_a_limit_on_the_steps_holds_and_still_reaches_the_whole_record(limit):
    settings = dataclasses.replace(FROM_ZERO, iterations=limit)
    report = reconstruct(recorded(spikes(0)), WAVE, refinement=settings, find_causes=False).report[
        "refinement"
    ]
    assert report["iterations"] == limit and report["growth_iterations"] <= 2 * limit / 3


@pytest.mark.parametrize("options", [{"nonnegative": True}, {"prior": tikhonov}])
def test_it_grows_after_incoming_waves_are_fitted_and_resumes_anywhere(options):
    """A part of this source lies beyond a sensor."""
    recording, saves = recorded(f"{spikes(0)} + exp(-6*(x - 1.2)**2)"), []
    settings = Refinement(resolution=0.05, iterations=15, **options)
    plan = planned(fem_isp.Solver(WAVE, refinement=settings), trace_facts(recording))[1].refinement
    nothing = plan.problem.lattice().spline(np.zeros(plan.problem.lattice().size))

    def fitted(saved):
        store = SimpleNamespace(load=lambda *job: saved, save=lambda job, arrays: saves.append(arrays))
        return RefinementStage(plan, lambda variant: store).run(Start(nothing, 0 * recording.pressure))

    progress = fitted(None).progress
    settled = progress.round_ends[1]
    assert plan.outsides == ("unknown",) and settled < progress.grown < progress.iterations == settled + 15
    early, late = (fitted(saves[step - 1]) for step in (settled - 1, progress.grown))
    assert early.resumed_at == settled - 1 and early.progress.grown > early.progress.round_ends[1]
    assert late.resumed_at == late.progress.grown == progress.grown


@pytest.mark.parallel(3)
def test_ranks_agree():
    wave, sensors = WaveEquation("-40*sin(u)"), fem_isp.ring_sensors(32)[0]
    recording = fem_isp.simulate(
        "4*exp(-12*x**2 - 20*y**2)", wave, sensors=sensors, t=T[:161:4], resolution=0.06
    )
    settings = Refinement(start="zero", resolution=0.15, iterations=15)

    def solve(recording, comm):
        result = reconstruct(recording, wave, refinement=settings, find_causes=False, comm=comm)
        assert result.report["refinement"]["growth_iterations"] >= 6
        return result

    assert largest_difference(solve, [recording]) < 1e-6


@pytest.fixture
def unsettled(monkeypatch):
    """The contraction on its full mesh settles at no λ."""
    attempt = ContractionStage._attempt

    def failing(self, *arguments, **options):
        if not self.plan.hands_on:
            raise NoContractionError("the changes had stopped falling")
        return attempt(self, *arguments, **options)

    monkeypatch.setattr(ContractionStage, "_attempt", failing)


def test_a_contraction_that_does_not_settle_hands_over_unless_it_was_asked_for(unsettled):
    recording = recorded(source := "4*exp(-12*x**2)")
    result = reconstruct(recording, WAVE)
    assert (result.report["source"], result.report["refinement"]["start"]) == ("refinement", "contraction")
    assert "did not settle" in result.report["plan"]["stages"]["reason"]
    assert result.converged and not result.warnings and error(result.image, source) < 0.01
    for options in ({"refinement": False}, {"contraction": Contraction(cells=48)}, {"uncertainty": 4}):
        with pytest.raises(fem_isp.DivergenceError, match="stopped falling"):
            reconstruct(recording, WAVE, **options)


def test_where_no_start_explains_the_data_both_are_tried_and_a_warning_says_so(unsettled, caplog):
    caplog.set_level("INFO", "fem_isp")
    result = reconstruct(recorded(spikes(0)), WaveEquation("-100*sin(u) - 40*u"), find_causes=False)
    assert "from the other start" in caplog.text
    assert {"misfit", "refinement-gave-up"} & {finding["code"] for finding in result.report["findings"]}
    assert any("may echo" in warning for warning in result.warnings)


@pytest.mark.filterwarnings("error")
def test_a_fit_whose_wave_blows_up_as_the_record_grows_ends_with_a_finite_one(monkeypatch):
    attempt, fits = RefinementStage._attempt, []
    monkeypatch.setattr(RefinementStage, "_attempt", lambda *given: fits.append(attempt(*given)) or fits[-1])
    wave = WaveEquation("-20*sin(u)")
    recording = fem_isp.simulate("3*exp(-20*x**2)", wave, sensors=ENDS, t=T, noise=0.02, resolution=0.015)
    reconstruct(recording, WaveEquation("2*u**3"), refinement=Refinement(resolution=0.06), find_causes=False)
    assert len(fits) == 2 and all(fit.misfit < 2 for fit in fits)


@pytest.mark.parametrize("missed", [0.2, 1.0])
def test_a_start_whose_wave_blows_up_gives_way_to_zero(unsettled, monkeypatch, missed):
    run, wave = RefinementStage.run, WaveEquation("-20*sin(u) + 0.01*u**5")

    def from_too_tall(self, start):
        source = dataclasses.replace(start.source, coefficients=100 * start.source.coefficients)
        return run(self, dataclasses.replace(start, source=source, missed=missed))

    monkeypatch.setattr(RefinementStage, "run", from_too_tall)
    monkeypatch.setattr("fem_isp.refinement.stage._DOUBTFUL", 0.0)
    recording = fem_isp.simulate(source := "exp(-20*x**2)", wave, sensors=ENDS, t=T)
    result = reconstruct(recording, wave)
    assert result.report["refinement"]["start"] == "zero" and error(result.image, source) < 0.01


def test_the_fit_goes_on_if_the_march_outside_the_sensors_fails(monkeypatch):
    def failing(self, pressure):
        raise fem_isp.DivergenceError("the wave outside the sensors is not finite")

    monkeypatch.setattr(Exterior, "normal_derivative", failing)
    result = reconstruct(dataclasses.replace(recorded(spikes(0)), normal_derivative=None), WAVE)
    assert result.report["source"] == "refinement" and error(result.image, spikes(0)) < 0.05


def test_a_limit_on_the_steps_does_not_change_the_start_that_a_checkpoint_belongs_to():
    wave, sensors = WaveEquation("-150*sin(u)"), fem_isp.ring_sensors(128)[0]
    facts = trace_facts(
        fem_isp.simulate("5*exp(-9*x**2 - 9*y**2)", wave, sensors=sensors, t=T, resolution=0.04)
    )
    for limit in (None, 5, 100_000):
        assert planned(fem_isp.Solver(wave, refinement=Refinement(iterations=limit)), facts)[
            1
        ].stages.is_coarse


def test_a_right_source_is_not_called_blurred_for_the_late_samples_that_a_large_lambda_lets_go():
    recording = recorded(source := "4*exp(-8*x**2)")
    fine, coarse = (
        reconstruct(recording, WAVE, contraction=Contraction(cells=n, lambda_=8.6)) for n in (48, 6)
    )
    assert fine.report["misfit"] > 0.03 and error(fine.image, source) < 0.02 and not fine.warnings
    assert "mesh-too-coarse" in [finding["code"] for finding in coarse.report["findings"]]


def test_no_refine_goes_with_no_other_flag_of_the_refinement(tmp_path, capsys):
    recorded("exp(-20*x**2)", None).save(path := tmp_path / "data.npz")
    command = [
        "reconstruct",
        str(path),
        "--cells=12",
        "--no-plot",
        "--out",
        str(tmp_path / "out"),
    ]
    assert cli.main([*command, "--no-refine", "--nonnegative"]) != 0
    assert "--no-refine cannot go with" in capsys.readouterr().err
    assert cli.main([*command, "--no-refine"]) == 0
    assert "source from the contraction" in capsys.readouterr().out
