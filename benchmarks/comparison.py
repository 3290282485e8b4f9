"""The contraction and refinement against plain least squares, on a seeded family of sources.

Each finished case is kept in a file, so the same command goes on where it stopped. Run it on one rank.
"""

import argparse
import itertools
import json
import logging
import time
from pathlib import Path

import numpy as np
from common import percent
from least_squares import least_squares
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import convolve1d, map_coordinates

import fem_isp

STRENGTH, NOISE, TARGET, PATIENCE = 60, 0.02, 2.0, 150
WIDTHS, PEAKS = (0.07, 0.1, 0.15, 0.22), (1.5, 3, 4.5, 6, 8, 10)
ARRAYS = {"ring": fem_isp.ring_sensors(128)[0], "270° arc": fem_isp.ring_sensors(97, degrees=270)[0]}
T = np.linspace(0, 2.2, 111)
WAVE = fem_isp.WaveEquation(f"-{STRENGTH}*sin(u)")
# So wide that no echo of its walls is heard.
AXIS = np.linspace(-2.2, 2.2, 441)
INNER = slice(120, 321)


def source(width, peak, random):
    """A ridge with a Gaussian section, along a random parabola, as values on ``AXIS``."""
    reach, angles = (
        min(0.65, 0.95 - 3.2 * width),
        random.uniform(0, 2 * np.pi) + random.uniform(1, 2.5, 3).cumsum(),
    )
    start, bend, end = reach * np.c_[np.cos(angles), np.sin(angles)]
    s = np.linspace(0, 1, 60)[:, None]
    x, y = ((1 - s) ** 2 * start + 2 * s * (1 - s) * bend + s**2 * end).T
    along_x, along_y = (np.exp(-0.5 * ((AXIS[:, None] - centres) / width) ** 2) for centres in (x, y))
    values = along_x @ along_y.T
    return peak * values / values.max()


def finite_differences(u, sensors):
    """Leapfrog in time, and fourth-order differences in space. Neither method uses this discretisation."""
    spacing, dt, rate, traces = AXIS[1] - AXIS[0], T[1] / 5, 0.0, []
    stencil, places = np.array([-1, 16, -30, 16, -1]) / (12 * spacing**2), (sensors.T - AXIS[0]) / spacing
    u = u.astype(np.float32)
    for step in range(5 * (T.size - 1) + 1):
        if step % 5 == 0:
            traces.append(map_coordinates(u, places, order=3))
        push = convolve1d(u, stencil, 0) + convolve1d(u, stencil, 1) - STRENGTH * np.sin(u)
        rate = rate + float(dt if step else dt / 2) * push
        u = u + float(dt) * rate
    return np.array(traces, dtype=float).T


def compare(width, peak, array):
    random = np.random.default_rng([WIDTHS.index(width), PEAKS.index(peak)])
    values, sensors = source(width, peak, random), ARRAYS[array]
    clean = finite_differences(values, sensors)
    noise = NOISE * np.sqrt(np.mean(clean**2)) * random.standard_normal(clean.shape)
    recording = fem_isp.Recording(sensors=sensors, t=T, pressure=clean + noise)
    axes, resolution = (AXIS[INNER][::4],) * 2, min(0.09, 0.8 * width)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    truth = np.where(np.hypot(*points.T) < 0.95, values[INNER, INNER][::4, ::4], np.nan)

    def error(image):
        # Cubics, since the rival's image is on its own coarse grid.
        cubic = RegularGridInterpolator(image.axes, np.nan_to_num(image.values), "cubic", False, 0.0)
        return float(percent(cubic(points), truth))

    began = time.process_time()
    model = fem_isp.ForwardModel(recording, WAVE, resolution=resolution, region=(-1, 1, -1, 1))
    image, steps = least_squares(model, PATIENCE, lambda image: error(image) < TARGET)
    rival = {"seconds": time.process_time() - began, "error": error(image), "steps": int(steps)}

    began = time.process_time()
    try:
        result = fem_isp.reconstruct(recording, WAVE, refinement=fem_isp.Refinement(resolution=resolution))
    except fem_isp.DivergenceError:
        ours = {"seconds": time.process_time() - began, "error": None, "warnings": ["diverged"]}
    else:
        ours = {"seconds": time.process_time() - began, "steps": result.report["refinement"]["iterations"]}
        for key, image in {"error": result.image, "contraction": result.stages["contraction"]}.items():
            ours[key] = float(percent(fem_isp.sample(image, axes).values, truth))
        ours["warnings"] = [finding["code"] for finding in result.report["findings"]]
    return {"width": width, "peak": peak, "array": array, "least squares": rival, "ours": ours}


def outcomes(path, seconds=np.inf):
    """Those in the file, and as many more as can be begun within these seconds."""
    found, end = json.loads(path.read_text()) if path.exists() else [], time.monotonic() + seconds
    done = {(case["width"], case["peak"], case["array"]) for case in found}
    for case in itertools.product(reversed(WIDTHS), PEAKS, ARRAYS):
        if case not in done and time.monotonic() < end:
            found.append(compare(*case))
            print(found[-1], flush=True)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(found))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="keeps the outcomes, for `verify.py --comparison`")
    parser.add_argument("--seconds", type=float, default=np.inf, help="begin no case after this long")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print(len(outcomes(arguments.file, arguments.seconds)), "cases are done")
