"""What ``report.json`` holds. It is written from the plan, the stages' outcomes and the diagnosis."""

from numbers import Real
from typing import Any

from fem_isp import __version__
from fem_isp.contraction.stage import Contracted
from fem_isp.diagnosis.misfit import Diagnosis
from fem_isp.planning.outcome import Outcome
from fem_isp.planning.plan import Plan
from fem_isp.refinement.settings import prior_name
from fem_isp.refinement.stage import Refined
from fem_isp.runtime.choice import Choices
from fem_isp.runtime.timing import Timings
from fem_isp.traces.faults import faults
from fem_isp.workflow.routes import Route

# What the figures measure, by their paths in the report.
_MEASURES = {
    "iterations": "the contraction's, or the refinement's if it ran alone; each stage lists its own",
    "misfit": "misfit.pressure of the stage that gave the source",
    "contraction.misfit.pressure": "its u less the recorded f, over f, both weighted in time. u is held to "
    "the data, so this stays small even if the equation is wrong",
    "contraction.misfit.normal_derivative": "the same for g",
    "contraction.misfit.pressure_noise": "the misfit.pressure that noise alone would give",
    "contraction.misfit.equation": "the equation's weighted residual, over the size of u",
    "contraction.misfit.equation_noise": "the misfit.equation that noise alone would give",
    "contraction.misfit.replayed": "f of a fresh march from its source less the recorded f, over f, both "
    "smoothed to the mesh. Warnings quote this one",
    "contraction.changes": "each iteration's change in u, over the size of u",
    "contraction.unknowns": "the size of its linear system",
    "refinement.misfit.pressure": "the traces of its source less those fitted, over those fitted: f, or g on "
    "a soft wall. A measured scan's are filtered to scan.band",
    "refinement.misfit.pressure_noise": "the same for noise alone. A fit to few sensors may end below it",
    "refinement.held_out_misfit": "the mean of (residual / noise)², so 1 is noise alone. It is over the "
    "samples that were held out, or over all if none were",
    "refinement.history": "held_out_misfit at the start, and after each step",
    "refinement.unknowns": "how many numbers it fitted",
    "search.misfit": "as contraction.misfit.replayed, for the best guess on the search's mesh",
    "scan.noise": "the standard deviation of the noise in the traces, before any filter",
    "timings": "seconds on the clock; total leaves out reading and saving",
}


def headline(report: dict[str, Any]) -> str:
    """Which stage gave the source, and how well it fits, from the report of any release."""
    if (source := report["source"]) == "backprojection":
        return "from the backprojection alone, since the fit failed"
    stage, state = report[source], "converged" if report["converged"] else "not converged"
    text = f"from the {source}, {state} after {stage['iterations']} iteration(s), "
    text += f"misfit {report['misfit']:.1%} of the signal"
    if source == "refinement":
        return f"{text} (noise alone would give {stage['misfit']['pressure_noise']:.1%})"
    replayed = stage["misfit"].get("replayed")
    fresh = "" if replayed is None else f"; a fresh march misses {replayed:.1%} of the smoothed signal"
    return f"{text} (for its u, which is held to the data{fresh})"


def write_report(route: Route, outcome: Outcome, diagnosis: Diagnosis, timings: Timings) -> dict[str, Any]:
    plan, contracted, refined = outcome.plan, outcome.contracted, outcome.refined
    job, recording, choices = plan.job, plan.survey.given, plan.job.brief.choices
    stages: dict[str, Any] = {
        "contraction": contracted and _contraction(contracted, diagnosis),
        "refinement": refined and _refinement(refined, outcome),
    }
    return {
        "fem_isp_version": __version__,
        "source": outcome.chosen,
        "converged": outcome.converged,
        "iterations": (stages["contraction"] or stages["refinement"] or {"iterations": 0})["iterations"],
        "misfit": None if outcome.failure else stages[outcome.chosen]["misfit"]["pressure"],
        "plan": _plan(plan),
        "settings": {
            **{name: _described(value) for name, value in vars(plan.survey.wave).items()},
            "unknowns": {name: list(ends) for name, ends in job.wave.unknowns.items()},
            **(_settings(contracted) if contracted else {}),
            "band": recording.band and list(recording.band),
            "domain": job.domain is not None,
            "noise_draws": job.draws,
            "ranks": job.comm.size,
        },
        "hypotheses": contracted and contracted.plan.hypotheses,
        "contraction_skipped": None if contracted else outcome.no_start or plan.stages.reason,
        **stages,
        **(outcome.estimate.report() if outcome.estimate else {"unknowns": {}, "search": None}),
        "scan": route.report,
        **faults(recording),
        "notes": [*recording.notes, *(f"{name}: {choice}" for name, choice in choices.items())],
        "warnings": [finding.warning for finding in diagnosis.findings],
        "findings": [
            {"code": finding.code, "evidence": finding.evidence, "remedy": finding.remedy}
            for finding in diagnosis.findings
        ],
        "likely_causes": [vars(cause) for cause in diagnosis.causes],
        "timings": timings,
        "measures": dict(_MEASURES),
    }


def _plan(plan: Plan) -> dict[str, Any]:
    def entries(choices: Choices) -> dict[str, Any]:
        return {name.replace(" ", "_"): choice._asdict() for name, choice in choices.items()}

    return {
        **entries(plan.choices),
        **{name: entries(part.choices) for name, part in plan.parts.items()},
        "fallbacks": plan.fallbacks,
        "estimated_seconds": plan.seconds,
        "estimated_bytes": plan.memory,
    }


def _settings(contracted: Contracted) -> dict[str, Any]:
    settings, system = contracted.plan.settings, contracted.system
    weights = system.problem.weights
    assert system.solver is not None
    return {
        **{name: choice.value for name, choice in contracted.plan.choices_at(weights).items()},
        "initial_velocity_weight": weights.initial_velocity,
        "start": settings.start if isinstance(settings.start, str) else "given",
        "tolerance": settings.tolerance,
        "iteration_limit": contracted.plan.iteration_limit,
        "assembly": "space-time" if system.on_mesh else "separated",
        "linear_solver": system.solver.name,
        "theorem": settings.theorem,
        "weight": _named(settings.weight),
        "regulariser": _named(settings.regulariser),
        "terms": [_named(term) for term in settings.terms],
        "petsc_options": contracted.petsc_options,
    }


def _contraction(contracted: Contracted, diagnosis: Diagnosis) -> dict[str, Any]:
    plan, system, history = contracted.plan, contracted.system, contracted.history
    without_g = "not used" if plan.layout.enclosure else "exterior problem"
    assert system.solver is not None
    return {
        "converged": history.converged,
        "iterations": len(history.steps),
        "changes": [step.change for step in history.steps],
        "source_changes": [step.source_change for step in history.steps],
        "sup_differences": [step.largest for step in history.steps],
        "ratios": history.ratios,
        "contraction_ratio": history.ratio,
        "reasons": {name: choice.reason for name, choice in plan.choices_at(system.problem.weights).items()},
        "failed_attempts": [
            {"lambda": strength, "outcome": how} for strength, how in contracted.failed_attempts
        ],
        "unit_length": system.scaling.length,
        "unit_time": system.scaling.duration,
        "unknowns": system.product.size,
        "linear_iterations": contracted.linear_iterations,
        "fell_back_to_exact_factor": contracted.fell_back,
        "factorisation_reused": contracted.reused,
        "normal_derivative": "recorded" if plan.data.has_derivative else without_g,
        "misfit": {name: value for name, value in vars(contracted.misfits).items() if value is not None}
        | diagnosis.misfits,
    }


def _refinement(refined: Refined, outcome: Outcome) -> dict[str, Any]:
    settings, problem = refined.plan.settings, refined.plan.problem
    progress, stepper = refined.progress, getattr(refined.model, "stepper", None)
    return {
        "converged": progress.is_settled and not refined.gave_up,
        "gave_up": refined.gave_up,
        "iterations": progress.iterations,
        "growth_iterations": progress.grown,
        "improved": refined.improved,
        "prior": prior_name(settings),
        "prior_weight": outcome.plan.job.refinement.prior_weight,
        "prior_weight_over_curvature": progress.prior_weight,
        "nonnegative": settings.nonnegative,
        "resolution": problem.resolution,
        "region": problem.region.ravel().tolist(),
        "start": "contraction" if refined.has_start else "zero",
        "model": "marching" if stepper else "closed form",
        "spreading": "3d" if problem.in_3d else f"{problem.recording.dimension}d",
        "outside": refined.outside,
        "unknowns": refined.model.size,
        **({"nodes": list(stepper.nodes.shape), "time_steps": stepper.steps} if stepper else {}),
        "resumed_at": refined.resumed_at or None,
        "iteration_limit": refined.iteration_limit,
        "misfit": {"pressure": refined.misfit, "pressure_noise": refined.noise},
        "held_out_misfit": {"start": refined.held_out_at_start, "refined": refined.held_out},
        "history": progress.held_out,
    }


def _named(hook: object) -> str | None:
    return None if hook is None else getattr(hook, "__name__", type(hook).__name__)


def _described(value: object) -> object:
    """A formula or a number as it is; anything else by its name."""
    if value is None or isinstance(value, str):
        return value
    return float(value) if isinstance(value, Real) else f"<{_named(value)}>"
