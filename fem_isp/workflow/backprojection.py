"""A scan's first look: its survey, which the pipeline and ``inspect`` share, and its backprojection."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fem_isp.equation.wave import WaveEquation, speeds
from fem_isp.geometry.boundary import Boundary, infer_boundary
from fem_isp.geometry.box import bounding_box, gap_to_box, points_over
from fem_isp.geometry.image import Image
from fem_isp.refinement.region import is_plain_scan, source_region
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_kind
from fem_isp.scans.scan import Scan
from fem_isp.scans.survey import Speeds, Survey
from fem_isp.traces.conditioning import condition, screen
from fem_isp.traces.faults import FEWEST_SAMPLES, FEWEST_SENSORS, likely_speed
from fem_isp.traces.recording import Recording
from fem_isp.workflow import screening
from fem_isp.workflow.canvas import Canvas

#: What counts as a scan, for messages.
SCAN = (
    f"a scan: pressure alone, from {FEWEST_SENSORS} or more sensors in a plane, with {FEWEST_SAMPLES} or "
    "more samples of a wave from the region, and no F or initial velocity"
)


def backproject(
    recording: Recording,
    *,
    sound_speed: float | str | None = None,
    region: Sequence[float] | None = None,
    resolution: float | None = None,
    phase: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Image:
    """A quick picture of a scan by filtered delay-and-sum, conditioned and calibrated as for a fit.

    Lengths and speeds are in the recording's units. Collective.

    Args:
        recording: Pressure from sensors in a plane. A normal derivative is not used.
        sound_speed: A number, or ``"auto"``. By default the recording's, or else found by focusing.
        region: (xmin, xmax, ymin, ymax). By default the field of view, or else found from the traces.
        resolution: The spacing of the grid. By default it follows the band.
        phase: As in ``Refinement``.
        comm: The ranks that share the work.

    Returns:
        An estimate of p, in the units that ``reconstruct`` would give it.

    Raises:
        InputError: If the recording is not such a scan, or a setting does not suit it.
        DivergenceError: If the traces hold only noise.
    """
    check_kind("the recording", recording, Recording)
    recording = screen(condition(replace(recording, normal_derivative=None)))
    boundary = infer_boundary(recording.sensors, recording.normals)
    wave = screening.with_recorded_speed(WaveEquation(sound_speed=sound_speed), recording)
    settings = Refinement(region=region, resolution=resolution, phase=phase)
    if (scan := surveyed(recording, boundary, wave, settings, comm)) is None:
        raise InputError(f"a backprojection needs {SCAN}")
    return Canvas(scan.region, scan.resolution, boundary, None, comm).image(scan.backprojection)


def surveyed(
    recording: Recording, boundary: Boundary, wave: WaveEquation, settings: Refinement, comm: MPI.Comm
) -> Scan | None:
    """What the traces say, if they are a scan: linear pressure, from an array in a plane. Collective."""
    pressure = recording.pressure[:, recording.t >= 0]
    present = np.isfinite(pressure)
    if (
        np.count_nonzero(present.any(axis=1)) < FEWEST_SENSORS
        or np.count_nonzero(present.any(axis=0)) < FEWEST_SAMPLES
        or not (np.abs(np.diff(pressure)) > 0).any()
        or not boundary.spacing
        or not is_plain_scan(recording, wave)
    ):
        return None
    is_sought = asks_for_speed(wave)
    is_sought |= not screening.has_speed(wave) and likely_speed(recording) != 1
    if is_sought:
        wave = replace(wave, sound_speed=likely_speed(recording))
    screening.plausible_speed(recording, wave, comm, is_given=not is_sought)
    region = source_region(recording, boundary, settings)
    slowest, fastest = speeds(
        wave, points_over(bounding_box(np.concatenate([region.T, recording.sensors]))), comm
    )
    if gap_to_box(recording.sensors, region) >= fastest * recording.t[-1]:
        return None
    known = Speeds(slowest=slowest, fastest=fastest, is_given=not is_sought)
    return Survey(recording, boundary, known, settings, comm).run()


def asks_for_speed(wave: WaveEquation) -> bool:
    return isinstance(wave.sound_speed, str) and wave.sound_speed == "auto"


def with_speed_of(scan: Scan | None, wave: WaveEquation) -> WaveEquation:
    """The equation, with the sound speed that focusing found if it was sought."""
    return replace(wave, sound_speed=scan.speed) if scan and scan.guess else wave
