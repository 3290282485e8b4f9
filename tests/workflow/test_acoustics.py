"""Westervelt's term and the loss, through every entry point. The data come from a finer, different scheme."""

import json
import pickle

import exact
import numpy as np
import pytest
import scipy.integrate
from commands import ROOT
from exact import distance
from mpi4py import MPI
from radial import acoustic_traces, radial_recording, radial_source

import fem_isp
from fem_isp import Contraction, Refinement, WaveEquation
from fem_isp.cli import main
from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.estimation import stage, trials
from fem_isp.geometry.grid import Grid
from fem_isp.io.models import read_model

ENDS, TIMES = [[-1.0], [1.0]], np.linspace(0, 2.5, 201)
SOURCE = "exp(-15*(x - 0.2)**2)"
TISSUE = WaveEquation(westervelt=0.1, loss=0.05, loss_order=0.5)


def recorded(wave, source=SOURCE, **options):
    return fem_isp.simulate(source, wave, **{"sensors": ENDS, "t": TIMES, "resolution": 0.01} | options)


def solved(recording, wave, **settings):
    return fem_isp.reconstruct(recording, wave, contraction=Contraction(**settings), find_causes=False)


def error(result, source=SOURCE):
    return exact.error(result.image, source)


@pytest.mark.parametrize("order", [0.1, 0.5, 0.95])
def test_caputos_derivative_of_the_functions_of_time_is_exact(order):
    product = ProductSpace(Grid.whole(np.arange(2.0)), np.linspace(0, 2, 5), MPI.COMM_SELF)
    rule, values = product.time_rule(3, order), np.random.default_rng(0).normal(size=10)

    def slope(s):
        return (product.time.tabulate(np.array([[s]]), derivative=(1,)) @ values)[0]

    start = np.floor(2 * (t := rule.times[-2])) / 2
    recent = scipy.integrate.quad(slope, start, t, weight="alg", wvar=(0, -order))[0]
    earlier = scipy.integrate.quad(lambda s: slope(s) * (t - s) ** -order, 0, start, points=[0.5, 1])[0]
    assert rule.basis[3][-2] @ values == pytest.approx((recent + earlier) / scipy.special.gamma(1 - order))


def test_the_contraction_converges_on_fine_meshes_in_a_varying_medium():
    model = read_model(ROOT / "forms/lossy_westervelt.py")
    source, wave = model.pop("source"), WaveEquation(**model)
    recording = recorded(wave, source)
    results = [solved(recording, wave, cells=cells) for cells in (6, 32)]
    coarse, fine = (error(each, source) for each in results)
    assert coarse > 0.01 and fine < 0.003
    assert results[1].converged and not results[1].warnings
    assert results[1].report["hypotheses"]["papers_equation"] is False


def test_viscosity_gives_one_answer_by_every_solver_and_in_any_units():
    wave = WaveEquation(loss="0.01 + 0.005*sin(x)")
    recording = recorded(wave)
    ways = [{"linear_solver": "modal"}, {"assembly": "space-time"}]
    first, *others = (solved(recording, wave, cells=16, tolerance=1e-5, **way) for way in ways)
    g, t = recording.normal_derivative * 1e8, TIMES / 1.5e5
    in_si = fem_isp.Recording(
        sensors=recording.sensors / 100, t=t, pressure=1e6 * recording.pressure, normal_derivative=g
    )
    wave = WaveEquation(loss="(0.01 + 0.005*sin(100*x)) / 1.5e5", sound_speed=1500)
    scaled = solved(in_si, wave, cells=16).image.values / 1e6
    assert error(first) < 0.01
    for values in (scaled, *(each.image.values for each in others)):
        assert distance(values, first.image.values) < 1e-3


def test_the_contraction_needs_the_loss_only_inside_the_sensors():
    recording = recorded(WaveEquation(loss="0.01*min(max(1 + x, 0), 2)"))
    assert error(solved(recording, WaveEquation(loss="0.01*(1 + x)"), cells=16)) < 0.01


def test_pressure_alone_error_bars_and_the_refinement():
    recording, coarse = recorded(TISSUE, pressure_only=True, noise=0.01), Contraction(cells=8)
    fit = Refinement(resolution=0.07, iterations=12)
    result = fem_isp.reconstruct(
        recording, TISSUE, contraction=coarse, refinement=fit, uncertainty=2, find_causes=False
    )
    assert exact.error(result.stages["contraction"], SOURCE) < 0.04
    assert 1e-4 < np.nanmean(result.std.values) < 0.01
    assert result.report["source"] == "refinement" and error(result) < 0.01


def test_an_unknown_constant(monkeypatch):
    monkeypatch.setattr(stage, "GUESSES", 4)
    monkeypatch.setattr(trials, "DRAWS", 3)
    wave = WaveEquation(westervelt="a", unknowns={"a": (0, 0.25)})
    result = solved(recorded(WaveEquation(westervelt=0.1)), wave, cells=6)
    assert result.report["unknowns"]["a"]["value"] == pytest.approx(0.1, rel=0.1)
    assert "one standard error" in repr(result)


def test_the_forward_model_and_its_transpose():
    recording = recorded(TISSUE)
    model = fem_isp.ForwardModel(recording, TISSUE, resolution=0.03)
    source = fem_isp.sample(SOURCE, model.axes).values
    assert distance(model(source), model.data) < 0.005
    jacobian, random = model.linearised(source), np.random.default_rng(0)
    change, weights = random.normal(size=source.size), random.normal(size=model.data.size)
    assert weights @ (jacobian @ change) == pytest.approx(change @ (jacobian.T @ weights))
    with pytest.raises(fem_isp.DivergenceError):
        model(4.7 * source)


@pytest.mark.parallel(2)
def test_an_open_array():
    source, sensors = "exp(-8*(x**2 + (y + 0.1)**2))", fem_isp.ring_sensors(36, degrees=270)[0]
    recording = recorded(TISSUE, source, sensors=sensors, t=TIMES[::4], pressure_only=True, resolution=0.07)
    settings = Contraction(cells=7, iterations=4)
    result = fem_isp.reconstruct(recording, TISSUE, contraction=settings, refinement=False, find_causes=False)
    assert error(result, source) < 0.1


def test_a_radial_wave_in_three_dimensions():
    centre, sensors = np.array([0.05, 0.0, -0.05]), fem_isp.box_sensors([-1] * 3, [1] * 3, 8)

    def profile(r):
        return np.exp(-6 * r**2)

    def traces(*given):
        return acoustic_traces(*given, step=0.02)

    recording = radial_recording(*sensors, TIMES[:161:4], centre, profile, (0.1, 0.05, 0.5), traces=traces)
    result = solved(recording, TISSUE, cells=5, linear_solver="tensor", tolerance=0.01)
    assert error(result, radial_source(centre, profile)) < 0.06


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("map.npz", x=np.array([-9.0, 9.0]), loss=np.full(2, 0.05))
    recorded(WaveEquation(westervelt=-0.1, loss=0.05, loss_order=0.5)).save("data.npz")
    words = "reconstruct --westervelt -0.1+0*x --loss map.npz 0.5 data.npz --cells 16 --no-plot --out result"
    assert main(words.split()) == 0
    report = json.loads((tmp_path / "result/report.json").read_text())
    assert report["settings"]["loss_order"] == 0.5 and not report["warnings"]
    assert report["plan"]["finest_wavelength"]["value"] == pytest.approx(0.11, rel=0.2)
    for loss in ("-0.1", "0.1 0", "0.1 1.5", "0.1 half", "0.1 0.5 3", "0.1*x"):
        assert main(f"reconstruct data.npz --out refused --loss {loss}".split()) != 0


@pytest.mark.parametrize(("own", "use"), [("loss = 0.5", "loss"), ("def loss(x): return 0.5", "loss(x)")])
def test_a_model_files_own_variable_is_not_taken_for_the_loss(tmp_path, caplog, own, use):
    damping = f"{own}\ndef nonlinearity(x, t, u, u_t, grad_u): return -{use} * u_t\n"
    (path := tmp_path / "model.py").write_text(damping)
    assert list(read_model(path)) == ["nonlinearity"] and "loss_order" in caplog.text
    path.write_text(damping + "loss_order = 1\n")
    assert "loss" in read_model(path)


def test_zero_terms_leave_the_plain_equation():
    wave = pickle.loads(pickle.dumps(WaveEquation(westervelt=0, loss=0.0, loss_order=0.5)))
    assert np.array_equal(recorded(wave).pressure, recorded(WaveEquation()).pressure)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"linear_solver": "direct"}, "never formed"),
        ({"assembly": "space-time"}, "never formed"),
        ({"theorem": True}, "does not cover `westervelt` or `loss`"),
    ],
)
def test_what_cannot_work_is_refused(settings, cause):
    with pytest.raises(fem_isp.InputError, match=cause):
        fem_isp.reconstruct(recorded(TISSUE), TISSUE, contraction=Contraction(**settings))


def test_a_stall_does_not_suggest_a_solver_that_would_be_refused():
    settings = Contraction(cells=8, petsc_options={"ksp_max_it": 1})
    with pytest.raises(fem_isp.DivergenceError, match="stalled") as caught:
        fem_isp.reconstruct(recorded(TISSUE), TISSUE, contraction=settings)
    assert "direct" not in str(caught.value)
