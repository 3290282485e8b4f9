"""How often the focus is misjudged, on a seeded family of scans, rightly and wrongly described."""

import argparse
import sys
from collections import Counter, defaultdict

from common import ROOT, table

sys.path.append(str(ROOT / "tests"))
from scan_family import LAYOUTS, MISTAKES, good_scan, judged, with_mistake

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1080), metavar=("FIRST", "END"))
parser.add_argument("--verbose", action="store_true", help="list each scan that is misjudged")
arguments = parser.parse_args()

counts = defaultdict(Counter)
for seed in range(*arguments.seeds):
    case, mistake = good_scan(seed), MISTAKES[seed // 16 % len(MISTAKES)]
    scan, codes = judged(case.recording, delays=True)
    turn = abs((scan.sensors.turn - case.phase + 180) % 360 - 180)
    bad_scan, bad_codes = judged(with_mistake(case, mistake, seed), delays=True)
    events = {
        "scans": True,
        "false alarms": bool(codes),
        "speed over 0.5% off": abs(scan.speed / case.speed - 1) > 0.005,
        "over 2% off": abs(scan.speed / case.speed - 1) > 0.02,
        "and no warning": abs(scan.speed / case.speed - 1) > 0.02 and not codes,
        "inverted": turn > 90,
        "and sure": turn > 90 and scan.sensors.is_polarity_sure,
        "delays kept": scan.sinogram.delays is not None,
        "mistakes missed": not bad_codes,
    }
    counts[case.layout].update(name for name, happened in events.items() if happened)
    if arguments.verbose and sum(events.values()) > 1:
        heights = [each.found and round(each.found.focus.height, 1) for each in (scan, bad_scan)]
        happened = [name for name, happened in events.items() if happened][1:]
        print(seed, case.layout, case.subject, len(scan.sinogram.sensors), mistake, heights, codes, happened)
print(table(("layout", *events), [(name, *(counts[name][event] for event in events)) for name in LAYOUTS]))
