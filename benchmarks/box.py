"""The tensor solver in 3D: error, time and memory by mesh, for an exact nonlinear wave in a cube."""

import argparse
import tempfile
from pathlib import Path

from common import BALL_FORMULA, BALL_SOURCE, ball_recording, percent, reconstruct, report, row, unit

import fem_isp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, nargs="+", default=[12, 16, 24])
parser.add_argument("--ranks", type=int, nargs="+", default=[2])
arguments = parser.parse_args()

with tempfile.TemporaryDirectory() as name:
    data, out, G = Path(name) / "ball.npz", Path(name) / "out", unit()
    header = ("cells", "sensors a face", "ranks", "unknowns", "time", "memory", "steps in all", "error")
    print(f"G = {G:.2f} s", row(*header), row(*["---"] * len(header)), sep="\n")
    for cells in arguments.cells:
        ball_recording(2 * cells).save(data)
        for ranks in arguments.ranks:
            run = reconstruct([data], out, f"--nonlinearity={BALL_FORMULA}", "--cells", cells, ranks=ranks)
            stage, image = report(out)["contraction"], fem_isp.read_image(out / "source.npz", "p")
            error = percent(image.values, fem_isp.sample(BALL_SOURCE, image.axes).values)
            size = (cells, f"{2 * cells} × {2 * cells}", ranks, f"{stage['unknowns']:,}")
            cost = (f"{run.seconds / G:.0f} G", f"{run.gibibytes:.1f} GiB", sum(stage["linear_iterations"]))
            print(row(*size, *cost, f"{error:.2f}%"), flush=True)
