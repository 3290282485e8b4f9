"""Unknown constants: on a folder of reference recordings, or their standard errors against draws of noise."""

import argparse
import dataclasses
import logging
import tempfile
from pathlib import Path

import numpy as np
from common import percent, reconstruct, report, row, unit

import fem_isp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, nargs="?", help="without one, noise is drawn")
parser.add_argument("--only", default="", help="run the rows whose name ends in this text")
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
DRAWS, NOISE, TRUTH, RANGES = 20, 0.05, {"a": 20, "b": 0.5}, {"a": (0, 50), "b": (0, 2)}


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


def draws(name, refinement=None):
    if not name.endswith(arguments.only):
        return
    source, layout = "3*exp(-10*(x - 0.1)**2)", {"sensors": [[-1], [1]], "t": np.linspace(0, 2, 101)}
    clean = fem_isp.simulate(source, fem_isp.WaveEquation("-{a}*sin(u) - {b}*u_t".format(**TRUTH)), **layout)
    wave, found = fem_isp.WaveEquation("-a*sin(u) - b*u_t", unknowns=RANGES), []
    with fem_isp.Solver(wave, contraction=fem_isp.Contraction(cells=16), refinement=refinement) as solver:
        for seed in range(DRAWS):
            gains = 1 + NOISE * np.random.default_rng(seed).uniform(-1, 1, (2, *clean.pressure.shape))
            f, g = gains * [clean.pressure, clean.normal_derivative]
            noisy = dataclasses.replace(clean, pressure=f, normal_derivative=g)
            found.append(solver.solve(noisy).report["unknowns"])
    values = np.array([[each[key]["value"] for each in found] for key in TRUTH])
    for key, series in zip(TRUTH, values, strict=True):
        error = np.sqrt(np.mean([each[key]["standard_error"] ** 2 for each in found]))
        print(row(name, key, *(f"{x:.2g}" for x in (error, series.std(ddof=1), series.mean() - TRUTH[key]))))
    stated = np.mean([each["a"]["correlations"]["b"] for each in found])
    print(row(name, "correlation", f"{stated:.2f}", f"{np.corrcoef(values)[0, 1]:.2f}", ""), flush=True)


if arguments.folder:
    reference()
else:
    logging.basicConfig()
    print(row("case", "of", "stated", "over the draws", "bias"))
    draws("search")
    draws("--refine", fem_isp.Refinement(resolution=0.06))
