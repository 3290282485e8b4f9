"""The examples in the README and the manual, run as they stand."""

import dataclasses
import itertools
import re
import shlex

import h5py
import numpy as np
import pytest
import scipy.io
from commands import ROOT, run
from exact import ring_recording

import fem_isp
from fem_isp.cli import main
from fem_isp.contraction.planning import tuning
from fem_isp.estimation import stage, trials
from fem_isp.io.results import StoredResult

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    """A page's scripts. Blocks of one language that follow each other make one, as in a notebook."""
    blocks = re.findall(r"```(sh|python)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    runnable = [(language, code) for language, code in blocks if "make " not in code]
    return [
        (language, "\n".join(code for _, code in group))
        for language, group in itertools.groupby(runnable, key=lambda block: block[0])
    ]


def write_a_users_files(folder):
    plain = ring_recording(count=48, samples=61, noise=0.02, pressure_only=True)[0]
    scan = dataclasses.replace(plain, sensors=plain.sensors / 100, t=plain.t / 150_000)
    scipy.io.savemat(
        folder / "scan.mat",
        {"sensor_data": scan.pressure, "sensors": scan.sensors.T, "t": scan.t, "c0": 1500},
    )
    np.savetxt(folder / "traces.csv", np.column_stack([scan.t, scan.pressure.T]), delimiter=",")
    np.savetxt(folder / "positions.csv", scan.sensors, delimiter=",")


def write_a_patato_scan(path):
    """A few balls in an arc, as counts in PATATO's layout. They stand in for the tutorial's mouse."""
    sensors, t = fem_isp.ring_sensors(128, radius=0.012, degrees=270)[0], np.arange(200) / 1e7
    random = np.random.default_rng(0)
    counts = random.normal(2048, 30, (128, 1)) + random.normal(0, 8, (128, 200))
    for centre in [(0.003, 0.001), (-0.002, -0.004), (-0.001, 0.004)]:
        ahead = (np.linalg.norm(sensors - centre, axis=1, keepdims=True) - 1510 * t) / 4e-4
        counts += 800 * ahead * np.exp(-(ahead**2) / 2)
    counts[:, 2:5] += (1500, -1200, 500)
    with h5py.File(path, "w") as file:
        file["raw_data"] = np.broadcast_to(counts.round().astype("u2"), (1, 2, 128, 200))
        file["GEOMETRY"], file["wavelengths"] = np.c_[sensors, np.zeros(128)], [700.0, 730.0]
        file.attrs.update(fs=1e7, speedofsound=1500.0)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The text is on trial here. Other tests pay for the full defaults, and for drawing results.
    monkeypatch.setitem(tuning.CELLS, 2, (8, 8))
    monkeypatch.setattr(stage, "GUESSES", 4)
    monkeypatch.setattr(trials, "DRAWS", 3)
    monkeypatch.setattr(StoredResult, "draw", lambda *_: None)
    (tmp_path / "forms").symlink_to(ROOT / "forms")
    write_a_users_files(tmp_path)
    write_a_patato_scan(tmp_path / "patato.hdf5")
    for language, code in examples(page):
        for script in code.replace("\\\n", " ").splitlines() if language == "sh" else [code]:
            # A new process would spend longer on its imports than on the example.
            if language == "python":
                exec(compile(script, page, "exec"), {"__name__": "__main__"})
            elif words := re.fullmatch(r"(?:mpirun -n \d+ )?fem-isp (.*)", script):
                assert main(shlex.split(words[1], comments=True)) == 0, script
            else:
                done = run("sh", "-ec", script)
                assert done.returncode == 0, script + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]+)(?:#([^)]+))?\)", page.read_text(encoding="utf-8")
    ):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE
            )
            assert anchor in [heading.lower().replace("'", "").replace(" ", "-") for heading in headings]
