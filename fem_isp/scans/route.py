"""Whether a recording is a scan, and if so its survey."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fem_isp.equation.wave import WaveEquation, speeds
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import bounding_box, gap_to_box, points_over
from fem_isp.planning import checks
from fem_isp.refinement.region import is_linear_pressure, source_region
from fem_isp.refinement.settings import Refinement
from fem_isp.scans.scan import Scan
from fem_isp.scans.examination import Speeds, Survey
from fem_isp.traces.faults import FEWEST_SAMPLES, FEWEST_SENSORS, likely_speed
from fem_isp.traces.recording import Recording

#: What counts as a scan, for messages.
SCAN = (
    f"a scan: pressure alone, from {FEWEST_SENSORS} or more sensors, with {FEWEST_SAMPLES} or "
    "more samples of a wave from the region, and no F or initial velocity"
)
# No mesh that the contraction can afford in 3D resolves more wavelengths than this across the array.
_MOST_WAVELENGTHS = 40


def survey_scan(
    recording: Recording,
    boundary: Boundary,
    wave: WaveEquation,
    settings: Refinement,
    comm: MPI.Comm,
    *,
    always: bool = False,
) -> Scan | None:
    """What the traces say, if they are a scan: linear pressure, from an array. Collective.

    A simulation in a closed surface is left to the contraction, unless it is ``always`` to be surveyed.
    """
    pressure = recording.pressure[:, recording.t >= 0]
    present = np.isfinite(pressure)
    if (
        np.count_nonzero(present.any(axis=1)) < FEWEST_SENSORS
        or np.count_nonzero(present.any(axis=0)) < FEWEST_SAMPLES
        or not (np.abs(np.diff(pressure)) > 0).any()
        or not boundary.spacing
        or not is_linear_pressure(recording, wave)
    ):
        return None
    is_sought = asks_for_speed(wave)
    is_sought |= not checks.has_speed(wave) and likely_speed(recording) != 1
    if is_sought:
        wave = replace(wave, sound_speed=likely_speed(recording))
    checks.plausible_speed(recording, wave, comm, is_given=not is_sought)
    region = source_region(recording, boundary, settings)
    slowest, fastest = speeds(
        wave, points_over(bounding_box(np.concatenate([region.T, recording.sensors]))), comm
    )
    if gap_to_box(recording.sensors, region) >= fastest * recording.t[-1]:
        return None
    known = Speeds(
        slowest=slowest, fastest=fastest, is_given=not is_sought, is_default=not checks.has_speed(wave)
    )
    survey = Survey(recording, boundary, known, settings, comm)
    is_enclosed = recording.dimension == 3 and boundary.closed and survey.looks_simulated
    if is_enclosed and not always and survey.wavelengths(slowest) <= _MOST_WAVELENGTHS:
        return None
    return survey.run()


def asks_for_speed(wave: WaveEquation) -> bool:
    return isinstance(wave.sound_speed, str) and wave.sound_speed == "auto"


def with_speed_of(scan: Scan | None, wave: WaveEquation) -> WaveEquation:
    """The equation, with the sound speed that focusing found if it was sought."""
    return replace(wave, sound_speed=scan.speed) if scan and scan.guess else wave
