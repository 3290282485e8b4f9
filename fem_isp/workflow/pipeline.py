"""From a recording to its source: which stages run, in what order."""

import logging
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from fem_isp.contraction.quality import diagnosis
from fem_isp.contraction.quality.uncertainty import standard_deviation
from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.solution import Solution
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.spline import Spline
from fem_isp.io.checkpoints import Checkpoint
from fem_isp.refinement.settings import Refinement
from fem_isp.refinement.stage import RefinementStage, Start
from fem_isp.runtime.errors import DivergenceError, InputError, MemoryLimitError
from fem_isp.runtime.timing import Timings
from fem_isp.scans import summary
from fem_isp.scans.scan import Scan
from fem_isp.traces.neighbours import Neighbours
from fem_isp.traces.noise import Noise, recording_noise
from fem_isp.traces.recording import Recording
from fem_isp.workflow import doubts, screening
from fem_isp.workflow.backprojection import SCAN, asks_for_speed, surveyed, with_speed_of
from fem_isp.workflow.canvas import Canvas
from fem_isp.workflow.first_stage import Contractor, FirstStage
from fem_isp.workflow.outcome import Job, Outcome
from fem_isp.workflow.report import write_report
from fem_isp.workflow.result import Result

logger = logging.getLogger(__name__)

_NOT_SURROUNDED = "the working sensors do not surround the source, so the contraction does not apply"
_FINE_DETAIL = "the equation is linear, and the scan is beyond what a quick contraction can model"
# A contraction that runs only because a program reads its solution takes under a minute on this many cells.
_DEFERRED_CELLS = 24


@dataclass(frozen=True, eq=False)
class _Task:
    """One recording, as both stages take it. ``speed`` is that at the sensors."""

    recording: Recording
    noise: Sequence[Noise]
    wave: WaveEquation
    speed: float
    reaches_boundary: bool
    scan: Scan | None

    def contract(self, contractor: Contractor, timings: Timings) -> FirstStage:
        return contractor.run(self.recording, self.noise, timings, reaches_boundary=self.reaches_boundary)


class Pipeline:
    """Runs a job on recordings that share the geometry of ``first``. Collective."""

    def __init__(self, job: Job, first: Recording) -> None:
        self._job, self._first = job, first
        self._wave = screening.with_recorded_speed(job.wave, first)
        # In one order, the seeded draws fall on the same sensors whatever order they came in.
        corner = first.sensors.min(axis=0)
        keys = (first.sensors - corner) / ((first.sensors - corner).max() or 1.0)
        keys = keys if first.normals is None else np.hstack([keys, first.normals])
        self._order = np.lexsort(np.round(keys * 9973.1).T[::-1])
        self._boundary = infer_boundary(first.sensors[self._order], self._sorted(first.normals))
        if job.domain is not None:
            screening.require_matching_domain(job.domain, self._boundary)
        self._contracted_speed: float | None = None
        self.contractor = self._contractor(self._wave, job.contraction)
        self._deferred: Callable[[], tuple[Solution, Spline]] | None = None

    def accepts(self, recording: Recording) -> bool:
        names = ("sensors", "normals", "t", *(["sound_speed"] if self._wave is not self._job.wave else []))
        return all(np.array_equal(getattr(recording, name), getattr(self._first, name)) for name in names)

    def run(self, given: Recording, timings: Timings, checkpoint: str | PathLike[str] | None) -> Result:
        job, recording, settings = self._job, self._in_order(given), self._job.refinement or Refinement()
        with timings.of("survey"):
            scan = surveyed(recording, self._boundary, self._wave, settings, job.comm)
        for name, choice in summary.choices(scan) if scan else ():
            logger.info("  %s: %s", name, choice)
        task = self._task(recording, scan)
        noise = Noise(scan.prepared.raw_noise, 0.0) if scan and scan.prepared else task.noise[0]
        warnings = screening.recording_warnings(
            given, noise, self._boundary, task.speed, job.contraction.duration
        )
        neighbours = Neighbours.of(given, task.speed, scan.lowest if scan else 0.0)
        faults = doubts.channel_warnings(neighbours)
        misplaced = screening.map_warnings(task.wave, recording, self._boundary, settings, job.comm)
        skipped = self._why_skip_contraction(recording, scan)
        if skipped and job.draws:
            raise InputError(f"`uncertainty` covers the contraction alone, and {skipped}")
        if skipped and (unused := ", ".join(f"`{name}`" for name in _chosen(job.contraction))):
            warnings.append(f"The contraction did not run, so it did not use {unused}: {skipped}.")
        # Set up first, so that bad settings are refused before the contraction's work is spent.
        refinement = self._refinement(task, settings, checkpoint) if skipped or job.refinement else None

        outcome = Outcome(job, task.wave, given, scan, skipped, warnings + misplaced)
        self._choose_contractor(task, is_deferred=skipped == _FINE_DETAIL)
        try:
            if skipped:
                logger.info("Going straight to the refinement: %s", skipped)
            else:
                outcome = replace(outcome, first=task.contract(self.contractor, timings))
            if refinement:
                with timings.of("refinement"):
                    outcome = self._refined(outcome, refinement, task)
        except DivergenceError as error:
            if not (known := faults + misplaced):
                raise
            raise DivergenceError(" ".join([f"{str(error).rstrip('.')}.", *known])) from None
        with timings.of("diagnosis"):
            verdict = doubts.Verdict(tuple(faults), is_explained=True)
            verdict = verdict if faults else self._verdict(outcome, refinement, task, neighbours)
        return self._result(replace(outcome, verdict=verdict), timings)

    def prepare(self, given: Recording) -> None:
        """Define the contraction's problem for this recording, as ``run`` would, without solving it."""
        job, recording = self._job, self._in_order(given)
        if not screening.surrounds(recording, self._boundary):
            raise InputError(_NOT_SURROUNDED)
        scan = surveyed(recording, self._boundary, self._wave, job.refinement or Refinement(), job.comm)
        task = self._task(recording, scan)
        self._choose_contractor(task, is_deferred=False)
        self.contractor.prepare(task.recording, task.noise, Timings())

    def catch_up(self) -> None:
        """Run the contraction that the last recording passed over unasked, if it did."""
        if self._deferred is not None:
            self._deferred()

    def _task(self, recording: Recording, scan: Scan | None) -> _Task:
        wave = with_speed_of(scan, self._wave)
        if scan is None and self._job.refinement and self._job.refinement.phase:
            raise InputError(f"`phase` needs {SCAN}")
        if scan is None and asks_for_speed(wave):
            raise InputError(f"`sound_speed='auto'` needs {SCAN}")
        if scan and scan.sensors.phase == 180:
            recording = replace(recording, pressure=-recording.pressure)
        speed, noise = screening.plausible_speed(recording, wave, self._job.comm), recording_noise(recording)
        return _Task(
            recording, noise, wave, speed, screening.reaches_boundary(recording, noise[0], speed), scan
        )

    def _contractor(self, wave: WaveEquation, settings: Contraction) -> Contractor:
        job = self._job
        return Contractor(self._boundary, wave, settings, job.domain, job.draws, job.comm)

    def _choose_contractor(self, task: _Task, *, is_deferred: bool) -> None:
        """Keep the last recording's, and its factorisation, unless this one needs another."""
        settings = self._job.contraction
        if is_deferred or self._deferred or task.speed != (self._contracted_speed or task.speed):
            self.contractor.close()
        elif self._contracted_speed:
            return
        settings = replace(settings, cells=_DEFERRED_CELLS) if is_deferred else settings
        self.contractor, self._contracted_speed = self._contractor(task.wave, settings), task.speed
        self._deferred = self._defer(task) if is_deferred else None

    def _defer(self, task: _Task) -> Callable[[], tuple[Solution, Spline]]:
        """The contraction, to be run when it is first read. A result keeps this, and must keep no solver."""
        pipeline, waiting = weakref.ref(self), [self.contractor]

        def contract() -> tuple[Solution, Spline]:
            first, contractor = task.contract(waiting[0], Timings()), waiting.pop()
            if getattr(pipeline(), "contractor", None) is not contractor:
                contractor.close()
            return first.solution, first.source

        return cache(contract)

    def _refinement(
        self, task: _Task, settings: Refinement, checkpoint: str | PathLike[str] | None
    ) -> RefinementStage:
        comm, recording, noise, response = self._job.comm, task.recording, task.noise, None
        store_for = None if checkpoint is None else partial(Checkpoint, checkpoint, comm=comm)
        if task.scan:
            settings = task.scan.settings_for(settings)
            if prepared := task.scan.prepared:
                recording, noise, response = prepared.recording, (prepared.noise,), prepared.response
        return RefinementStage(
            recording, noise, self._boundary, task.wave, settings, store_for, comm, response
        )

    def _refined(self, outcome: Outcome, refinement: RefinementStage, task: _Task) -> Outcome:
        first = outcome.first
        try:
            return replace(
                outcome, refined=refinement.run(_start(first), reaches_boundary=task.reaches_boundary)
            )
        except (DivergenceError, MemoryLimitError) as error:
            # A grid that the user chose and that does not fit is theirs to change.
            is_own = isinstance(error, MemoryLimitError) and (self._job.refinement or Refinement()).resolution
            if outcome.scan is None or first or is_own:
                raise
            return replace(outcome, failure=str(error))

    def _verdict(
        self, outcome: Outcome, refinement: RefinementStage | None, task: _Task, neighbours: Neighbours | None
    ) -> doubts.Verdict:
        """A cause that the contraction finds stands. Otherwise the stage whose source is kept decides."""
        first, refined, scan = outcome.first, outcome.refined, outcome.scan
        backwards = np.argsort(self._order)[::-1][self._order]
        judge = partial(
            doubts.judge, neighbours=neighbours, wave=task.wave, speed=task.speed, backwards=backwards
        )
        verdict = doubts.Verdict()
        if first:
            doubt = diagnosis.doubt(first.stage, first.outcome, first.misfits)
            # The contraction leaves out filters and a scanner's response, and refits would blame the timing.
            is_unfit = screening.contraction_warnings(task.recording, task.wave) or (
                scan and (scan.prepared or scan.sensors.in_3d)
            )
            verdict = judge(replace(doubt, trial=None) if is_unfit else doubt)
        if refinement and refined and outcome.chosen == "refinement" and not verdict.causes:
            verdict = judge(refinement.doubt(refined, _start(first)))
        source = "contraction" if outcome.chosen == "contraction" else "refinement"
        sparse = doubts.sparse_warnings(neighbours, "measured" if scan and scan.prepared else source)
        return replace(verdict, warnings=(*sparse, *verdict.warnings))

    def _result(self, outcome: Outcome, timings: Timings) -> Result:
        job, first, refined, scan = self._job, outcome.first, outcome.refined, outcome.scan
        if first and not refined:
            canvas = first.canvas
        else:
            shown = scan or refined
            assert shown is not None
            canvas = Canvas(shown.region, (refined or shown).resolution, self._boundary, job.domain, job.comm)
        std = None
        if first and job.draws:
            with timings.of("uncertainty"):
                std = standard_deviation(first.stage, first.outcome, job.draws, canvas.axes)
        with timings.of("survey"):
            sources = outcome.sources
        solution, report = first.solution if first else None, write_report(outcome, timings)
        return Result(
            outcome.recording,
            canvas,
            sources,
            report,
            std,
            solution,
            wave=outcome.wave,
            deferred=self._deferred,
        )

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

    def _why_skip_contraction(self, recording: Recording, scan: Scan | None) -> str | None:
        if not screening.surrounds(recording, self._boundary):
            return _NOT_SURROUNDED
        if self._job.draws:
            return None
        if (refinement := self._job.refinement) is None:
            return (
                _FINE_DETAIL if scan and scan.has_fine_detail and not _chosen(self._job.contraction) else None
            )
        if refinement.start == "zero":
            return "the refinement was asked to start from zero"
        if recording.normal_derivative is None and NodalForcing(self._wave, recording.sensors).is_zero:
            return "the equation is linear, so the refinement needs no starting guess"
        return None


def _start(first: FirstStage | None) -> Start | None:
    return Start(first.source, first.outcome.fitted[0]) if first else None


def _chosen(settings: Contraction) -> list[str]:
    """The settings that are not the defaults. Whoever sets any wants the contraction to run."""
    defaults = vars(Contraction())
    return [
        name
        for name, value in vars(settings).items()
        if value is not defaults[name]
        and not (isinstance(value, str | Real | tuple | dict) and value == defaults[name])
    ]
