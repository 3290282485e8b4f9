"""Between walls, partial data give the right source or a warning that names the walls."""

from dataclasses import replace

import numpy as np
import pytest
from exact import error, gaussian, gaussian_recording, standing_waves

import fem_isp
from fem_isp import Contraction, WaveEquation, reconstruct
from fem_isp.diagnosis.diagnose import before_solving
from fem_isp.planning import plan
from fem_isp.planning.survey import trace_facts
from fem_isp.traces.conditioning import screen
from fem_isp.traces.faults import faults
from fem_isp.traces.noise import recorded
from fem_isp.workflow.solver import planned

T, CENTRE, WIDTH = np.linspace(0, 3, 91), (0.2, -0.1, 0.0), 0.25
COARSE, ENDS = Contraction(cells=8), np.array([[-1.0], [1.0]])


def heard(walls, unheard=(), filler=np.nan, t=T, **options):
    """On the ``unheard`` walls, the filler stands for whichever of f and g is not zero."""
    recording, wall = standing_waves(walls, t, CENTRE[: len(walls) // 2], WIDTH, noise=0.01, **options)
    parts = {name: getattr(recording, name) for name in ("pressure", "normal_derivative")}
    lacks = np.isin(wall, unheard)[:, None]
    return replace(recording, **{n: np.where(lacks & (p != 0), filler, p) for n, p in parts.items()})


def codes(result):
    return {finding["code"] for finding in result.report["findings"]}


@pytest.mark.parametrize(
    ("walls", "unheard", "filler"),
    [
        ("hh", [1], 0.0),
        ("ss", [0], 0.0),
        ("hs", [1], np.nan),
        ("hhhh", [3], np.nan),
        ("ssss", [0, 2], np.nan),
        pytest.param("hssh", [1, 3], np.nan, marks=pytest.mark.parallel(2)),
    ],
)
def test_echoes_stand_in_for_walls_that_are_not_heard(walls, unheard, filler):
    result = reconstruct(heard(walls, unheard, filler), contraction=COARSE if len(walls) > 2 else None)
    assert error(result.image, gaussian(CENTRE[: len(walls) // 2], WIDTH)) < 0.04
    assert codes(result) == {"missing-samples"}
    assert not result.report["hypotheses"]["data_on_whole_boundary"]


@pytest.mark.parametrize("seed", range(9))
def test_a_walls_zeros_are_kept_and_those_that_stand_for_no_data_are_not(seed):
    random, sides = np.random.default_rng(seed), 2 + 2 * (seed % 3)
    walls = "".join(random.choice(["h", "s"], sides if seed < 3 else 1).repeat(1 if seed < 3 else sides))
    unheard, options = random.permutation(sides)[: sides // 2], {"t": T[::3], "count": 6, "seed": seed}
    expected = heard(walls, unheard, **options)
    found = screen(heard(walls, unheard, np.nan if seed < 3 else 0.0, **options))
    np.testing.assert_array_equal(found.pressure, expected.pressure)
    np.testing.assert_array_equal(found.normal_derivative, expected.normal_derivative)
    facts = trace_facts(found)
    assert facts.has_walls and facts.surrounds and facts.is_partial and not faults(found)["dead_channels"]


@pytest.mark.parametrize("walls", ["hssh", "ssss"])
def test_a_corner_where_f_and_g_are_zero_is_no_dead_channel(walls):
    recording = standing_waves(walls, T[::3], CENTRE[:2], WIDTH, count=8)[0]
    recording.normal_derivative[np.abs(recording.normal_derivative) < 1e-12] = 0
    assert screen(recording) is recording


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("walls", ["ssss", "hhhh", "hssh"])
def test_a_lone_silent_sensor_on_a_wall_is_dead(walls, noise):
    recording = standing_waves(walls, T[::3], CENTRE[:2], WIDTH, noise=noise)[0]
    recording.pressure[[8, 22]] = recording.normal_derivative[[8, 22]] = 0
    assert faults(screen(recording)) == {"dead_channels": [8, 22], "missing_samples": 0}


@pytest.mark.parametrize(("a", "is_amplified"), [(8, True), (2, False)])
def test_noise_that_f_amplifies_on_its_way_to_a_lone_wall_is_named(a, is_amplified):
    """Under F = −au, a mode of wavenumber k between hard walls has the frequency √(k² + a)."""
    k = np.arange(20) * np.pi / 2
    sizes = WIDTH * np.sqrt(2 * np.pi) * np.exp(-((k * WIDTH) ** 2) / 2) * np.cos(k) / (1 + (k == 0))
    f = sizes @ np.cos(np.outer(np.sqrt(k**2 + a), T))
    f = np.random.default_rng(0).normal(f, 0.02 * f.std())
    recording = fem_isp.Recording(
        sensors=ENDS, normals=ENDS, t=T, pressure=[f, np.nan * f], normal_derivative=[0 * f] * 2
    )
    result = reconstruct(recording, WaveEquation(f"-{a}*u"), contraction=Contraction(cells=8, lambda_=a / 6))
    assert codes(result) - {"missing-samples"} == ({"noise-amplified"} if is_amplified else set())
    assert is_amplified or error(result.image, gaussian([0.0], WIDTH)) < 0.03


@pytest.mark.parametrize("seed", range(6))
def test_free_space_shows_no_walls_however_little_of_it_has_g(seed):
    random, (sensors, normals) = np.random.default_rng(seed), fem_isp.box_sensors([-1, -1], [1, 1], 16)
    t, centre = np.linspace(0, random.uniform(0.8, 2.5), 40), random.uniform(-0.5, 0.5, 2)
    whole = gaussian_recording(sensors, normals, t, centre, 0.12, noise=0.05 * (seed % 2), seed=seed)
    nearest = np.argsort(np.linalg.norm(sensors - centre, axis=1)).argsort()[:, None] < 4
    part = replace(whole, normal_derivative=np.where(nearest, whole.normal_derivative, np.nan))
    facts = [trace_facts(screen(each)) for each in (whole, part)]
    assert [(each.has_walls, each.is_partial) for each in facts] == [(False, False), (False, True)]


@pytest.mark.parametrize(
    ("layout", "is_partial"),
    [
        (fem_isp.ring_sensors(64, degrees=310), True),
        (fem_isp.ring_sensors(200, degrees=350), False),
        (fem_isp.ring_sensors(8), False),
        (fem_isp.box_sensors([-2, -1], [2, 1], 6), False),
        (fem_isp.box_sensors([-1] * 3, [1] * 3, 4), False),
        (fem_isp.sphere_sensors(60), False),
        ([each[fem_isp.sphere_sensors(600)[0][:, 2] < 0.85] for each in fem_isp.sphere_sensors(600)], True),
    ],
)
def test_sensors_that_close_but_leave_an_opening_give_partial_data(layout, is_partial):
    facts = trace_facts(fem_isp.Recording(sensors=layout[0], t=T[:4], pressure=np.ones((len(layout[0]), 4))))
    assert facts.surrounds and facts.is_partial == is_partial


def test_a_wall_with_neither_f_nor_g_is_not_taken_for_free_space():
    recording = heard("hhhh", [3])
    blank = replace(recording, normal_derivative=0 * recording.pressure)
    assert error(reconstruct(blank, contraction=COARSE).image, gaussian(CENTRE[:2], WIDTH)) < 0.1


def test_too_few_walls_or_too_short_a_record_are_named():
    assert "walls-unheard" in codes(reconstruct(heard("ssss", [1, 2, 3]), contraction=Contraction(cells=4)))
    assert "record-too-short" in codes(reconstruct(heard("hh", [1], t=T / 2)))


@pytest.mark.parametrize("walls", ["ss", "hh", "hs"])
@pytest.mark.parametrize(("lost", "code"), [(T > 0.7, "record-too-short"), (T < 0.9, "record-starts-late")])
def test_a_walls_zeros_do_not_count_as_a_record(walls, lost, code):
    whole = heard(walls)
    parts = {name: np.where(lost & (part != 0), np.nan, part) for name, part in recorded(whole).items()}
    _, made = planned(fem_isp.Solver(), trace_facts(screen(replace(whole, **parts))))
    assert code in {finding.code for finding in before_solving(made)}


def test_walls_that_do_not_close_are_named():
    whole = heard("hhhh")
    kept = whole.normals[:, 1] < 0.5
    names = "sensors", "normals", "pressure", "normal_derivative"
    part = replace(whole, **{name: getattr(whole, name)[kept] for name in names})
    assert "walls-not-closed" in codes(reconstruct(part, refinement=fem_isp.Refinement(iterations=2)))


def test_hard_walls_under_pressure_alone_are_named_and_the_mesh_is_not_blamed():
    result = reconstruct(replace(heard("hhhh", t=T[:64]), normal_derivative=None), contraction=COARSE)
    assert codes(result) == {"misfit-explained"} and "stand on hard walls" in result.warnings[0]


def test_echoes_in_a_long_record_are_named():
    t = np.linspace(0, 4, 161)
    free = gaussian_recording(ENDS, ENDS, t, CENTRE[:1], 0.2, noise=0.1, pressure_only=True)
    walled = replace(heard("hh", t=t), normal_derivative=None)
    assert [codes(reconstruct(each)) for each in (free, walled)] == [set(), {"echoes"}]


@pytest.mark.parametrize(
    ("beyond", "truth", "source"),
    [(15, "-20*sin(u)", "contraction"), (0, "-5*sin(u)", "refinement")],
)
def test_a_fit_that_only_saves_time_gives_way_if_something_outside_echoes(monkeypatch, beyond, truth, source):
    """With a wrong F the contraction does no better, so the fit and its warning stand."""
    monkeypatch.setattr(plan, "_QUICK", 0.0)
    monkeypatch.setattr("fem_isp.refinement.stage._DOUBTFUL", 1.0)
    monkeypatch.setattr(plan.Plan, "usual_work", property(lambda self: float(not self.refinement)))
    medium, p = WaveEquation(truth, coefficient=f"1 + {beyond}*(x > 1.1)"), "2*exp(-20*x**2)"
    recording = fem_isp.simulate(p, medium, sensors=ENDS, t=np.linspace(0, 2.2, 111), resolution=0.02)
    result = reconstruct(recording, WaveEquation("-20*sin(u)"), find_causes=False)
    assert result.report["source"] == source
    assert error(result.image, p) < 0.02 if beyond else result.warnings
