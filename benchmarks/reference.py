"""Error and time on a folder of reference recordings, each CASE.npz beside a CASE.truth.npz."""

import argparse
import re
import tempfile
from pathlib import Path

import numpy as np
from common import TEST1_FORMULA, percent, reconstruct, report, row, unit

import fem_isp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--only", default="", help="run the rows that match this regular expression")
arguments = parser.parse_args()

EQUATIONS = {
    "test1": ["--nonlinearity", TEST1_FORMULA],
    "test2": ["--nonlinearity", "min(exp(u) + grad_norm, 10)"],
    "test3": ["--nonlinearity", "min(u**2 + 1, 10) + grad_norm"],
    "test4": ["--nonlinearity", "min(exp(u), 100) + grad_norm"],
    **{name: ["--nonlinearity", "-60*sin(u)"] for name in ("sine_gordon", "kinks", "kinks_270", "kinks_180")},
    "vessels": ["--nonlinearity", "-100*sin(u)"],
    **{name: ["--nonlinearity", "-150*sin(u)"] for name in ("dome", "mixed")},
    "stiff_vessels": ["--nonlinearity", "-300*sin(u)"],
    "disk": ["--nonlinearity", "-0.5*u_t - u**3 + 0.5*grad_norm", "--coefficient", "1 + 0.3*(x**2 + y**2)"],
    "westervelt": ["--westervelt", 0.2],
    "viscous": ["--westervelt", 0.25, "--loss", 0.01],
    "power_law": ["--westervelt", 0.15, "--loss", 0.05, 0.5],
    "tissue": ["--sound-speed", arguments.folder / "ring/tissue.speed.npz"],
}
PAPERS = "--lambda 2.1 --eta 0.5 --epsilon 1e-14 --start paper --iterations 7"
ROWS = [
    *((f"paper/test{n}", "") for n in range(1, 5)),
    *((f"hard/{name}", "") for name in ("sine_gordon", "disk", "cube", "kinks")),
    *((f"hard/{name}", "") for name in ("dome", "mixed", "vessels", "stiff_vessels")),
    ("hard/stiff_vessels", "--nonnegative"),
    *((f"hard/kinks_{degrees}", "") for degrees in (270, 180)),
    ("hard/kinks", "pressure only, on 120°"),
    ("hard/kinks", "simulated on a line"),
    *((f"hard/{name}", "pressure only, on 270°") for name in ("vessels", "mixed", "stiff_vessels")),
    *(("converged/test1", f"--cells {n}") for n in (32, 64)),
    *((f"converged/test{n}", "--cells 48") for n in (3, 4)),
    ("hard/disk", "pressure only"),
    ("converged/test1", "pressure only"),
    *((f"converged/test{n}", "--refine") for n in (1, 2)),
    *((f"converged/test{n}", "--refine --prior tv --nonnegative") for n in (3, 4)),
    *((f"ring/{name}", "--refine --nonnegative") for name in ("water", "tissue")),
    ("hard/sine_gordon", "--refine"),
    ("hard/sine_gordon", "--refine-start zero"),
    ("hard/cube", "--refine"),
    *((f"paper/test{n}", "--theorem") for n in range(1, 5)),
    *((f"paper/test{n}", PAPERS + x0) for x0 in ("", " --x0 0 1.25") for n in range(1, 5)),
    *((f"acoustic/{name}", "") for name in ("westervelt", "viscous", "power_law")),
    ("acoustic/westervelt", "--cells 28"),
    ("acoustic/westervelt", "--westervelt beta --unknown beta 0 0.4"),
    ("acoustic/power_law", "pressure only, --refine"),
    ("acoustic/power_law", "pressure only, on 270°"),
]


def error(path, case):
    truth = arguments.folder / f"{re.sub(r'_[0-9]+$', '', case)}.truth.npz"
    if not truth.exists() or not path.exists():
        return ""
    truth = fem_isp.read_image(truth, "p")
    return f"{percent(fem_isp.sample(fem_isp.read_image(path, 'p'), truth.axes).values, truth.values):.2f}%"


def pressure_on_arc(recording, degrees):
    """From the sensors within half of this angle from −y."""
    x, y = recording.sensors.T
    kept = np.abs(np.degrees(np.arctan2(x, -y))) <= degrees / 2 + 1e-6
    return fem_isp.Recording(
        sensors=recording.sensors[kept], t=recording.t, pressure=recording.pressure[kept]
    )


def on_a_line(case):
    """Our own simulation of the case's source, as 96 sensors along y = −1 hear its pressure."""
    source = fem_isp.read_image(arguments.folder / f"{case}.truth.npz", "p")
    wave, t = fem_isp.WaveEquation(EQUATIONS[case.split("/")[1]][1]), np.linspace(0, 2.5, 126)
    sensors = np.c_[np.linspace(-1, 1, 96), -np.ones(96)]
    return fem_isp.simulate(source, wave, sensors=sensors, t=t, noise=0.02, pressure_only=True)


G = unit()
print(
    f"G = {G:.2f} s",
    row(
        "case",
        "options",
        "error",
        "before refining",
        "cells",
        "iterations",
        "time",
        "memory",
        "time / estimate",
    ),
    row(*["---"] * 9),
    sep="\n",
)
for case, options in (entry for entry in ROWS if re.search(arguments.only, " ".join(entry))):
    with tempfile.TemporaryDirectory() as name:
        out, data, flags = Path(name), arguments.folder / f"{case}.npz", options.split()
        if options.startswith("pressure only"):
            degrees = re.search(r"(\d+)°", options)
            pressure_on_arc(fem_isp.read(data), int(degrees[1]) if degrees else 360).save(out / "data.npz")
            data, flags = out / "data.npz", [word for word in flags if word.startswith("--")]
        elif options.endswith("on a line"):
            on_a_line(case).save(out / "data.npz")
            data, flags = out / "data.npz", []
        run = reconstruct([data], out, *EQUATIONS.get(case.split("/")[1], []), *flags)
        counts = [
            str(stage["iterations"]) for key in ("contraction", "refinement") if (stage := report(out)[key])
        ]
        errors = (error(out / file, case) for file in ("source.npz", "contraction.npz"))
        cells, cost = (
            report(out)["settings"].get("cells", ""),
            (f"{run.seconds / G:.1f} G", f"{run.gibibytes:.1f} GiB"),
        )
        cost += (f"{run.seconds / report(out)['plan']['estimated_seconds']:.1f}",)
        for constant, found in report(out)["unknowns"].items():
            options += f": {constant} = {found['value']:.4f} ± {found['standard_error']:.4f}"
        print(row(case, options, *errors, cells, " + ".join(counts), *cost), flush=True)
