"""What the benchmarks share: the unit G, a timed command, the paper's first test and a wave in 3D."""

import contextlib
import json
import os
import runpy
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import threadpoolctl

import fem_isp

ROOT = Path(__file__).parents[1]
TEST1 = runpy.run_path(ROOT / "forms" / "paper_test1.py")
TEST1_FORMULA = "sqrt(u**2 + 1) + grad_norm"
RADIAL = runpy.run_path(ROOT / "tests" / "radial.py")
BALL_FORMULA, BALL_CENTRE = "-30*sin(u)", np.array([0.1, -0.15, 0.05])


class Run(NamedTuple):
    seconds: float
    gibibytes: float
    output: str


def unit():
    """G: the seconds that one core takes for 1e11 flops of DGEMM."""
    matrix, times = np.random.default_rng(0).random((2000, 2000)), []
    with threadpoolctl.threadpool_limits(1):
        for _ in range(7):
            start = time.perf_counter()
            matrix @ matrix
            times.append(time.perf_counter() - start)
    return float(np.median(times)) * 1e11 / (2 * 2000**3)


def timed(*words, ranks=2, **variables):
    """Run a whole process under mpiexec: its wall time, and the peak memory of all ranks together."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # One rank must not win by borrowing the other core for BLAS.
    environment = {**os.environ, "PATH": path, "OPENBLAS_NUM_THREADS": "1", **variables}
    start, peak = time.perf_counter(), 0
    command = ["mpiexec", "-n", str(ranks), *map(str, words)]
    process = psutil.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
    while True:
        try:
            output = process.communicate(timeout=0.25)[0]
            break
        except subprocess.TimeoutExpired:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(child.memory_info().rss for child in process.children(recursive=True)))
    if process.returncode:
        sys.exit(f"failed: {' '.join(command)}")
    return Run(time.perf_counter() - start, peak / 2**30, output)


def reconstruct(files, out, *flags, **options):
    return timed("fem-isp", "reconstruct", *files, "--out", out, "--no-plot", "--quiet", *flags, **options)


def report(folder):
    return json.loads((folder / "report.json").read_text())


def percent(found, expected):
    """The relative L2 error where there is an expected value. A missing one counts as zero."""
    known = np.isfinite(expected)
    return 100 * np.linalg.norm((np.nan_to_num(found) - expected)[known]) / np.linalg.norm(expected[known])


def test1_recording(samples=153, seed=0):
    sensors, normals = fem_isp.box_sensors([-1, -1], [1, 1], 67)
    wave, t = fem_isp.WaveEquation(nonlinearity=TEST1_FORMULA), np.linspace(0, 2, samples)
    return fem_isp.simulate(
        TEST1["source"], wave, sensors=sensors, normals=normals, t=t, noise=0.1, seed=seed
    )


def test1_error(folder):
    image = fem_isp.read_image(folder / "source.npz", "p")
    return percent(image.values, fem_isp.sample(TEST1["source"], image.axes).values)


def ball_profile(r):
    """A core inside a thin shell."""
    return 5 * np.exp(-((r / 0.2) ** 2)) + 2 * np.exp(-(((r - 0.5) / 0.14) ** 2))


BALL_SOURCE = RADIAL["radial_source"](BALL_CENTRE, ball_profile)


def ball_recording(across, samples=101, duration=2.5):
    """On the faces of a cube, with 2% noise."""
    sensors, t = fem_isp.box_sensors([-1] * 3, [1] * 3, across), np.linspace(0, duration, samples)
    return RADIAL["radial_recording"](*sensors, t, BALL_CENTRE, ball_profile, lambda u: -30 * np.sin(u), 0.02)


def row(*cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def table(header, rows):
    return "\n".join([row(*header), row(*["---"] * len(header)), *(row(*cells) for cells in rows)])
