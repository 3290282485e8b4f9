"""Least squares, the contraction alone and our default, on the seeded family of strong waves.

Each finished run is kept in a file, so the same command goes on where it stopped. Run it on one rank.
"""

import argparse
import itertools
import json
import logging
import time
from pathlib import Path

import numpy as np
import strong_family
from common import percent
from least_squares import least_squares
from scipy.interpolate import RectBivariateSpline

import fem_isp

TARGET = 2.0
#: The contraction alone is stopped after this many processor seconds.
PATIENCE = 90
METHODS = ("least squares", "the contraction alone", "our default")
#: The rival's (resolution, blur) for each kind of source, which it is told. It keeps the best of them.
RIVALS = {"thin": [(0.025, 0.5)], "broad": [(0.06, 1.0), (0.06, 2.0)], "mixed": [(0.03, 0.7)]}


def error(image, truth):
    """By cubics, since the rival's image is on its own coarse grid."""
    spline = RectBivariateSpline(*image.axes, np.nan_to_num(image.values))
    return float(percent(spline(*truth.axes), truth.values))


def rival(kind, recording, wave, truth):
    outcomes = []
    for resolution, blur in RIVALS[kind]:
        began = time.process_time()
        image, _ = least_squares(
            recording, wave, resolution, blur=blur, is_done=lambda p: error(p, truth) < TARGET
        )
        outcomes.append({"error": error(image, truth), "seconds": time.process_time() - began})
        if outcomes[-1]["error"] < TARGET:
            break
    return min(outcomes, key=lambda outcome: outcome["error"])


def ours(recording, wave, truth, *, alone):
    began, options = time.process_time(), {"find_causes": False}

    def watch(*iterate):
        if time.process_time() - began > PATIENCE:
            raise TimeoutError

    if alone:
        options |= {"contraction": fem_isp.Contraction(monitor=watch), "refinement": False}
    try:
        result = fem_isp.reconstruct(recording, wave, **options)
    except (fem_isp.DivergenceError, TimeoutError) as failure:
        return {"error": None, "seconds": time.process_time() - began, "warnings": [type(failure).__name__]}
    return {
        "error": float(percent(fem_isp.sample(result.image, truth.axes).values, truth.values)),
        "seconds": time.process_time() - began,
        "warnings": [finding["code"] for finding in result.report["findings"]],
    }


def outcomes(path, seeds=1, seconds=np.inf):
    """Those in the file, and as many more as can be begun within these seconds."""
    found, end = json.loads(path.read_text()) if path.exists() else [], time.monotonic() + seconds
    done = {(run["seed"], run["strength"], run["kind"], run["method"]) for run in found}
    for seed, strength, kind in itertools.product(range(seeds), strong_family.STRENGTHS, strong_family.KINDS):
        case = None
        for method in METHODS:
            if (seed, strength, kind, method) in done or time.monotonic() > end:
                continue
            case = case or strong_family.case(kind, strength, seed * 1000 + strength)
            outcome = rival(kind, *case) if method == METHODS[0] else ours(*case, alone=method == METHODS[1])
            found.append({"seed": seed, "strength": strength, "kind": kind, "method": method} | outcome)
            print(found[-1], flush=True)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(found))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="keeps the outcomes, for `verify.py --comparison`")
    parser.add_argument("--seeds", type=int, default=1, help="the sources of each kind for each F")
    parser.add_argument("--seconds", type=float, default=np.inf, help="begin no run after this long")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print(len(outcomes(arguments.file, arguments.seeds, arguments.seconds)), "runs are done")
