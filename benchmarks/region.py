"""How often a region is wrongly said to leave out a source, and how often one that does goes unnoticed."""

import argparse
import logging
import sys
from collections import Counter, defaultdict
from unittest.mock import patch

import numpy as np
from common import ROOT, table

import fem_isp
from fem_isp.scans.focusing.reading import Reading

sys.path.append(str(ROOT / "tests"))
from scan_family import LAYOUTS, body_scan, good_scan

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1016), metavar=("FIRST", "END"))
arguments = parser.parse_args()
logging.disable(logging.WARNING)


def is_warned(recording, edge):
    """With the region ending at x = ``edge``. None if the scan is plain, and keeps its whole ring."""
    find, settings = Reading.source_region, fem_isp.Refinement(iterations=6, resolution=2e-4, delays=False)

    def cut(*given):
        box, has_echoes = find(*given)
        return np.minimum(box, [[edge], [np.inf]]), has_echoes

    with patch.object(Reading, "source_region", cut):
        report = fem_isp.reconstruct(recording, refinement=settings).report
    codes = [finding["code"] for finding in report["findings"]]
    return "source-outside-region" in codes if report["scan"]["calibrated"] else None


counts = defaultdict(Counter)
for seed in range(*arguments.seeds):
    body, case = (
        body_scan(seed, count=(64, 128)[seed // 4 % 2]),
        good_scan(seed, LAYOUTS[2 + seed % 2], "body", 64),
    )
    across = body.balls[:, 0]
    # Each cut takes a fifth of the body's width.
    for name, recording, edge in [
        ("opposite views", body.recording, across.max() - np.ptp(across) / 5),
        ("one side", case.recording, 0.17 * case.radius),
    ]:
        if (alarm := is_warned(recording, np.inf)) is not None:
            counts[name].update(scans=1, alarms=alarm, missed=not is_warned(recording, edge))
rows = [(name, count["scans"], int(count["alarms"]), int(count["missed"])) for name, count in counts.items()]
print(table(("seen from", "scans", "false alarms", "cuts missed"), rows))
