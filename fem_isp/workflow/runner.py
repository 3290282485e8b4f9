"""Runs the stages of a plan in turn, each from the answer of the last."""

from dataclasses import replace
from functools import partial
from os import PathLike

from fem_isp.contraction.forms import Forms
from fem_isp.contraction.handover import USELESS
from fem_isp.contraction.planning.plan import ContractionPlan
from fem_isp.contraction.stage import ContractionStage
from fem_isp.planning.outcome import Outcome
from fem_isp.estimation.estimate import Estimate
from fem_isp.estimation.stage import SearchStage
from fem_isp.geometry.spline import Spline
from fem_isp.io.checkpoints import Checkpoint
from fem_isp.planning.plan import Plan, make_plan
from fem_isp.planning.survey import survey
from fem_isp.refinement.plan import RefinementPlan
from fem_isp.refinement.stage import RefinementStage
from fem_isp.runtime.errors import DivergenceError, MemoryLimitError
from fem_isp.runtime.timing import Timings
from fem_isp.workflow.deferred import DeferredContraction
from fem_isp.workflow.images import Canvases

type Folder = str | PathLike[str]


class Runner:
    """Keeps the contraction's mesh and factors from one plan to the next. Collective.

    Attributes:
        deferred: The contraction that the last plan passed over, if a program may still ask for it.
    """

    def __init__(self, canvases: Canvases) -> None:
        self._canvases, self.contraction = canvases, ContractionStage()
        self.deferred: DeferredContraction | None = None

    def run(self, plan: Plan, timings: Timings, checkpoint: Folder | None) -> Outcome:
        self._leave_deferred()
        searched = None
        if plan.search:
            with timings.of("search"):
                searched = SearchStage(plan.search, self.contraction).run()
                facts = survey(plan.survey, plan.job, searched.by_name)
                plan = make_plan(facts, plan.job, plan.free_memory, plan.search)
        if plan.contraction:
            outcome = self._contract(plan, plan.contraction, timings)
        else:
            self.contraction.release()
            self.deferred = DeferredContraction(plan, self.contraction) if plan.stages.defers else None
            outcome = Outcome(plan)
        if plan.refinement:
            with timings.of("refinement"):
                outcome = _refine(outcome, plan.refinement, checkpoint)
        if plan.survey.wave.unknowns:
            outcome = replace(outcome, estimate=Estimate.of(plan.survey.wave, searched, outcome.refined))
        return outcome

    def prepare(self, plan: ContractionPlan) -> None:
        self._leave_deferred()
        self.contraction.prepare(plan, Timings())

    def has_contracted(self) -> bool:
        """A deferred contraction runs now."""
        if self.deferred:
            self.deferred()
        return self.contraction.ksp is not None

    def forms(self) -> Forms:
        return self.contraction.forms(self._canvases.of_mesh(self.contraction.plan).image)

    def close(self) -> None:
        self._leave_deferred()
        self.contraction.release()

    def _contract(self, plan: Plan, part: ContractionPlan, timings: Timings) -> Outcome:
        def monitor(number: int, change: float, source: Spline) -> None:
            assert part.settings.monitor is not None
            part.settings.monitor(number, change, self._canvases.of_mesh(part).image(source))

        self.contraction.prepare(part, timings)
        try:
            contracted = self.contraction.run(timings, monitor if part.settings.monitor else None)
        except DivergenceError as error:
            # An open array's refinement can do without a start, but error bars cannot.
            if not (part.layout.enclosure and plan.refinement) or plan.job.draws:
                raise
            return Outcome(plan, no_start=str(error))
        if part.layout.enclosure and plan.survey.is_measured:
            return Outcome(plan, contracted, no_start="it cannot model a measured scan")
        if (missed := contracted.misfits.replayed or 0) > USELESS:
            return Outcome(plan, contracted, no_start=f"a march from its source missed by {missed:.0%}")
        return Outcome(plan, contracted)

    def _leave_deferred(self) -> None:
        if self.deferred:
            self.deferred.leave_solver()
        self.deferred = None


def _refine(outcome: Outcome, part: RefinementPlan, checkpoint: Folder | None) -> Outcome:
    job = outcome.plan.job
    store_for = None if checkpoint is None else partial(Checkpoint, checkpoint, comm=job.comm)
    try:
        return replace(outcome, refined=RefinementStage(part, store_for).run(outcome.start))
    except (DivergenceError, MemoryLimitError) as error:
        # A grid that the user chose and that does not fit is theirs to change.
        is_own = isinstance(error, MemoryLimitError) and job.refinement.resolution
        if outcome.plan.survey.scan is None or outcome.contracted or is_own:
            raise
        return replace(outcome, failure=str(error))
