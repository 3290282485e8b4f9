"""How often travel times are wrongly kept or missed, on a seeded family of bodies whose rays bend."""

import argparse
import sys
from collections import defaultdict

import numpy as np
from common import ROOT, table
from scipy.optimize import minimize_scalar

import fem_isp
from fem_isp.scans.summary import scan_report

sys.path.append(str(ROOT / "tests"))
from scan_family import MEDIA, body_scan, judged

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1064), metavar=("FIRST", "END"))
parser.add_argument("--verbose", action="store_true", help="list each scan")
arguments = parser.parse_args()


def picture(scan):
    axes = tuple(np.linspace(*bounds, 300) for bounds in scan.region)
    return fem_isp.Image(axes, scan.backprojection.on_axes(axes))


def scale_error(body, image):
    def unlikeness(error):
        return -abs(
            body.likeness(fem_isp.Image(tuple(axis / (1 + error) for axis in image.axes), image.values))
        )

    return minimize_scalar(unlikeness, bounds=(-0.03, 0.03), options={"xatol": 1e-3}).x


rows, errors = defaultdict(list), []
for seed in range(*arguments.seeds):
    body = body_scan(seed)
    scan = judged(body.recording, delays=True)[0]
    found = scan_report(scan)["delays"] or {"kept": "none"}
    before = after = body.likeness(image := picture(scan))
    if found["kept"] != "none":
        before = body.likeness(picture(judged(body.recording)[0]))
    if found["kept"] == "body":
        misses = [found["water_speed"] / body.water - 1, found["tissue_speed"] / body.tissue - 1]
        errors.append([*np.abs([*misses, scale_error(body, image)]), found["uncertainty"]])
    count = len(body.recording.sensors)
    rows[MEDIA[seed % 4], "128 or 256" if count > 64 else "32 or 64"].append((found["kept"], before, after))
    if arguments.verbose:
        print(
            seed,
            MEDIA[seed % 4],
            count,
            f"{before:.2f} {after:.2f}",
            found,
            f"{body.water:.0f} {body.tissue:.0f}",
        )

lines = []
for name, cases in sorted(rows.items()):
    kept, before, after = map(np.array, zip(*cases, strict=True))
    counts = [np.sum(kept == kind) for kind in ("none", "ring", "body")]
    lines.append(
        (*name, *counts, f"{before.mean():.2f}", f"{after.mean():.2f}", np.sum(after < before - 0.01))
    )
print(table(("medium", "sensors", "none", "ring", "body", "one speed", "likeness", "made worse"), lines))
*misses, stated = np.transpose(errors)
for name, miss in zip(("water", "tissue", "scale"), misses, strict=True):
    within = f"{np.sum(miss <= stated)} of {miss.size}"
    print(f"{name}: median error {np.median(miss):.2%}; within that stated in {within}")
