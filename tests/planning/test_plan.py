"""The manual's table of stages, row by row; and ``inspect`` foretells what ``reconstruct`` does."""

import functools
import json
import re
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
import ufl
from exact import gaussian_recording, ring_recording

import fem_isp
from fem_isp import Contraction, Refinement, Solver, WaveEquation, cli
from fem_isp.planning.survey import trace_facts
from fem_isp.runtime import memory
from fem_isp.workflow.solver import planned

SINE, BOTH = {"wave": WaveEquation("-sin(u)")}, ["contraction", "refinement"]
STIFF = {"wave": WaveEquation("-60*sin(u)")}


def arc(degrees):
    sensors = fem_isp.ring_sensors(64, degrees=degrees)
    return gaussian_recording(*sensors, np.linspace(0, 2, 81), (0.2, 0), 0.2, pressure_only=True)


RECORDINGS = {
    "ring": lambda: ring_recording()[0],
    "pressure": lambda: ring_recording(pressure_only=True)[0],
    "fine": lambda: ring_recording(width=0.04, count=64, samples=161, pressure_only=True)[0],
    "sharp": lambda: ring_recording(width=0.03, count=192, samples=161)[0],
    "arc": lambda: arc(270),
    "nearly closed": lambda: arc(315),
    "narrow": lambda: arc(60),
    "line": lambda: gaussian_recording(
        *(part[:32] for part in fem_isp.box_sensors([-1, -1], [1, 1], 32)), np.linspace(0, 2, 81), (0, 0), 0.2
    ),
    "mostly dead": lambda: replace(
        ring := arc(360), pressure=np.where(ring.sensors[:, :1] > 0.9, ring.pressure, np.nan)
    ),
}


@functools.cache
def facts_of(name):
    return trace_facts(RECORDINGS[name]())


@pytest.mark.parametrize(
    ("recording", "job", "stages"),
    [
        ("ring", SINE, ["contraction"]),
        ("ring", STIFF, ["contraction"]),
        ("sharp", STIFF, BOTH),
        ("sharp", {"refinement": False, **STIFF}, ["contraction"]),
        ("sharp", {"contraction": Contraction(tolerance=1e-2), **STIFF}, ["contraction"]),
        ("sharp", {"uncertainty": 4, **STIFF}, ["contraction"]),
        ("sharp", {"wave": WaveEquation("-150*u")}, ["refinement"]),
        ("arc", {"refinement": False, **SINE}, ["contraction"]),
        ("fine", {"refinement": False}, ["contraction"]),
        ("ring", {"refinement": Refinement()}, BOTH),
        ("ring", {"refinement": Refinement(start="zero")}, ["refinement"]),
        ("pressure", {}, ["contraction"]),
        ("pressure", {"refinement": Refinement()}, ["refinement"]),
        ("pressure", {"refinement": Refinement(), **SINE}, BOTH),
        ("pressure", {"refinement": Refinement(), "uncertainty": 4}, BOTH),
        ("fine", {}, ["refinement"]),
        ("fine", {"contraction": Contraction(cells=8)}, ["contraction"]),
        ("arc", {}, ["refinement"]),
        ("arc", SINE, BOTH),
        ("arc", {"contraction": Contraction(cells=8)}, BOTH),
        ("arc", {"uncertainty": 4}, BOTH),
        ("arc", {"refinement": Refinement(start="zero"), **SINE}, ["refinement"]),
        ("nearly closed", {}, ["contraction"]),
        ("nearly closed", SINE, BOTH),
        ("nearly closed", {"contraction": Contraction(tolerance=1e-6), **SINE}, ["contraction"]),
        ("arc", {"contraction": Contraction(initial_velocity_weight=0), **SINE}, ["contraction"]),
        ("narrow", SINE, ["refinement"]),
        ("line", SINE, BOTH),
        ("mostly dead", SINE, ["refinement"]),
    ],
)
def test_the_stages_follow_the_table(recording, job, stages):
    _, plan = planned(Solver(**job), facts_of(recording))
    assert list(plan.parts) == stages
    assert all(choice.reason for part in (plan, *plan.parts.values()) for choice in part.choices.values())


def test_inspect_takes_every_flag_of_reconstruct(capsys):
    def flags(command):
        with pytest.raises(SystemExit):
            cli.main([command, "--help"])
        return set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.M))

    assert flags("inspect") == flags("reconstruct") >= {"--region", "--cells"}


def test_inspect_prints_the_plan_that_the_report_holds(tmp_path, capsys):
    ends = np.array([[-1.0], [1.0]])
    gaussian_recording(ends, ends, np.linspace(0, 2, 81), (0.1,), 0.2, noise=0.05).save(tmp_path / "a.npz")
    flags = [
        str(tmp_path / "a.npz"),
        "--cells",
        "9",
        "--region",
        "-0.8",
        "0.9",
        "--no-plot",
        "--out",
        str(tmp_path / "out"),
    ]
    assert cli.main(["inspect", *flags]) == 0
    printed = capsys.readouterr().out
    assert cli.main(["reconstruct", *flags]) == 0
    report = json.loads((tmp_path / "out/report.json").read_text())
    plan = report["plan"]
    assert plan["stages"]["value"] == BOTH and plan["refinement"]["region"]["value"] == [-0.8, 0.9]
    assert f"about {plan['estimated_seconds']:.2g} s and {plan['estimated_bytes'] / 2**30:.2g} GiB" in printed
    for stage in BOTH:
        assert all(choice["reason"] in printed for choice in plan[stage].values())
    assert {name: report["settings"][name] for name in plan["contraction"]} == {
        name: choice["value"] for name, choice in plan["contraction"].items()
    }


def test_inspect_draws_each_of_two_files_with_one_name(tmp_path, monkeypatch):
    drawing = "fem_isp.io.pictures.recording.draw_recording"
    monkeypatch.setattr(drawing, lambda path, recording, *_, **__: path.write_text(str(recording.t.size)))
    paths = [tmp_path / folder / "scan.npz" for folder in "ab"]
    for samples, path in enumerate(paths, 21):
        path.parent.mkdir()
        ring_recording(count=16, samples=samples)[0].save(path)
    assert cli.main(["inspect", *map(str, paths), "--out", str(tmp_path)]) == 0
    drawn = {path.name: path.read_text() for path in tmp_path.glob("*.png")}
    assert drawn == {"a_scan.inspect.png": "21", "b_scan.inspect.png": "22"}


def drifting(x, t):
    return ufl.exp(2 * (x[0] - 0.1 * t) ** 2 - t**2)


@pytest.mark.parallel([1, 2])
def test_the_plan_knows_that_a_weight_which_does_not_separate_needs_the_direct_solver(monkeypatch):
    def plan(**settings):
        solver = Solver(contraction=Contraction(cells=24, **settings))
        return planned(solver, facts_of("ring"))[1].contraction

    separable, inseparable = plan(weight=lambda x, t: ufl.exp(2 * x[0] ** 2 - t**2)), plan(weight=drifting)
    assert [each.attempts[0].solvers for each in (separable, inseparable)] == [
        ("modal", "direct"),
        ("direct",),
    ]
    assert "not a function of x times" in inseparable.choices["linear_solver"].reason
    assert inseparable.memory > 2 * separable.memory
    monkeypatch.setattr(memory, "available", lambda comm: 1.5 * separable.memory)
    with pytest.raises(fem_isp.MemoryLimitError):
        plan(weight=drifting)


def test_a_plan_is_frozen_and_lists_what_the_run_fell_back_on():
    wave, t = WaveEquation("-100*sin(u)"), np.linspace(0, 2, 201)
    recording = fem_isp.simulate("3*exp(-20*x**2)", wave, sensors=[[-1], [1]], t=t, resolution=0.02)
    solver = Solver(wave, contraction=Contraction(cells=16), refinement=Refinement(iterations=1))
    _, plan = planned(solver, trace_facts(recording))
    for part in (plan, *plan.parts.values()):
        with pytest.raises(FrozenInstanceError):
            part.memory = 0
    report = solver.solve(recording).report
    tried = [each["lambda"] for each in report["contraction"]["failed_attempts"]] + [
        report["settings"]["lambda"]
    ]
    assert (
        len(tried) > 1
        and tried == [each.weights.strength for each in plan.contraction.attempts][: len(tried)]
    )
    assert report["plan"]["fallbacks"] == plan.fallbacks and f"λ goes to {tried[1]:g}" in plan.fallbacks[0]
