"""Time, memory and CG steps of both linear solvers by mesh, on test 1 as we simulate it."""

import argparse
import tempfile
from pathlib import Path

from common import ROOT, TEST1_FORMULA, reconstruct, report, row, test1_error, test1_recording, unit
from matplotlib.figure import Figure

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--direct", type=int, nargs="*", default=[12, 16, 24, 32], metavar="CELLS")
parser.add_argument("--modal", type=int, nargs="*", default=[12, 16, 24, 32, 48, 64], metavar="CELLS")
parser.add_argument("--picture", type=Path, default=ROOT / "docs/pictures/solvers.png")
arguments = parser.parse_args()


def solve(solver, cells, **options):
    flags = ("--nonlinearity", TEST1_FORMULA, "--cells", cells, "--linear-solver", solver)
    return reconstruct([DATA], OUT, *flags, **options)


figure = Figure(figsize=(13, 3.8), layout="constrained")
panels = figure.subplots(1, 3)
with tempfile.TemporaryDirectory() as name:
    DATA, OUT, G = Path(name) / "test1.npz", Path(name) / "out", unit()
    test1_recording().save(DATA)
    solve("modal", 4)  # Fills the form cache.
    header = ("solver", "cells", "unknowns", "time", "memory", "CG steps in all", "error")
    print(f"G = {G:.2f} s", row(*header), row(*["---"] * len(header)), sep="\n")
    for solver in ("direct", "modal"):
        points = []
        for cells in getattr(arguments, solver):
            run, stage = solve(solver, cells), report(OUT)["contraction"]
            unknowns, steps = stage["unknowns"], sum(stage["linear_iterations"])
            points.append((unknowns, run.seconds / G, run.gibibytes, steps))
            figures = (
                f"{run.seconds / G:.1f} G",
                f"{run.gibibytes:.2f} GiB",
                steps,
                f"{test1_error(OUT):.2f}%",
            )
            print(row(solver, cells, f"{unknowns:,}", *figures), flush=True)
        for k, panel in enumerate(panels, 1):
            panel.plot([point[0] for point in points], [point[k] for point in points], "o-", label=solver)
    speed_up = solve(solver, cells, ranks=1).seconds / run.seconds
    print(f"On {cells} cells, 2 ranks are {speed_up:.2f} times as fast as 1")

for panel, label in zip(
    panels, ("time of the whole process, in G", "memory, in GiB", "CG steps in all"), strict=True
):
    panel.set(xscale="log", yscale="linear" if "CG" in label else "log", xlabel="unknowns", ylabel=label)
    panel.grid(alpha=0.3, which="both")
panels[0].legend()
figure.savefig(arguments.picture, dpi=80)
