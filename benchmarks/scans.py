"""Likeness, sound speed and time on a folder of scanners' recordings, each run as a user would run it."""

import argparse
import dataclasses
import shutil
import tempfile
from pathlib import Path

import numpy as np
from common import reconstruct, report, row, timed, unit
from scipy.ndimage import gaussian_filter

import fem_isp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="run only these rows")
parser.add_argument(
    "--pictures", type=Path, metavar="DIR", help="draw each result here, beside its backprojection"
)
arguments = parser.parse_args()

RING = {"ring": 0.04, "sampling_rate": 40e6}
# The picture's name, the file, the reader's options, the other flags, and the step between the sensors used.
ROWS = [
    ("ring", "scanner/ring.mat", RING, "", 1),
    ("sparse", "scanner/sparse.mat", RING, "--prior tv", 1),
    ("body", "scanner/body.mat", {"ring": 0.024, "sampling_rate": 25e6}, "", 1),
    ("mouse", "measured/patato.hdf5", {}, "", 1),
    ("mouse_sparse", "measured/patato.hdf5", {}, "--sound-speed auto", 4),
    ("mouse_npz", "measured/mouse.npz", {}, "", 1),
    ("abdomen", "measured/abdomen.npy", {"ring": (0.0405, 270), "sampling_rate": 40e6}, "", 1),
    ("wires", "measured/wires.npy", {"line": 0.0004, "sampling_rate": 30e6}, "", 1),
    ("rods", "ipasc/simpa_line_array.hdf5", {}, "", 1),
    ("phantom", "measured/phantom.npz", {}, "", 1),
    ("bowl", "scanner/bowl.npz", {}, "--nonnegative", 1),
    ("plane", "scanner/plane.npz", {}, "--nonnegative", 1),
]


def likeness(result, truth):
    """The correlation of two pictures' detail. A transducer loses the scale and the slow background."""
    if not truth.exists():
        return ""
    expected = fem_isp.read_image(truth, "p")
    found = np.nan_to_num(fem_isp.sample(fem_isp.read_image(result, "p"), expected.axes).values)
    details = [(p - gaussian_filter(p, 0.03 * len(p))).ravel() for p in (found, expected.values)]
    return f"{np.corrcoef(details)[0, 1]:.2f}"


G = unit()
HEADER = (
    "case",
    "sensors",
    "likeness",
    "backprojection's",
    "speed",
    "focus",
    "delays",
    "resolved",
    "phase",
    "misfit",
    "time",
    "`inspect`",
)
print(f"G = {G:.2f} s", row(*HEADER), row(*["---"] * len(HEADER)), sep="\n")
for name, case, reading, options, every in (entry for entry in ROWS if entry[0] in (arguments.only or entry)):
    with tempfile.TemporaryDirectory() as folder:
        out, data = Path(folder), arguments.folder / case
        flags = [
            word
            for key, value in reading.items()
            for word in (f"--{key.replace('_', '-')}", *np.ravel(value))
        ]
        recording, truth = fem_isp.read(data, **reading), data.with_suffix(".truth.npz")
        if every > 1:
            thinned = {field: getattr(recording, field)[::every] for field in ("sensors", "pressure")}
            recording = dataclasses.replace(recording, **thinned)
            recording.save(data := out / "thinned.npz")
        run = reconstruct([data], out, *flags, *options.split())
        found = report(out)
        seconds = timed("fem-isp", "inspect", data, "--out", out, *flags, *options.split()).seconds
        scores = (likeness(out / f"{stage}.npz", truth) for stage in ("source", "backprojection"))
        scan, misfit = found["scan"], f"{found['misfit']:.0%}"
        speed = f"{scan['sound_speed']:.0f}" + ("" if scan["sound_speed_found"] else " (given)")
        focus = (
            scan["focus"]["height"],
            (scan["delays"] or {}).get("kept", ""),
            f"{1e3 * scan['focus']['resolution']:.2f} mm",
        )
        times = (f"{spent / G:.1f} G" for spent in (run.seconds, seconds))
        print(
            row(case, len(recording.sensors), *scores, speed, *focus, f"{scan['phase']:g}°", misfit, *times),
            flush=True,
        )
        if arguments.pictures:
            fem_isp.Result.load(out).save(out)
            shutil.copyfile(out / "source.png", arguments.pictures / f"{name}.png")
