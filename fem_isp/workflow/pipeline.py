"""From a recording to its source: which stages run, in what order."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from fem_isp.contraction.quality.uncertainty import standard_deviation
from fem_isp.equation.nodal import NodalForcing
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.io.checkpoints import Checkpoint
from fem_isp.refinement.settings import Refinement
from fem_isp.refinement.stage import RefinementStage, Start
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.timing import Timings
from fem_isp.traces.noise import Noise, recording_noise
from fem_isp.traces.recording import Recording
from fem_isp.workflow import screening
from fem_isp.workflow.canvas import Canvas
from fem_isp.workflow.first_stage import Contractor
from fem_isp.workflow.outcome import Job, Outcome
from fem_isp.workflow.report import write_report
from fem_isp.workflow.result import Result

logger = logging.getLogger(__name__)


class Pipeline:
    """Runs a job on recordings that share the geometry of ``first``. Collective."""

    def __init__(self, job: Job, first: Recording) -> None:
        self._job, self._first = job, first
        self._wave = screening.with_recorded_speed(job.wave, first)
        self._speed = screening.plausible_speed(first, self._wave, job.comm)
        # In one order, the seeded draws fall on the same sensors whatever order they came in.
        corner = first.sensors.min(axis=0)
        keys = (first.sensors - corner) / ((first.sensors - corner).max() or 1.0)
        keys = keys if first.normals is None else np.hstack([keys, first.normals])
        self._order = np.lexsort(np.round(keys * 9973.1).T[::-1])
        self._boundary = infer_boundary(first.sensors[self._order], self._sorted(first.normals))
        if job.domain is not None:
            screening.require_matching_domain(job.domain, self._boundary)
        self.contractor = Contractor(
            self._boundary, self._wave, job.contraction, job.domain, job.draws, job.comm
        )

    def accepts(self, recording: Recording) -> bool:
        names = ("sensors", "normals", "t", *(["sound_speed"] if self._wave is not self._job.wave else []))
        return all(np.array_equal(getattr(recording, name), getattr(self._first, name)) for name in names)

    def run(self, given: Recording, timings: Timings, checkpoint: str | PathLike[str] | None) -> Result:
        job, recording = self._job, self._in_order(given)
        noise = recording_noise(recording)
        warnings = screening.recording_warnings(
            given, noise[0], self._boundary, self._speed, job.contraction.duration
        )
        touches = screening.reaches_boundary(recording, noise[0], self._speed)
        skipped = self._why_skip_contraction(recording)
        if skipped and job.draws:
            raise InputError(f"`uncertainty` covers the contraction alone, and {skipped}")
        # Set up first, so that bad settings are refused before the contraction's work is spent.
        refinement = self._refinement(recording, noise, checkpoint) if skipped or job.refinement else None

        first, refined = None, None
        if skipped:
            logger.info("Going straight to the refinement: %s", skipped)
        else:
            first = self.contractor.run(recording, noise, timings, reaches_boundary=touches)
        if refinement:
            start = Start(first.source, first.outcome.fitted[0]) if first else None
            with timings.of("refinement"):
                refined = refinement.run(start, reaches_boundary=touches)
        return self._result(Outcome(job, self._wave, given, first, skipped, refined, warnings), timings)

    def _result(self, outcome: Outcome, timings: Timings) -> Result:
        job, first, refined = self._job, outcome.first, outcome.refined
        if refined:
            canvas = Canvas(refined.region, refined.resolution, self._boundary, job.domain, job.comm)
        else:
            assert first is not None
            canvas = first.canvas
        std = None
        if first and job.draws:
            with timings.of("uncertainty"):
                std = standard_deviation(first.stage, first.outcome, job.draws, canvas.axes)
        solution = first.solution if first else None
        return Result(
            outcome.recording, canvas, outcome.sources, write_report(outcome, timings), std, solution
        )

    def _refinement(
        self, recording: Recording, noise: Sequence[Noise], checkpoint: str | PathLike[str] | None
    ) -> RefinementStage:
        job = self._job
        store_for = None if checkpoint is None else partial(Checkpoint, checkpoint, comm=job.comm)
        settings = job.refinement or Refinement()
        return RefinementStage(recording, noise, self._boundary, self._wave, settings, store_for, job.comm)

    def _sorted(self, values: np.ndarray | None) -> Any:
        return None if values is None else values[self._order]

    def _in_order(self, recording: Recording) -> Recording:
        """With the sensors sorted, and without the samples from before the source fired."""
        fired = recording.t >= 0
        derivative = self._sorted(recording.normal_derivative)
        return replace(
            recording,
            sensors=self._sorted(recording.sensors),
            normals=self._sorted(recording.normals),
            t=recording.t[fired],
            pressure=self._sorted(recording.pressure)[:, fired],
            normal_derivative=None if derivative is None else derivative[:, fired],
        )

    def _why_skip_contraction(self, recording: Recording) -> str | None:
        if not screening.surrounds(recording, self._boundary):
            return "the working sensors do not surround the source, so the contraction does not apply"
        if (refinement := self._job.refinement) is None or self._job.draws:
            return None
        if refinement.start == "zero":
            return "the refinement was asked to start from zero"
        if recording.normal_derivative is None and NodalForcing(self._wave, recording.sensors).is_zero:
            return "the equation is linear, so the refinement needs no starting guess"
        return None
