"""A scan's way through the core: what it is told beforehand, and what is added to its result afterwards."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_isp.diagnosis.finding import Finding
from fem_isp.diagnosis.misfit import Diagnosis
from fem_isp.equation.wave import WaveEquation, asks_for_speed, coefficient_at, speeds
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import bounding_box, gap_to_box, points_over, union
from fem_isp.geometry.image import Image
from fem_isp.geometry.spline import Spline
from fem_isp.planning import checks
from fem_isp.planning.job import Brief, Job
from fem_isp.planning.outcome import Outcome
from fem_isp.planning.survey import TraceFacts
from fem_isp.refinement.region import is_linear_pressure, source_region
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import InputError
from fem_isp.scans import findings, summary
from fem_isp.scans.examination import FINE_DETAIL, Examination, Speeds
from fem_isp.scans.scan import Scan
from fem_isp.traces.faults import FEWEST_SAMPLES, FEWEST_SENSORS, likely_speed
from fem_isp.traces.noise import Noise
from fem_isp.traces.recording import WATER, Recording

# No mesh that the contraction can afford in 3D resolves more wavelengths than this across the array.
_MOST_WAVELENGTHS = 40


@dataclass(frozen=True, eq=False)
class ScanRoute:
    """The ``facts`` and the ``job`` that the core gets, with the scan's speed, polarity and noise in them."""

    facts: TraceFacts
    job: Job
    scan: Scan
    report: dict[str, Any]
    speeds: Image | None  # The map of the sound speed that was found.

    @property
    def pictures(self) -> dict[str, Spline]:
        """Collective."""
        return {"backprojection": self.scan.backprojection}

    def findings(self, outcome: Outcome | None, diagnosis: Diagnosis) -> list[Finding]:
        """With no ``outcome``, those that need no solve."""
        scan, is_explained = self.scan, diagnosis.is_explained
        of_outcome = findings.of_outcome(scan, outcome, is_explained=is_explained) if outcome else ()
        return [*of_outcome, *findings.of_focus(scan, is_explained=is_explained)]


def scan_route(facts: TraceFacts, job: Job) -> ScanRoute | None:
    """None unless the recording is a scan. Collective."""
    recording = facts.recording
    wave = checks.with_recorded_speed(job.wave, recording)
    if (scan := examine(recording, facts.boundary, wave, job.refinement, job.comm)) is None:
        return None
    if scan.sensors.phase == 180:
        facts = replace(facts, recording=replace(recording, pressure=-recording.pressure))
    if scan.noise is not None:
        if job.draws:
            raise InputError(
                "`uncertainty` covers the contraction alone, which cannot model a measured scan: leave it out"
            )
        # An instrument's noise is not white, and its spectrum tells the size better.
        facts = replace(facts, noise=(Noise(scan.noise, 0.0),))
    suits_contraction = not (scan.is_measured or scan.sensors.in_3d)
    is_beyond = not suits_contraction or scan.wavelengths > FINE_DETAIL
    beyond = "the equation is linear, and the scan is beyond what a quick contraction can model"
    brief = Brief(
        choices=summary.choices(scan),
        refinement=scan.settings_for(job.refinement),
        shown=scan.region,
        instrument=scan.instrument,
        suits_contraction=suits_contraction,
        fit_alone=beyond if is_beyond else None,
        stand_in="backprojection",
    )
    wave = replace(job.wave, sound_speed=scan.speed) if scan.guess else job.wave
    found = scan.found.medium.speeds if scan.found and scan.found.medium else None
    return ScanRoute(facts, replace(job, wave=wave, brief=brief), scan, summary.scan_report(scan), found)


def examine(
    recording: Recording,
    boundary: Boundary,
    wave: WaveEquation,
    settings: Refinement,
    comm: MPI.Comm,
    *,
    always: bool = False,
) -> Scan | None:
    """What the traces say, if they are a scan: linear pressure, from an array. Collective.

    A simulation in a closed surface is left to the contraction, unless it is ``always`` to be examined.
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
    slowest, fastest = speeds(wave, points_over(union(region, bounding_box(recording.sensors))), comm)
    if gap_to_box(recording.sensors, region) >= fastest * recording.t[-1]:
        return None
    # Water's speed in millimetres a microsecond is the one common speed beside which 1 is not absurd.
    mean, others = (slowest + fastest) / 2, () if checks.has_speed(wave) else (WATER / 1000,)
    spread = (fastest - slowest) / (2 * mean)
    known = Speeds(lambda x: coefficient_at(wave, x, comm) ** -0.5, mean, spread, not is_sought, others)
    examination = Examination(recording, boundary, known, settings, comm)
    is_enclosed = recording.dimension == 3 and boundary.closed and examination.looks_simulated
    if is_enclosed and not always and examination.wavelengths(slowest) <= _MOST_WAVELENGTHS:
        return None
    return examination.run()
