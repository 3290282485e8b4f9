"""The examples in the README and the manual, run as they stand."""

import dataclasses
import itertools
import re

import numpy as np
import pytest
import scipy.io
from commands import ROOT, run
from exact import ring_recording

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, request):
    (tmp_path / "forms").symlink_to(ROOT / "forms")
    write_a_users_files(tmp_path)
    for name in set(re.findall(r"\b(patato\.hdf5|mouse\.npz)", str(examples(page)))):
        (tmp_path / name).symlink_to(request.getfixturevalue("reference_data") / "measured" / name)
    for language, code in examples(page):
        done = run(*(("sh", "-ec") if language == "sh" else ("python", "-c")), code, cwd=tmp_path)
        assert done.returncode == 0, code + done.stderr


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
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
