"""All of a run's findings, in the order in which they are shown."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from fem_isp.diagnosis import acoustics, contraction, recording, refinement, support, unknowns
from fem_isp.diagnosis.causes import Budget
from fem_isp.diagnosis.finding import Finding
from fem_isp.diagnosis.misfit import Diagnosis, explain
from fem_isp.planning.outcome import Outcome
from fem_isp.planning.plan import Plan
from fem_isp.planning.stages import given_settings
from fem_isp.runtime.errors import DivergenceError

# However quick the solve, the search for a cause may take this many seconds, which is less than start-up.
_LEAST_BUDGET = 1.0


def before_solving(plan: Plan) -> list[Finding]:
    """All that needs no solve. Collective."""
    return [*_of_input(plan), *recording.miswired_channels(plan.survey.neighbours)]


@contextmanager
def with_known_faults(plan: Plan) -> Iterator[None]:
    """Adds to a stage's failure the faults that would account for it. Collective."""
    try:
        yield
    except DivergenceError as error:
        known = [*recording.miswired_channels(plan.survey.neighbours), *recording.short_map(plan)]
        if not (known := known + list(acoustics.of_recording(plan))):
            raise
        sentences = [f"{str(error).rstrip('.')}.", *(finding.warning for finding in known)]
        raise DivergenceError(" ".join(sentences)) from None


def diagnose(outcome: Outcome, seconds: float) -> Diagnosis:
    """``seconds`` is the processor time that the solve took, and the most that the search may. Collective."""
    plan, contracted, refined = outcome.plan, outcome.contracted, outcome.refined
    survey, job = plan.survey, plan.job
    misfit = _of_misfit(outcome, Budget(max(seconds, _LEAST_BUDGET), job.comm) if job.find_causes else None)
    findings = [*_of_input(plan), *acoustics.of_solution(outcome), *misfit.findings]
    if contracted:
        findings += [*contraction.unused_options(contracted), *contraction.vanishing_terms(contracted)]
    if outcome.no_start and (misfit.findings or not outcome.converged):
        evidence = (
            f"The contraction gave no start ({outcome.no_start.rstrip('.')}), so the fit began from zero."
        )
        findings.append(Finding("no-start", evidence, "It may be stuck: try more `cells`, or check F."))
    if stage := refined or contracted:
        findings += support.source_at_edge(stage.source, plan.enclosure) if plan.enclosure else ()
        findings += support.unheard_edges(stage.source, plan)
    if refined:
        findings += refinement.findings(refined)
    if contracted and outcome.chosen == "contraction":
        findings += () if misfit.is_explained else contraction.blurred_source(contracted, survey)
        findings += support.amplified_noise(contracted, survey)
    if outcome.estimate:
        findings += unknowns.findings(outcome.estimate, {each.code for each in findings})
    return replace(misfit, findings=[*findings, *_unfinished(outcome)])


def _of_input(plan: Plan) -> Iterator[Finding]:
    survey, job = plan.survey, plan.job
    yield from recording.faulty_samples(survey.given)
    # A term of the user's own may supply what the record lacks.
    is_supplied = plan.contraction and job.contraction.terms and not plan.refinement
    missed = recording.missed_waves(survey, job.contraction.duration)
    yield from (each for each in missed if not (is_supplied and each.code.startswith("record-")))
    if not plan.contraction and (unused := ", ".join(f"`{n}`" for n in given_settings(job.contraction))):
        evidence = f"The contraction did not run, so it did not use {unused}: {plan.stages.reason}."
        yield Finding("settings-unused", evidence, "Leave them out.", is_brief=True)
    yield from () if job.brief.instrument else recording.unmodelled_walls(survey)
    yield from recording.short_map(plan)
    yield from acoustics.of_recording(plan)
    if job.draws and survey.recording.band:
        evidence = "The band filter hides the noise from its estimate, so p_std is too small."
        yield Finding("error-bars-too-small", evidence, "Leave out `band`.", is_brief=True)


def _of_misfit(outcome: Outcome, budget: Budget | None) -> Diagnosis:
    """Miswired channels come first, then a cause that the contraction finds, then the chosen stage.

    Whoever describes an instrument knows what it leaves unexplained, and so judges its fit and its sensors.
    """
    survey, brief, diagnosis = outcome.plan.survey, outcome.plan.job.brief, Diagnosis()
    measured: dict[str, float] = {}
    if miswired := list(recording.miswired_channels(survey.neighbours)):
        return Diagnosis(miswired, is_explained=True)
    contracted, refined = outcome.contracted, outcome.refined
    gains = None if brief.instrument else recording.uneven_gains(survey.neighbours)
    is_fitted = outcome.chosen == "refinement"
    of_fit = refinement.symptom(refined) if refined and is_fitted and not brief.instrument else None
    # A fit that leaves only noise clears the model; and a coarse contraction is only a start.
    is_cleared = is_fitted and (not of_fit or (outcome.converged and not (of_fit.is_large or of_fit.refit)))
    if contracted and not outcome.plan.is_start_rough:
        symptom, measured = contraction.symptom(contracted, survey, is_modelled=brief.suits_contraction)
        diagnosis = diagnosis if is_cleared else explain(symptom, survey, budget, gains)
    if of_fit and not diagnosis.causes:
        diagnosis = explain(of_fit, survey, budget, gains)
    is_smooth = outcome.chosen == "contraction"
    least = 0.0 if brief.instrument else recording.CONTINUOUS if is_smooth else recording.CONTINUOUS_FOR_A_FIT
    sparse = recording.sparse_sensors(survey.neighbours, least, is_brief=not is_smooth)
    return replace(diagnosis, findings=[*sparse, *diagnosis.findings], misfits=measured)


def _unfinished(outcome: Outcome) -> Iterator[Finding]:
    if not (outcome.converged or outcome.failure or (outcome.refined and outcome.refined.gave_up)):
        evidence = f"The {outcome.chosen} reached its limit of iterations before it converged."
        yield Finding("not-converged", evidence, "Allow more iterations.", is_brief=True)
