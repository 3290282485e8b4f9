"""Every choice of a run, each with its reason, and what the run will cost."""

from dataclasses import dataclass

from fem_isp.contraction.plan import ContractionPlan
from fem_isp.planning.checks import has_speed
from fem_isp.planning.job import Job
from fem_isp.planning.stages import Stages, choose_stages
from fem_isp.planning.survey import Survey
from fem_isp.refinement.plan import RefinementPlan
from fem_isp.runtime.choice import Choice, Choices
from fem_isp.scans import summary


@dataclass(frozen=True, eq=False)
class Plan:
    """A stage that will not run has no plan."""

    job: Job
    survey: Survey
    stages: Stages
    contraction: ContractionPlan | None
    refinement: RefinementPlan | None

    @property
    def parts(self) -> dict[str, ContractionPlan | RefinementPlan]:
        both = {"contraction": self.contraction, "refinement": self.refinement}
        return {name: part for name, part in both.items() if part}

    @property
    def choices(self) -> Choices:
        """Those that belong to no one stage."""
        survey = self.survey
        origin = "from the file" if has_speed(survey.wave) else "neither given nor in the file"
        origin = "given" if has_speed(self.job.wave) else f"{origin} (`sound_speed` overrides)"
        return {
            "stages": Choice(list(self.parts), self.stages.reason),
            "sound speed": Choice(survey.speed, origin),
            **(summary.choices(survey.scan) if survey.scan else {}),
        }

    @property
    def seconds(self) -> float:
        return sum(part.seconds for part in self.parts.values()) / self.job.comm.size

    @property
    def memory(self) -> float:
        """Bytes on all ranks together. The contraction's factors are kept while the refinement runs."""
        return sum(part.memory for part in self.parts.values())


def make_plan(survey: Survey, job: Job, free_memory: float) -> Plan:
    """It refuses settings that cannot work, before any work is spent. Collective."""
    stages = choose_stages(survey, job)
    contraction = plan_contraction(survey, job, free_memory) if stages.contracts else None
    return Plan(job, survey, stages, contraction, _plan_refinement(survey, job, stages))


def plan_contraction(survey: Survey, job: Job, free_memory: float) -> ContractionPlan:
    return ContractionPlan(
        survey.recording,
        survey.noise,
        survey.boundary,
        survey.wave,
        job.contraction,
        recordings=1 + job.draws,
        free_memory=free_memory,
        comm=job.comm,
    )


def _plan_refinement(survey: Survey, job: Job, stages: Stages) -> RefinementPlan | None:
    if not stages.refines:
        return None
    recording, noise, settings, response = survey.recording, survey.noise, job.refinement, None
    if scan := survey.scan:
        settings = scan.settings_for(settings)
        if prepared := scan.prepared:
            recording, noise, response = prepared.recording, (prepared.noise,), prepared.response
    return RefinementPlan(
        recording,
        noise,
        survey.boundary,
        survey.wave,
        settings,
        response=response,
        has_start=stages.contracts,
        is_free_space=not survey.reaches_boundary,
        comm=job.comm,
    )
