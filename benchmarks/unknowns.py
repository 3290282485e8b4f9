"""Unknown constants: on a folder of reference recordings, or their standard errors against draws of noise."""

import argparse
import logging
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from common import percent, reconstruct, report, row, unit

import fem_isp
from fem_isp import Contraction, Recording, Refinement
from fem_isp.estimation.estimate import Estimate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, nargs="?", help="without one, noise is drawn")
parser.add_argument("--only", default="", help="run the rows whose name ends in this text")
parser.add_argument("--draws", type=int, help="of noise, for each case")
arguments = parser.parse_args()

KINKS = ("hard/kinks", "-a*sin(u)", "--unknown a 0 150")
TEST1 = ("converged/test1", "a*sqrt(u**2+1)+b*grad_norm", "--unknown a 0 3 --unknown b 0 3")
DISK = (
    "hard/disk",
    "-a*u_t-b*u**3+g*grad_norm",
    "--unknown a 0 2 --unknown b 0 3 --unknown g 0 2 --coefficient 1+0.3*(x**2+y**2)",
)
CASES = {
    "hard/kinks": KINKS,
    "converged/test1": TEST1,
    "hard/disk": DISK,
    "hard/kinks_270": KINKS,
}
NOISE, TRUTH, RANGES = 0.05, {"a": 10, "b": 0.5}, {"a": (5, 20), "b": (0.2, 1)}


def reference():
    seconds = unit()
    print(f"G = {seconds:.2f} s", row("case", "found", "error of p", "guesses", "time", "findings"), sep="\n")
    for name, (truth, formula, flags) in CASES.items():
        if not name.endswith(arguments.only):
            continue
        with tempfile.TemporaryDirectory() as folder:
            out, data = Path(folder), arguments.folder / f"{name}.npz"
            run = reconstruct([data], out, "--nonlinearity", formula, *flags.split())
            exact = fem_isp.read_image(arguments.folder / f"{truth}.truth.npz", "p")
            image = fem_isp.sample(fem_isp.read_image(out / "source.npz", "p"), exact.axes)
            error, entries = f"{percent(image.values, exact.values):.2f}%", report(out)
        found, count = " ".join(run.output.split("\n")[1:]).strip(), len(entries["search"]["guesses"])
        codes = " ".join(finding["code"] for finding in entries["findings"])
        print(row(name, found, error, count, f"{run.seconds / seconds:.0f} G", codes), flush=True)


def spectral_traces(sensors, normals, t):
    """f and g by Fourier's method and the leapfrog, on a periodic box too wide for any wave to come round."""
    dimension, count, steps = sensors.shape[1], 96, 20
    x = np.array(np.meshgrid(*[np.arange(count) * 6 / count - 3] * dimension, indexing="ij"))
    k = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(count, 6 / count)] * dimension, indexing="ij"))
    waves = np.exp(1j * np.tensordot(sensors + 3, k, 1)) / count**dimension
    probes = np.array([waves, 1j * np.tensordot(normals, k, 1) * waves])
    c = 1 + TRUTH["b"] * np.exp(-4 * np.sum(x**2, axis=0))

    def push(u):
        bend = np.fft.ifftn(-np.sum(k**2, axis=0) * np.fft.fftn(u)).real
        return (t[1] / steps) ** 2 * (bend - TRUTH["a"] * np.sin(u)) / c

    u, traces = 2 * np.exp(-8 * np.sum((x - 0.1) ** 2, axis=0)), []
    before = u + push(u) / 2
    for _ in t:
        traces.append(np.tensordot(probes, np.fft.fftn(u), dimension).real)
        for _ in range(steps):
            before, u = u, 2 * u - before + push(u)
    return np.moveaxis(traces, 0, -1)


def draws(name, sensors, normals, *, samples, cells, resolution, count):
    """One run gives both stages' constants, whichever it goes on to report."""
    if not name.endswith(arguments.only):
        return
    t, square = np.linspace(0, 2, samples), " + ".join(f"{x}**2" for x in "xy"[: sensors.shape[1]])
    clean, found = spectral_traces(sensors, normals, t), {"search": [], "refinement": []}
    sizes = np.sqrt(np.mean(clean**2, axis=(1, 2), keepdims=True))
    wave = fem_isp.WaveEquation("-a*sin(u)", coefficient=f"1 + b*exp(-4*({square}))", unknowns=RANGES)
    stages = {"contraction": Contraction(cells=cells), "refinement": Refinement(resolution=resolution)}
    with (
        fem_isp.Solver(wave, **stages, find_causes=False) as solver,
        mock.patch.object(Estimate, "of", wraps=Estimate.of) as estimate,
        # The first guesses only choose the valley, and these ranges hold one.
        mock.patch("fem_isp.estimation.stage.GUESSES", 2),
    ):
        for seed in range(arguments.draws or count):
            f, g = clean + NOISE * sizes * np.random.default_rng(seed).standard_normal(clean.shape)
            solver.solve(Recording(sensors=sensors, normals=normals, t=t, pressure=f, normal_derivative=g))
            _, searched, refined = estimate.call_args.args
            found["search"].append([searched.values, np.diag(searched.covariance)])
            found["refinement"].append([refined.constants, np.diag(refined.constants_covariance)])
            print(name, seed, *(np.ravel(each[-1]) for each in found.values()), file=sys.stderr)
    for stage, each in found.items():
        for key, (values, variances) in zip(TRUTH, np.transpose(each), strict=True):
            misses = values - TRUTH[key]
            scores = np.abs(misses) / np.sqrt(variances)
            figures = np.sqrt(variances.mean()), misses.std(ddof=1), misses.mean(), scores.max()
            print(row(name, stage, key, *(f"{x:.2g}" for x in figures)), flush=True)


if arguments.folder:
    reference()
else:
    logging.basicConfig(level=logging.ERROR)
    print(row("case", "stage", "of", "reported error", "scatter", "bias", "worst miss, in errors"))
    draws("1D", *fem_isp.box_sensors([-1], [1], 1), samples=101, cells=16, resolution=0.06, count=16)
    draws("2D", *fem_isp.ring_sensors(32), samples=41, cells=8, resolution=0.12, count=8)
