"""From a recording to its result: survey, plan, stages, diagnosis."""

import logging
import time
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from fem_isp.contraction.forms import Forms
from fem_isp.contraction.handover import USELESS
from fem_isp.contraction.plan import ContractionPlan
from fem_isp.contraction.stage import ContractionStage
from fem_isp.contraction.uncertainty import standard_deviation
from fem_isp.diagnosis.diagnose import diagnose, known_faults
from fem_isp.diagnosis.misfit import Diagnosis
from fem_isp.diagnosis.outcome import Outcome
from fem_isp.estimation.estimate import Estimate
from fem_isp.estimation.stage import SearchStage
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.spline import Spline
from fem_isp.geometry.visibility import visibility
from fem_isp.io.checkpoints import Checkpoint
from fem_isp.planning.job import Job
from fem_isp.planning.plan import Plan, make_plan, plan_contraction
from fem_isp.planning.stages import TOO_OPEN
from fem_isp.planning.support import assumed_enclosure
from fem_isp.planning.survey import Survey, TraceFacts, survey, trace_facts
from fem_isp.refinement.stage import RefinementStage
from fem_isp.runtime import memory
from fem_isp.runtime.errors import DivergenceError, InputError, MemoryLimitError
from fem_isp.runtime.timing import Timings
from fem_isp.traces.recording import Recording
from fem_isp.workflow.canvas import Canvas
from fem_isp.workflow.deferred import DeferredContraction
from fem_isp.workflow.report import write_report
from fem_isp.workflow.result import Result

logger = logging.getLogger(__name__)

type Folder = str | PathLike[str]


class Pipeline:
    """Runs a job on recordings with the sensors and times of ``first``, and keeps what they can share.

    Collective.
    """

    def __init__(self, job: Job, first: Recording) -> None:
        self._job, self._first = job, replace(first)
        # Measured once, since factors that are kept must not count against the next recording.
        self._free_memory = memory.available(job.comm)
        self.stage = ContractionStage()
        self._facts: TraceFacts | None = None
        self._deferred: DeferredContraction | None = None
        self._last_canvas: tuple[object, Any] = None, None

    def run(self, recording: Recording, timings: Timings, checkpoint: Folder | None) -> Result:
        started = time.thread_time()
        with timings.of("survey"):
            facts = self._survey(recording)
        with timings.of("set_up"):
            plan = make_plan(facts, self._job, self._free_memory)
        for name, choice in plan.choices.items():
            logger.info("  %s: %s", name, choice)
        try:
            outcome = (self._solve_for_unknowns if facts.wave.unknowns else self._solve)(
                plan, timings, checkpoint
            )
        except DivergenceError as error:
            if not (known := [finding.warning for finding in known_faults(plan)]):
                raise
            raise DivergenceError(" ".join([f"{str(error).rstrip('.')}.", *known])) from None
        with timings.of("diagnosis"):
            diagnosis = diagnose(outcome, time.thread_time() - started)
        return self._result(outcome, diagnosis, timings)

    def accepts(self, recording: Recording) -> bool:
        names = ("sensors", "normals", "t")
        return all(np.array_equal(getattr(recording, name), getattr(self._first, name)) for name in names)

    def linear_problem(self, recording: Recording) -> Forms:
        """Define the contraction's problem, as ``run`` would, without solving it."""
        if self._job.wave.unknowns:
            raise InputError("one iteration's linear problem needs numbers in place of the `unknowns`")
        facts = self._survey(recording)
        if not (enclosure := assumed_enclosure(facts, self._job)) and not facts.surrounds:
            raise InputError(TOO_OPEN)
        self.stage.prepare(plan_contraction(facts, self._job, enclosure, self._free_memory), Timings())
        return self.forms()

    def has_contracted(self) -> bool:
        """If the last recording passed over the contraction unasked, it runs now."""
        if self._deferred:
            self._deferred()
        return self.stage.ksp is not None

    def forms(self) -> Forms:
        return self.stage.forms(self._mesh_canvas(self.stage.plan).image)

    def close(self) -> None:
        self._leave_deferred()
        self.stage.release()

    def _survey(self, recording: Recording) -> Survey:
        self._leave_deferred()
        self._facts = trace_facts(recording, self._facts)
        return survey(self._facts, self._job)

    def _solve_for_unknowns(self, plan: Plan, timings: Timings, checkpoint: Folder | None) -> Outcome:
        """Search for the equation's constants, and plan again with them."""
        searched = None
        if plan.search:
            assert self._facts is not None
            with timings.of("search"):
                searched = SearchStage(plan.search, self.stage).run()
                facts = survey(self._facts, self._job, searched.by_name)
                plan = make_plan(facts, self._job, self._free_memory, plan.search)
        outcome = self._solve(plan, timings, checkpoint)
        return replace(outcome, estimate=Estimate.of(plan.survey.wave, searched, outcome.refined))

    def _solve(self, plan: Plan, timings: Timings, checkpoint: Folder | None) -> Outcome:
        if plan.contraction:
            outcome = self._contract(plan, plan.contraction, timings)
        else:
            self.stage.release()
            self._deferred = DeferredContraction(plan, self.stage) if plan.stages.defers else None
            outcome = Outcome(plan)
        if not plan.refinement:
            return outcome
        store_for = None if checkpoint is None else partial(Checkpoint, checkpoint, comm=self._job.comm)
        try:
            with timings.of("refinement"):
                return replace(
                    outcome, refined=RefinementStage(plan.refinement, store_for).run(outcome.start)
                )
        except (DivergenceError, MemoryLimitError) as error:
            # A grid that the user chose and that does not fit is theirs to change.
            is_own = isinstance(error, MemoryLimitError) and self._job.refinement.resolution
            if plan.survey.scan is None or outcome.contracted or is_own:
                raise
            return replace(outcome, failure=str(error))

    def _contract(self, plan: Plan, part: ContractionPlan, timings: Timings) -> Outcome:
        def monitor(number: int, change: float, source: Spline) -> None:
            assert part.settings.monitor is not None
            part.settings.monitor(number, change, self._mesh_canvas(part).image(source))

        self.stage.prepare(part, timings)
        try:
            contracted = self.stage.run(timings, monitor if part.settings.monitor else None)
        except DivergenceError as error:
            if not part.hands_on:
                raise
            return Outcome(plan, no_start=str(error))
        if (missed := contracted.misfits.replayed or 0) > USELESS:
            return Outcome(plan, contracted, no_start=f"a march from its source missed by {missed:.0%}")
        return Outcome(plan, contracted)

    def _result(self, outcome: Outcome, diagnosis: Diagnosis, timings: Timings) -> Result:
        facts, contracted, refined = outcome.plan.survey, outcome.contracted, outcome.refined
        if refined:
            problem = refined.plan.problem
            canvas = self._canvas((facts.scan or problem).region, problem.resolution, problem.boundary)
        elif contracted:
            canvas = self._mesh_canvas(contracted.plan)
        else:
            assert facts.scan is not None
            canvas = self._canvas(facts.scan.region, facts.scan.resolution, facts.boundary)
        std = None
        if contracted and self._job.draws:
            with timings.of("uncertainty"):
                std = standard_deviation(contracted, self._job.draws, canvas.axes)
        with timings.of("survey"):
            sources, seen = outcome.sources, None
            if (outcome.plan.enclosure or not facts.surrounds) and len(canvas.axes) > 1:
                seen = visibility(
                    facts.boundary, facts.live, facts.speed * facts.recording.t[-1], canvas.axes
                )
        report, solution = (
            write_report(outcome, diagnosis, timings),
            contracted.solution if contracted else None,
        )
        velocity = None
        if solution and self._job.contraction.initial_velocity_weight is not None:
            velocity = solution.initial_velocity().on_axes(canvas.axes)
        return Result(
            facts.given,
            canvas,
            sources,
            report,
            std,
            solution,
            wave=facts.wave,
            deferred=self._deferred,
            visibility=seen,
            initial_velocity=velocity,
        )

    def _mesh_canvas(self, plan: ContractionPlan) -> Canvas:
        layout = plan.layout
        return self._canvas(layout.box, layout.scaling.length / plan.cells, layout.boundary, unknowns=2)

    def _canvas(self, box: np.ndarray, detail: float, boundary: Boundary, unknowns: int = 1) -> Canvas:
        """The last one if it serves, since finding what it shows takes time."""
        if self._last_canvas[0] != (key := (box.tolist(), detail, id(boundary), unknowns)):
            self._last_canvas = key, Canvas(box, detail, boundary, self._job.domain, self._job.comm, unknowns)
        return self._last_canvas[1]

    def _leave_deferred(self) -> None:
        if self._deferred:
            self._deferred.leave_solver()
        self._deferred = None
