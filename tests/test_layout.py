"""What the import linter cannot see of the package's layout."""

import subprocess
import sys

from commands import ROOT

PACKAGE = ROOT / "fem_isp"
CORE = ("contraction", "refinement", "estimation", "planning", "diagnosis", "marching")


def test_the_core_never_names_a_scan():
    paths = [path for name in CORE for path in (PACKAGE / name).rglob("*.py")]
    assert paths and not [path for path in paths if "scan" in path.read_text(encoding="utf-8").lower()]


def test_no_folder_has_over_fifteen_modules():
    sizes = {path.parent: len([*path.parent.glob("*.py")]) for path in PACKAGE.rglob("__init__.py")}
    assert not {folder: size for folder, size in sizes.items() if size > 15}


def test_a_nonlinear_run_loads_none_of_the_scanner_toolkit():
    program = """
import sys, numpy as np, fem_isp, fem_isp.cli.inspect, fem_isp.cli.reconstruct
from fem_isp.planning.survey import trace_facts
from fem_isp.workflow.solver import planned
wave, t = fem_isp.WaveEquation("-sin(u)"), np.linspace(0, 2, 81)
recording = fem_isp.simulate("exp(-20*x**2)", wave, sensors=[[-1], [1]], t=t)
assert fem_isp.reconstruct(recording, wave).converged
traces = np.tile(recording.pressure[0], (32, 1))
ring = fem_isp.Recording(sensors=fem_isp.ring_sensors(32)[0], t=t, pressure=traces)
planned(fem_isp.Solver(wave), trace_facts(ring))
print([name for name in sys.modules if name.startswith("fem_isp.scans")])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"
