"""What ``report.json`` holds. It is written from the stages' outcomes, and no stage reads it."""

from numbers import Real
from typing import Any

from fem_isp import __version__
from fem_isp.refinement.settings import Refinement
from fem_isp.refinement.stage import Refined
from fem_isp.runtime.timing import Timings
from fem_isp.scans import summary
from fem_isp.traces.faults import faults
from fem_isp.workflow.contraction_report import contraction_report, contraction_settings, hypotheses_report
from fem_isp.workflow.outcome import Outcome


def write_report(outcome: Outcome, timings: Timings) -> dict[str, Any]:
    job, recording, first, refined = outcome.job, outcome.recording, outcome.first, outcome.refined
    stages: dict[str, Any] = {
        "contraction": first and contraction_report(first),
        "refinement": refined and _refinement(refined, outcome),
    }
    choices = summary.choices(outcome.scan) if outcome.scan else []
    return {
        "fem_isp_version": __version__,
        "source": outcome.chosen,
        "converged": outcome.converged,
        "iterations": (stages["contraction"] or stages["refinement"] or {"iterations": 0})["iterations"],
        "misfit": None if outcome.failure else stages[outcome.chosen]["misfit"]["pressure"],
        "settings": {
            **{name: _described(value) for name, value in vars(outcome.wave).items()},
            **(contraction_settings(first) if first else {}),
            "band": recording.band and list(recording.band),
            "domain": job.domain is not None,
            "noise_draws": job.draws,
            "ranks": job.comm.size,
        },
        "hypotheses": first and hypotheses_report(first),
        "contraction_skipped": outcome.skipped,
        **stages,
        "scan": outcome.scan and summary.scan_report(outcome.scan),
        **faults(recording),
        "notes": [*recording.notes, *(f"{name}: {choice}" for name, choice in choices)],
        "warnings": outcome.warnings,
        "likely_causes": [vars(cause) for cause in outcome.verdict.causes],
        "timings": timings,
    }


def _refinement(refined: Refined, outcome: Outcome) -> dict[str, Any]:
    settings, variant, progress = outcome.job.refinement or Refinement(), refined.variant, refined.progress
    return {
        "converged": progress.is_settled and not refined.gave_up,
        "gave_up": refined.gave_up,
        "iterations": progress.iterations,
        "improved": refined.improved,
        "prior": refined.prior,
        "prior_weight": settings.prior_weight,
        "prior_weight_over_curvature": progress.prior_weight,
        "nonnegative": settings.nonnegative,
        "resolution": refined.resolution,
        "region": refined.region.ravel().tolist(),
        "start": "contraction" if outcome.first else "zero",
        "model": "marching" if variant.marched else "closed form",
        "spreading": "3d" if variant.in_3d else f"{outcome.recording.dimension}d",
        "outside": "unknown" if variant.open_outside else "free space",
        "unknowns": variant.unknowns,
        **({"nodes": list(variant.marched[0]), "time_steps": variant.marched[1]} if variant.marched else {}),
        "resumed_at": variant.resumed_at or None,
        "iteration_limit": variant.iteration_limit,
        "misfit": {"pressure": refined.misfit, "pressure_noise": refined.noise},
        "held_out_misfit": {"start": refined.held_out_at_start, "refined": refined.held_out},
        "history": progress.held_out,
    }


def _described(value: object) -> object:
    """A formula or a number as it is; anything else by its name."""
    if value is None or isinstance(value, str):
        return value
    return (
        float(value) if isinstance(value, Real) else f"<{getattr(value, '__name__', type(value).__name__)}>"
    )
