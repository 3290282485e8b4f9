"""Each warning is a finding with a code, and the search for a cause keeps to its budget."""

import ast
import re

import numpy as np
import pytest
from commands import ROOT
from dolfinx import fem, mesh
from exact import gaussian_recording
from mpi4py import MPI

from fem_isp import Contraction, WaveEquation, condition, reconstruct
from fem_isp.diagnosis import causes

ENDS, T = np.array([[-1.0], [1.0]]), np.linspace(0, 2, 201)


def line(**options):
    return gaussian_recording(ENDS, ENDS, T, (0.15,), 0.15, noise=0.02, **options)


def test_the_manual_has_a_row_for_each_code_and_only_the_diagnosis_and_scans_make_them():
    made = {
        (path.parent.name, node.args[0].value)
        for path in (ROOT / "fem_isp").rglob("*.py")
        if "Finding(" in (text := path.read_text(encoding="utf-8"))
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Finding"
    }
    rows = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs/warnings.md").read_text(encoding="utf-8"), re.M)
    assert {package for package, _ in made} == {"diagnosis", "scans"}
    assert sorted(rows) == sorted(code for _, code in made)


def test_the_report_has_a_finding_for_each_warning():
    result = reconstruct(condition(line(), mute=0.8), contraction=Contraction(cells=4, duration=0.95))
    findings = result.report["findings"]
    assert {"record-too-short", "record-starts-late"} <= {finding["code"] for finding in findings}
    for finding, warning in zip(findings, result.warnings, strict=True):
        assert warning.startswith(finding["evidence"]) and finding["remedy"]


def test_the_search_for_a_cause_can_be_turned_off():
    report = reconstruct(line(), WaveEquation(sound_speed=1.1), find_causes=False).report
    assert not report["likely_causes"] and [finding["code"] for finding in report["findings"]] == ["misfit"]
    assert "not ruled out, since the search for a cause was turned off" in report["warnings"][0]


@pytest.mark.parametrize(("seconds", "most_fits"), [(2.5, 2), (5.5, 5), (100, 10)])
def test_the_search_keeps_to_its_budget(monkeypatch, seconds, most_fits):
    """Each fit takes a second of a clock of our own, and leaves the difference from the true traces."""
    fits, true = [], np.exp(-40 * (T - 1) ** 2)[None, None]
    monkeypatch.setattr(causes.time, "thread_time", lambda: len(fits))

    def residual(traces):
        fits.append(traces)
        return (traces - true) / np.linalg.norm(true)

    refit = causes.Refit(np.exp(-40 * (T - 1.04) ** 2)[None, None], T, residual, 0.0, has_derivative=False)
    found = causes.likely_causes(refit, np.zeros(1, int), causes.Budget(seconds, MPI.COMM_SELF))
    assert len(fits) <= most_fits
    if seconds > 5:
        assert {cause.kind: cause.size for cause in found}["delay"] == pytest.approx(0.04, rel=0.05)


def test_a_function_of_space_and_time_in_f_is_not_marched():
    history = fem.Function(
        fem.functionspace(mesh.create_rectangle(MPI.COMM_WORLD, [[-1, 0], [1, 2]], [4, 4]), ("P", 1))
    )
    history.x.array[:] = 8
    result = reconstruct(
        line(), WaveEquation(lambda x, t, u, u_t, g: -history * u), contraction=Contraction(cells=8)
    )
    misfit = result.report["contraction"]["misfit"]
    assert "equation_noise" in misfit and "replayed" not in misfit
    assert "far above the noise" in result.warnings[0]
