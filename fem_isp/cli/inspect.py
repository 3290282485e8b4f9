"""``fem-isp inspect``."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from fem_isp.cli.inputs import COMM, equation_from, recording_from
from fem_isp.cli.keywords import with_flags
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.boundary import Boundary, infer_boundary
from fem_isp.io.pictures.units import Units
from fem_isp.refinement.region import NEGLECTED
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import FemIspError
from fem_isp.runtime.parallel import on_root
from fem_isp.scans import summary
from fem_isp.scans.scan import Scan
from fem_isp.traces.conditioning import screen
from fem_isp.traces.neighbours import Neighbours
from fem_isp.traces.noise import Noise, bandwidth, estimate_noise, rms
from fem_isp.traces.recording import Recording
from fem_isp.workflow import doubts, screening
from fem_isp.workflow.backprojection import surveyed, with_speed_of
from fem_isp.workflow.canvas import Canvas


def run(arguments: Namespace) -> int:
    recording = screen(recording_from(arguments.data, arguments))
    boundary = infer_boundary(recording.sensors, recording.normals)
    noise, scan, speed, problems = estimate_noise(recording.pressure, recording.t), None, None, []
    try:
        wave = screening.with_recorded_speed(WaveEquation(**equation_from(arguments)), recording)
        scan = surveyed(recording, boundary, wave, Refinement(), COMM)
        speed = screening.plausible_speed(recording, with_speed_of(scan, wave), COMM)
        problems += screening.map_warnings(wave, recording, boundary, Refinement(), COMM)
        problems += doubts.channel_warnings(Neighbours.of(recording, speed, scan.lowest if scan else 0.0))
    except FemIspError as error:
        problems.append(str(error))
    if scan and scan.prepared:
        noise = Noise(scan.prepared.raw_noise, 0.0)

    print(arguments.data)
    # What the survey found takes the place of the rougher facts.
    facts = _facts(recording, noise, boundary) | dict(summary.choices(scan) if scan else ())
    for name, text in [*facts.items(), *(("note", note) for note in recording.notes)]:
        print(f"  {name + ':':<19}{with_flags(text)}")
    problems += screening.recording_warnings(recording, noise, boundary, speed)
    for problem in problems + (summary.doubts(scan) if scan else []):
        print(with_flags(f"warning: {problem}"))
    if not arguments.no_plot:
        path = arguments.out / f"{arguments.data.stem}.inspect.png"
        _draw(path, recording, boundary, scan, speed)
        print(f"picture: {path}")
    return 0


def _draw(
    path: Path, recording: Recording, boundary: Boundary, scan: Scan | None, speed: float | None
) -> None:
    from fem_isp.io.pictures.recording import draw_recording

    picture = None
    if scan:
        picture = Canvas(scan.region, scan.resolution, boundary, None, COMM).image(scan.backprojection)
    units, in_3d = Units.at_speed(speed), bool(scan and scan.sensors.in_3d)
    on_root(
        COMM,
        lambda: draw_recording(
            path, recording, boundary.normals, units=units, backprojection=picture, in_3d=in_3d
        ),
    )


def _facts(recording: Recording, noise: Noise, boundary: Boundary) -> dict[str, str]:
    t, pressure, steps = recording.t, recording.pressure, np.diff(recording.t)

    def extent(lower: np.ndarray, upper: np.ndarray) -> str:
        return ", ".join(
            f"{n} from {a:.4g} to {b:.4g}" for n, a, b in zip(recording.axis_names, lower, upper, strict=True)
        )

    closes = screening.surrounds(recording, boundary)
    sampling = (
        f"at a rate of {1 / steps.mean():.6g}" if np.ptp(steps) < 1e-3 * steps.mean() else "unevenly spaced"
    )
    facts = [
        (
            "sensors",
            f"{len(recording.sensors)} in {recording.dimension}D, about {boundary.spacing:.3g} apart",
        ),
        ("extent", extent(recording.sensors.min(axis=0), recording.sensors.max(axis=0))),
        ("layout", "closed: the contraction applies" if closes else "open: only the refinement applies"),
        ("samples", f"{t.size} from t = {t[0]:.4g} to {t[-1]:.4g}, {sampling}"),
        ("pressure", f"from {np.nanmin(pressure):.4g} to {np.nanmax(pressure):.4g}, rms {rms(pressure):.4g}"),
        ("normal derivative", "not recorded" if recording.normal_derivative is None else "recorded"),
        ("normals", "inferred" if recording.normals is None else "given"),
        (
            "sound speed",
            "not in the file" if recording.sound_speed is None else f"{recording.sound_speed:.6g}",
        ),
        ("noise", f"about {noise.additive:.3g}, plus {noise.relative:.1%} of each sample"),
        ("band", f"signal up to a frequency of about {bandwidth(pressure, t, NEGLECTED[0]):.3g}"),
    ]
    if recording.field_of_view is not None:
        facts.append(("field of view", extent(*recording.field_of_view.T)))
    return dict(facts)
