import numpy as np
import pytest
import ufl
from exact import Manufactured, distance, error, ring_recording

import fem_isp
from fem_isp import Contraction, DivergenceError, WaveEquation, reconstruct
from fem_isp.contraction.iteration import History, Step

INTERVAL = fem_isp.box_sensors([-1], [1], 1)
T = np.linspace(0, 2, 201)


@pytest.fixture(scope="module")
def sine_gordon():
    wave = WaveEquation("-60*sin(u)")
    return fem_isp.simulate("exp(-20*(x - 0.2)**2)", wave, sensors=INTERVAL[0], t=T), wave


@pytest.mark.parametrize(
    ("dimension", "meshes", "rates", "final"),
    [(1, (4, 8, 16), (3.5, 4.6), 1e-4), (2, (4, 8), (3.3, 4.8), 2e-3)],
)
def test_the_error_falls_as_the_fourth_power_of_the_cell_size(dimension, meshes, rates, final):
    problem = Manufactured(dimension)
    recording = problem.recording(*fem_isp.box_sensors([-1] * dimension, [1] * dimension, 33), T)
    errors = []
    for cells in meshes:
        settings = Contraction(cells=cells, epsilon=1e-10, tolerance=1e-6)
        errors.append(error(reconstruct(recording, problem.wave, contraction=settings).image, problem.source))
    observed = -np.diff(np.log2(errors))
    assert rates[0] < observed.min() <= observed.max() < rates[1]
    assert errors[-1] < final


def test_a_nonlinear_source_is_recovered_in_three_dimensions():
    problem = Manufactured(3)
    recording = problem.recording(*fem_isp.sphere_sensors(300), T[:161:5])
    result = reconstruct(recording, problem.wave, contraction=Contraction(cells=3))
    assert error(result.image, problem.source) < 0.04
    assert 2 < result.iterations < 8


def test_very_different_starts_reach_one_answer():
    problem = Manufactured(1)
    recording = problem.recording(*INTERVAL, T)

    def run(start):
        first = []
        settings = Contraction(cells=16, start=start, tolerance=1e-7, monitor=lambda n, _, p: first.append(p))
        return reconstruct(recording, problem.wave, contraction=settings), first[0].values

    reference, zero = run("zero")
    assert not zero.any()
    for start, size in (
        ("paper", 0.1),
        ("1000*cos(9*x)", 900),
        (-50.0, 49),
        (lambda x, t: 300 * ufl.sin(5 * x[0] + 7 * t), 250),
        (reference.solution, 0.9),
    ):
        result, guess = run(start)
        assert np.abs(guess).max() > size
        assert distance(result.image.values, reference.image.values) < 1e-6
    assert result.iterations <= 2


def test_an_earlier_image_is_a_start_though_it_is_nan_outside_the_sensors():
    recording, starts = ring_recording()[0], []
    first = reconstruct(recording, contraction=Contraction(cells=6)).image
    assert np.isnan(first.values).any()
    settings = Contraction(cells=6, start=first, monitor=lambda number, change, p: starts.append(p))
    assert distance(reconstruct(recording, contraction=settings).image.values, first.values) < 1e-5
    assert distance(starts[0].values, first.values) < 0.1


def test_without_the_weight_it_diverges_and_a_stronger_weight_is_faster(sine_gordon):
    with pytest.raises(DivergenceError, match=r"λ = 0.*larger `lambda_`"):
        reconstruct(*sine_gordon, contraction=Contraction(lambda_=0))
    counts = [
        reconstruct(*sine_gordon, contraction=Contraction(lambda_=value)).iterations for value in (3, 5, 8)
    ]
    assert counts[0] > counts[1] > counts[2]


def test_lambda_is_raised_until_the_iteration_contracts():
    wave, source = WaveEquation(nonlinearity="-150*sin(u)"), "exp(-20*x**2)"
    result = reconstruct(fem_isp.simulate(source, wave, sensors=INTERVAL[0], t=T), wave)
    report = result.report
    assert report["contraction"]["failed_attempts"][0]["lambda"] == 2.1 < report["settings"]["lambda"]
    assert "raised" in report["contraction"]["reasons"]["lambda"]
    assert error(result.image, source) < 0.03


def test_on_a_costly_mesh_lambda_is_raised_for_slowness_too_and_the_iterate_is_kept(sine_gordon, monkeypatch):
    patient, starts = reconstruct(*sine_gordon), []
    monkeypatch.setattr("fem_isp.contraction.planning.tuning.COSTLY_UNKNOWNS", 0)
    settings = Contraction(monitor=lambda number, change, p: number or starts.append(np.abs(p.values).max()))
    hasty = reconstruct(*sine_gordon, contraction=settings)
    assert not patient.report["contraction"]["failed_attempts"]
    assert "slowly" in hasty.report["contraction"]["failed_attempts"][0]["outcome"]
    assert starts[0] == 0 < starts[1]
    assert distance(hasty.image.values, patient.image.values) < 0.01


@pytest.mark.parametrize(
    ("changes", "is_slow"),
    [
        ([1000, 209, 81, 42, 32, 29, 25, 21, 20, 21, 19], True),
        ([1000, 181, 64, 28, 15, 12, 14, 9, 5, 4, 12], False),
        ([28, 9, 2.2, 2.1, 2, 4, 1.4, 1.4, 1.3, 1.2, 1.5], False),
    ],
)
def test_one_large_step_or_a_wavering_near_the_end_is_not_slowness(changes, is_slow):
    assert History([Step(*[change / 1000] * 4) for change in changes]).is_slow == is_slow


def test_an_iteration_cut_short_says_so(sine_gordon):
    result = reconstruct(*sine_gordon, contraction=Contraction(lambda_=8, iterations=6))
    assert (result.iterations, result.converged) == (6, False)
    assert "limit of iterations" in result.warnings[-1]


def test_the_cut_off_tames_an_unbounded_nonlinearity():
    source = "exp(-20*x**2)"
    recording = fem_isp.simulate(source, WaveEquation(nonlinearity="-u**3"), sensors=INTERVAL[0], t=T)
    settings = Contraction(start=100.0, lambda_=2.1)
    with pytest.raises(DivergenceError, match="`cutoff`"):
        reconstruct(recording, WaveEquation(nonlinearity="-u**3"), contraction=settings)
    result = reconstruct(recording, WaveEquation(nonlinearity="-u**3", cutoff=6), contraction=settings)
    assert error(result.image, source) < 0.005
    assert result.report["hypotheses"]["bounded_derivatives_of_F"]
