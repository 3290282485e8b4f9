"""Every choice of a run, each with its reason, and what the run will cost."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from fem_isp.contraction.planning.plan import ContractionPlan, plan_contraction
from fem_isp.contraction.settings import Contraction
from fem_isp.equation.local import require_local
from fem_isp.equation.wave import unknowns_in
from fem_isp.estimation.plan import SearchPlan, constants_of, plan_search
from fem_isp.geometry.box import bounding_box, longest_side, widened
from fem_isp.geometry.enclosure import Enclosure
from fem_isp.marching.free_space import free_space_nodes
from fem_isp.planning.checks import has_speed
from fem_isp.planning.job import Job
from fem_isp.planning.stages import (
    TOO_OPEN,
    Stages,
    choose_stages,
    for_strong_wave,
    given_settings,
    is_own_problem,
)
from fem_isp.planning.support import assumed_enclosure
from fem_isp.planning.survey import Survey
from fem_isp.refinement.plan import RefinementPlan, plan_refinement
from fem_isp.runtime.choice import Choice, Choices
from fem_isp.runtime.errors import InputError, MemoryLimitError
from fem_isp.traces.noise import Noise
from fem_isp.traces.recording import Recording

# A contraction that is expected to take under this many seconds on one core runs alone, whatever a fit costs.
_QUICK = 12.0
# Any run takes about this many seconds to start, survey the traces, check its answer and write it.
_OVERHEAD = 4.0
# The time falls as this power of the number of ranks, as measured on one and on two.
_SPEED_UP = 0.7
_UNSETTLED = "the contraction alone did not settle"
_LOST = "the loss takes shorter waves below the noise, on their way from the centre"
_SPARSE_G = "too few sensors have g, so the contraction computes it from f, as in free space"
_WALLS = "f and g show a boundary that reflects. Where either was not measured, give NaN rather than zeros"


@dataclass(frozen=True, eq=False)
class Plan:
    """A stage that will not run has no plan.

    Attributes:
        enclosure: Where an open array's source may lie.
        if_echoes: The plan that was passed over as slow, if it can do without this one's free space.
    """

    job: Job
    survey: Survey
    stages: Stages
    enclosure: Enclosure | None
    contraction: ContractionPlan | None
    refinement: RefinementPlan | None
    search: SearchPlan | None
    free_memory: float
    if_echoes: "Plan | None" = None

    @property
    def parts(self) -> dict[str, SearchPlan | ContractionPlan | RefinementPlan]:
        each = {"search": self.search, "contraction": self.contraction, "refinement": self.refinement}
        return {name: part for name, part in each.items() if part}

    @property
    def choices(self) -> Choices:
        """Those that belong to no one stage."""
        survey = self.survey
        enclosure = self.contraction.layout.enclosure if self.contraction else self.enclosure
        origin = "from the file" if has_speed(survey.wave) else "neither given nor in the file"
        origin = "given" if has_speed(self.job.wave) else f"{origin} (`sound_speed` overrides)"
        if not survey.is_uniform:
            origin = "the middle of its range at the sensors; the medium that was given may vary"
        elif survey.wave.coefficient is not None:
            origin = "1/√c, for the given `coefficient`"
        # A source at the sensors can stop the outflow of energy too, so then only zeros prove a wall.
        has_walls = survey.has_silent_wall if survey.reaches_boundary else survey.has_walls
        is_known = self.search is None or not unknowns_in(self.job.wave, "coefficient", "sound_speed")
        drops_g = self.contraction and len(survey.present) == 2 and not self.contraction.data.has_derivative
        return {
            "stages": Choice(list(self.parts), self.stages.reason),
            "sound speed": Choice(survey.speed, origin if is_known else "it depends on the unknowns"),
            **({"walls": Choice("assumed", _WALLS)} if has_walls else {}),
            **({"normal derivative": Choice("computed", _SPARSE_G)} if drops_g else {}),
            **({"finest wavelength": Choice(finest, _LOST)} if (finest := survey.finest_wavelength) else {}),
            **(_assumption(enclosure) if enclosure else {}),
            **self.job.brief.choices,
        }

    @property
    def is_start_rough(self) -> bool:
        """Whether the contraction's source only starts the fit, and is no answer by itself."""
        return bool(self.refinement and self.refinement.is_start_rough)

    @property
    def if_unsettled(self) -> Stages | None:
        """The stages that take over if a closed array's contraction does not settle on its full mesh."""
        is_full = self.contraction and not (self.contraction.layout.enclosure or self.stages.is_coarse)
        return for_strong_wave(self.survey, self.job, _UNSETTLED) if is_full else None

    @property
    def may_start_from_zero(self) -> bool:
        """Whether the fit goes on if the contraction fails. Error bars cannot do without it."""
        return bool(self.contraction and self.refinement and not self.job.draws)

    @property
    def stand_in(self) -> str | None:
        """The name of the picture that is the answer if the fit fails."""
        return None if self.contraction and not self.is_start_rough else self.job.brief.stand_in

    @property
    def fallbacks(self) -> list[str]:
        """Every way in which the run may depart from its first choices."""
        found = [each for part in self.parts.values() for each in part.fallbacks]
        if self.if_unsettled:
            found.append(
                "if the contraction does not settle at any λ, a fit follows, from a coarse one or from zero"
            )
        elif self.may_start_from_zero:
            found.append("if the contraction gives no source, the fit starts from zero")
        if self.if_echoes:
            found.append("if the fit leaves a large misfit, the contraction is tried on its full mesh")
        if self.contraction and self.refinement and not self.is_start_rough:
            found.append("if the fit does no better than its start, the contraction's source is kept")
        return found + [f"if the fit fails, the {self.stand_in} is the answer"] * bool(self.stand_in)

    @property
    def usual_work(self) -> float:
        """In seconds on one core. It ignores a limit on the fit's steps, which a resumed run may raise."""
        fit = self.refinement.seconds_for(None) if self.refinement else 0.0
        return fit + sum(part.seconds for part in (self.search, self.contraction) if part)

    @property
    def seconds(self) -> float:
        """Of the whole process, on the job's ranks."""
        return _OVERHEAD + sum(part.seconds for part in self.parts.values()) / self.job.comm.size**_SPEED_UP

    @property
    def memory(self) -> float:
        """Bytes on all ranks together. The contraction's factors are kept while the refinement runs."""
        return sum(part.memory for part in self.parts.values())


def make_plan(survey: Survey, job: Job, free_memory: float, search: SearchPlan | None = None) -> Plan:
    """It refuses settings that cannot work, before any work is spent. Collective.

    ``search`` is the plan of a search for the unknowns that has already run.
    """
    enclosure = assumed_enclosure(survey, job)
    search = search or _plan_search(survey, job, enclosure, free_memory)
    plan = _plan_stages(survey, job, choose_stages(survey, job, enclosure), enclosure, search, free_memory)
    stages = plan.if_unsettled and for_strong_wave(survey, job, "the contraction alone would be slow")
    if stages and plan.contraction and plan.contraction.seconds > _QUICK:
        # A march needs c outside the sensors too, and memory, which the contraction can do without.
        with suppress(InputError, MemoryLimitError):
            # Estimates hold only within a factor of two, so a smaller gain is no reason to change.
            if 2 * (quicker := with_stages(plan, stages)).usual_work < plan.usual_work:
                is_alone = plan.contraction.data.has_derivative and not (plan.refinement or search)
                return replace(quicker, if_echoes=plan if is_alone else None)
    return plan


def with_stages(plan: Plan, stages: Stages) -> Plan:
    """The plan of these stages, for the same recording and job. Collective."""
    return _plan_stages(plan.survey, plan.job, stages, plan.enclosure, plan.search, plan.free_memory)


def _plan_stages(
    survey: Survey,
    job: Job,
    stages: Stages,
    enclosure: Enclosure | None,
    search: SearchPlan | None,
    free_memory: float,
) -> Plan:
    contraction = None
    try:
        if stages.contracts:
            contraction = contraction_for(survey, job, enclosure, free_memory, is_start=stages.is_coarse)
    except MemoryLimitError as error:
        if not enclosure or job.draws or given_settings(job.contraction) or not job.may_refine:
            raise
        stages = Stages(False, True, str(error))
    is_rough = contraction is not None and (stages.is_coarse or enclosure is not None)
    enclosure = None if job.brief.refinement else enclosure
    refinement = _plan_refinement(survey, job, stages, enclosure, is_rough) if stages.refines else None
    return Plan(job, survey, stages, enclosure, contraction, refinement, search, free_memory)


def plan_linear_problem(survey: Survey, job: Job, free_memory: float) -> ContractionPlan:
    """The contraction alone, whichever stages would run. Collective."""
    if job.wave.unknowns:
        raise InputError("one iteration's linear problem needs numbers in place of the `unknowns`")
    if not (enclosure := assumed_enclosure(survey, job)) and not survey.surrounds:
        raise InputError(TOO_OPEN)
    return contraction_for(survey, job, enclosure, free_memory)


def _plan_search(
    survey: Survey, job: Job, enclosure: Enclosure | None, free_memory: float
) -> SearchPlan | None:
    """With no contraction to search by, the refinement fits the unknowns from the middle of their ranges."""
    if not survey.wave.unknowns or not (enclosure or survey.surrounds):
        return None
    require_local(survey.wave, survey.recording.dimension)
    if not survey.can_march:
        cause = "`initial_velocity_weight` leaves q unknown"
        cause = "these traces show walls, or a source at the sensors" if survey.knows_velocity else cause
        raise InputError(f"`unknowns` are judged by a march in free space from the source, but {cause}")

    def planner(settings: Contraction, draws: int) -> ContractionPlan:
        return contraction_for(
            survey, replace(job, contraction=settings, draws=draws), enclosure, free_memory
        )

    return plan_search(*_boundary_data(survey, job, enclosure), survey.wave, job.contraction, planner)


def _assumption(enclosure: Enclosure) -> Choices:
    reason = f"the source is assumed to lie inside {enclosure.description} (`region` or `domain` overrides)"
    return {"support": Choice(enclosure.support.ravel().tolist(), reason)}


def contraction_for(
    survey: Survey, job: Job, enclosure: Enclosure | None, free_memory: float, *, is_start: bool = False
) -> ContractionPlan:
    return plan_contraction(
        *_boundary_data(survey, job, enclosure),
        enclosure or survey.boundary,
        survey.wave,
        job.contraction,
        draws=job.draws,
        is_partial=survey.is_partial,
        needs_echoes=survey.needs_echoes,
        can_march=survey.can_march and not job.brief.instrument and not is_own_problem(survey, job),
        is_start=is_start or (enclosure is not None and job.may_refine),
        free_memory=free_memory,
        comm=job.comm,
    )


def _boundary_data(
    survey: Survey, job: Job, enclosure: Enclosure | None
) -> tuple[Recording, Sequence[Noise]]:
    """The contraction's. In 2D and 3D it needs g all round, so that of free space beats a sparse one."""
    recording, hears = survey.recording, survey.present.all(axis=0)
    is_sparse = recording.dimension > 1 and 2 * hears.sum() <= survey.live.sum() and survey.is_partial
    is_computable = survey.can_march and not (enclosure or survey.boundary.has_gap(survey.live))
    is_users = is_own_problem(survey, job) or job.contraction.derivative_weight is not None
    if is_sparse and is_computable and not is_users:
        # A march needs c outside the sensors too, and refuses a grid where there is none.
        with suppress(InputError):
            box, end = bounding_box(recording.sensors), recording.t[-1]
            spacing = longest_side(box) / 16
            free_space_nodes(survey.wave, recording.sensors, widened(box, spacing), end, spacing, job.comm)
            return replace(recording, normal_derivative=None), survey.noise[:1]
    return recording, survey.noise


def _plan_refinement(
    survey: Survey, job: Job, stages: Stages, enclosure: Enclosure | None, is_start_rough: bool
) -> RefinementPlan:
    if job.contraction.initial_velocity_weight == 0:
        raise InputError("the refinement takes q as known, so it cannot go with `initial_velocity_weight=0`")
    settings = job.brief.refinement or job.refinement
    return plan_refinement(
        survey.recording,
        survey.noise,
        enclosure or survey.boundary,
        survey.wave,
        replace(settings, region=enclosure.support.ravel().tolist()) if enclosure else settings,
        instrument=job.brief.instrument,
        constants=constants_of(survey.wave),
        has_start=stages.contracts,
        is_start_rough=is_start_rough,
        is_free_space=survey.is_free_space,
        comm=job.comm,
    )
