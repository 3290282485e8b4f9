"""``fem-isp simulate``."""

import os
from argparse import Namespace
from pathlib import Path

import numpy as np

from fem_isp.cli.inputs import COMM, equation_from, formula_or_map, given
from fem_isp.equation.wave import WaveEquation, speeds
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.box import bounding_box
from fem_isp.geometry.image import Image, grid_points, padded
from fem_isp.geometry.sensors import box_sensors, ring_sensors, sphere_sensors
from fem_isp.io.meshes import open_domain
from fem_isp.io.older_outputs import is_image, is_older_simulation
from fem_isp.io.options import ReadOptions
from fem_isp.io.ownership import OutputFile
from fem_isp.io.recordings.positions import read_positions
from fem_isp.io.results import write_image
from fem_isp.io.units import LENGTH
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import on_root, together
from fem_isp.runtime.validation import check_number
from fem_isp.workflow.canvas import POINTS
from fem_isp.workflow.simulation import sample, simulate

_SENSORS = {1: 2, 2: 256, 3: 1536}  # Default sensors by dimension: 64 along a square's side, 16 a cube's.
_ARC = 270.0  # The degrees that --shape arc spans, as is usual in a scanner.


def run(arguments: Namespace) -> int:
    for path in given(arguments, ("out", "truth")).values():
        if path.suffix != ".npz":
            raise InputError(f"{path} must end in .npz")
        others = [v for v in vars(arguments).values() if isinstance(v, str | Path) and v is not path]
        if any(os.path.realpath(other) == os.path.realpath(path) for other in others):
            raise InputError(f"{path} is named twice, and would be overwritten: give each file its own name")
    out, truth = on_root(COMM, lambda: _outputs(arguments.out, arguments.truth))
    equation = equation_from(arguments)
    source = equation.pop("source", None)
    if arguments.source is not None:
        source = formula_or_map(arguments.source)
    if source is None:
        raise InputError("give --source, or a --model that defines source")
    wave = WaveEquation(**equation)
    sensors, normals = _sensors(arguments)
    check_number("--duration", arguments.duration, above=0)
    check_number("--samples", arguments.samples, least=2)
    duration = arguments.duration or np.ptp(sensors, axis=0).max() / speeds(wave, sensors, COMM)[0]
    recording = simulate(
        source,
        wave,
        sensors=sensors,
        normals=normals,
        t=np.linspace(0, duration, arguments.samples),
        **given(arguments, ("pressure_only", "noise", "seed", "resolution")),
    )
    on_root(COMM, lambda: out.write(recording.save))
    if truth:
        image = _truth(source, sensors)
        on_root(COMM, lambda: truth.write(lambda path: write_image(path, image, recording.axis_names)))
    print(f"{arguments.out}: {len(sensors)} sensors, {recording.t.size} samples up to t = {duration:.4g}")
    return 0


def _outputs(recording: Path, truth: Path | None) -> tuple[OutputFile, OutputFile | None]:
    out = OutputFile(recording, "simulation", is_older=(is_older := is_older_simulation(recording)))
    if truth is None:
        return out, None
    # An older release's truth looks just like a stage of a result.
    is_older = is_older and is_image(truth) and not truth.with_name("report.json").exists()
    return out, OutputFile(truth, "truth", is_older=is_older)


def _sensors(arguments: Namespace) -> tuple[np.ndarray, np.ndarray | None]:
    if len(given(arguments, ("shape", "domain", "sensors"))) > 1:
        raise InputError("give only one of --shape, --domain and --sensors")
    check_number("--count", arguments.count, least=1)
    check_number("--size", arguments.size, above=0)
    if arguments.sensors:
        positions = together(COMM, lambda: read_positions(arguments.sensors, ReadOptions(), []))
        return positions.coordinates * (LENGTH.settle(positions.unit, None) or 1.0), positions.normals
    if arguments.domain:
        domain = open_domain(arguments.domain, COMM)
        return domain.sensors(arguments.count or _SENSORS[domain.dimension])
    shape, half = arguments.shape or "square", arguments.size / 2
    count = arguments.count or _SENSORS[3 if shape in ("cube", "sphere") else 2]
    match shape:
        case "interval":
            return box_sensors([-half], [half], 1)
        case "square":
            return box_sensors([-half] * 2, [half] * 2, max(2, round(count / 4)))
        case "cube":
            return box_sensors([-half] * 3, [half] * 3, max(2, round(np.sqrt(count / 6))))
        case "sphere":
            return sphere_sensors(count, half)
        case "line":
            return np.stack([np.linspace(-half, half, count), np.full(count, -half)], axis=1), None
    return ring_sensors(count, half, degrees=360.0 if shape == "ring" else _ARC)


def _truth(source: object, sensors: np.ndarray) -> Image:
    """The source over the sensors' box; a line of sensors is given the square in front of it."""
    box, boundary = bounding_box(sensors), infer_boundary(sensors)
    sides = np.ptp(box, axis=1)
    box[sides == 0, 1] += sides.max()
    source = padded(source) if isinstance(source, Image) else source
    image = sample(source, tuple(np.linspace(a, b, POINTS[max(2, len(box))][0]) for a, b in box))
    if boundary.closed:
        image.values.reshape(-1)[boundary.signed_distance(grid_points(image.axes)) > 0] = np.nan
    return image
