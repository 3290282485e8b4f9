"""Runs the stages of a plan in turn, each from the answer of the last."""

import logging
from contextlib import suppress
from functools import partial
from os import PathLike

from fem_isp.contraction.forms import Forms
from fem_isp.contraction.planning.plan import ContractionPlan
from fem_isp.contraction.stage import Contracted, ContractionStage
from fem_isp.diagnosis import refinement
from fem_isp.diagnosis.contraction import holds_equation
from fem_isp.estimation.estimate import Estimate
from fem_isp.estimation.stage import SearchStage
from fem_isp.geometry.spline import Spline
from fem_isp.io.checkpoints import Checkpoint
from fem_isp.planning.outcome import Outcome
from fem_isp.planning.plan import Plan, make_plan, with_stages
from fem_isp.planning.survey import survey
from fem_isp.refinement.stage import Refined, RefinementStage, Start
from fem_isp.runtime.errors import DivergenceError, InputError, MemoryLimitError
from fem_isp.runtime.timing import Timings
from fem_isp.workflow.deferred import DeferredContraction
from fem_isp.workflow.images import Canvases

logger = logging.getLogger(__name__)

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
        self.deferred, searched = None, None
        if plan.search:
            with timings.of("search"):
                searched = SearchStage(plan.search, self.contraction).run()
                facts = survey(plan.survey, plan.job, searched.by_name)
                plan = make_plan(facts, plan.job, plan.free_memory, plan.search)
        plan, contracted, no_start = self._contract(plan, timings)
        start = None
        if contracted and plan.is_start_rough and plan.job.brief.instrument:
            no_start = "it cannot model the sensors' response"
        elif contracted:
            start = Start(contracted.source, contracted.fitted[0], contracted.misfits.replayed)
        refined, failure = _refine(plan, start, timings, checkpoint)
        if refined and (outcome := self._without_free_space(plan.if_echoes, refined, timings)):
            return outcome
        if start and refined and not refined.has_start:
            no_start = "its source was a worse start than zero"
        chosen = "refinement" if refined and refined.improved else "contraction"
        chosen = plan.stand_in if failure and plan.stand_in else chosen
        converged = contracted is not None and contracted.history.converged and not failure
        if refined and (refined.improved or refined.gave_up):
            converged = refined.progress.is_settled and not refined.gave_up
        estimate = Estimate.of(plan.survey.wave, searched, refined) if plan.survey.wave.unknowns else None
        return Outcome(plan, contracted, refined, chosen, converged, failure, no_start, estimate)

    def linear_problem(self, plan: ContractionPlan) -> Forms:
        self.deferred = None
        self.contraction.prepare(plan, Timings())
        forms = self.forms()
        forms.iterate.x.array[:] = 0.0
        return forms

    def has_contracted(self) -> bool:
        """Whether there is a linear solver to show. A deferred contraction is run first."""
        if self.deferred:
            self.deferred.run_on(self.contraction)
            self.deferred = None
        return self.contraction.ksp is not None

    def forms(self) -> Forms:
        return self.contraction.forms(self._canvases.of_mesh(self.contraction.plan).image)

    def _contract(self, plan: Plan, timings: Timings) -> tuple[Plan, Contracted | None, str | None]:
        """The plan that was followed, which may be this one's fallback; and its outcome, or why it failed."""
        if (part := plan.contraction) is None:
            self.contraction.release()
            self.deferred = DeferredContraction(plan) if plan.stages.defers else None
            return plan, None, None

        def monitor(number: int, change: float, source: Spline) -> None:
            assert part.settings.monitor is not None
            part.settings.monitor(number, change, self._canvases.of_mesh(part).image(source))

        try:
            self.contraction.prepare(part, timings)
            return plan, self.contraction.run(timings, monitor if part.settings.monitor else None), None
        except DivergenceError as error:
            if stages := plan.if_unsettled:
                logger.info("On its own, %s", error)
                try:
                    fallback = with_stages(plan, stages)
                except (InputError, MemoryLimitError):
                    raise error from None
                return self._contract(fallback, timings)
            if not plan.may_start_from_zero:
                raise
            return plan, None, str(error)

    def _without_free_space(self, plan: Plan | None, refined: Refined, timings: Timings) -> Outcome | None:
        """The outcome of the contraction alone, if it explains the data and the fit does not."""
        if not (plan and plan.contraction and (refined.gave_up or refinement.symptom(refined).is_large)):
            return None
        logger.info("Free space does not explain the data; trying the contraction on its full mesh")
        stage = ContractionStage()
        with suppress(DivergenceError, MemoryLimitError):
            stage.prepare(plan.contraction, timings)
            if holds_equation(contracted := stage.run(timings)):
                self.contraction.release()
                self.contraction, self.deferred = stage, None
                return Outcome(plan, contracted, None, "contraction", True, None, None, None)
        stage.release()
        return None


def _refine(
    plan: Plan, start: Start | None, timings: Timings, checkpoint: Folder | None
) -> tuple[Refined | None, str | None]:
    """The fit's outcome; or why it failed, if the plan has a picture to stand in."""
    if plan.refinement is None:
        return None, None
    store_for = None if checkpoint is None else partial(Checkpoint, checkpoint, comm=plan.job.comm)
    try:
        with timings.of("refinement"):
            return RefinementStage(plan.refinement, store_for).run(start), None
    except (DivergenceError, MemoryLimitError) as error:
        # A grid that the user chose and that does not fit is theirs to change.
        if not plan.stand_in or (isinstance(error, MemoryLimitError) and plan.job.refinement.resolution):
            raise
        return None, str(error)
