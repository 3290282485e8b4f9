import re

import pytest
from commands import ROOT, run


def demo(name, folder, *words, ranks=2):
    done = run("python", ROOT / "demos" / f"{name}.py", "--out", folder, *words, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return done.stdout


def errors(text):
    return [float(found) for found in re.findall(r"error ([\d.]+)%", text)]


def test_paper_tests(tmp_path):
    found = errors(demo("paper_tests", tmp_path, "--cells", 8))
    assert found == pytest.approx([6.5, 4.1, 49.8, 55.5], rel=0.1)
    assert len(list(tmp_path.glob("test?/panels.png"))) == 4


def test_carleman_weight(tmp_path):
    text = demo("carleman_weight", tmp_path, "--cells", 8)
    counts = [int(count) for count in re.findall(r"(\d+) iterations", text)]
    assert "λ = 0: no convergence" in text
    assert counts[0] > counts[1] > counts[2]


def test_own_equation(tmp_path):
    assert errors(demo("own_equation", tmp_path, "--cells", 10))[0] < 4


def test_space_time_view(tmp_path):
    text = demo("space_time_view", tmp_path, "--cells", 8, "--no-plot")
    assert float(text.split()[-1]) == pytest.approx(1, abs=0.05)
    assert (tmp_path / "solution.vtu").exists()


def test_sphere(tmp_path):
    assert errors(demo("sphere", tmp_path, "--cells", 4))[0] < 12
    assert (tmp_path / "source.png").exists()
