"""The contraction's part of the report."""

from typing import Any

import numpy as np

from fem_isp.contraction.functional import takes_strength
from fem_isp.contraction.iteration import MOST_ITERATIONS
from fem_isp.workflow.first_stage import FirstStage


def contraction_settings(first: FirstStage) -> dict[str, Any]:
    stage, settings, weights = first.stage, first.stage.settings, first.stage.system.problem.weights
    scaling = stage.layout.scaling
    assert stage.system.solver is not None
    return {
        "cells": stage.cells,
        "lambda": weights.strength if takes_strength(settings.weight) else None,
        "eta": None if settings.weight else weights.eta,
        "x0": None if settings.weight else scaling.to_user(np.array(weights.x0)).tolist(),
        "epsilon": weights.epsilon,
        "pressure_weight": weights.pressure,
        "derivative_weight": weights.normal_derivative,
        "initial_velocity_weight": weights.initial_velocity,
        "duration": float(stage.layout.times[-1] * scaling.duration),
        "start": settings.start if isinstance(settings.start, str) else "given",
        "tolerance": settings.tolerance,
        "iteration_limit": settings.iterations or MOST_ITERATIONS,
        "assembly": "space-time" if stage.system.on_mesh else "separated",
        "linear_solver": stage.system.solver.name,
        "theorem": settings.theorem,
        "weight": _named(settings.weight),
        "regulariser": _named(settings.regulariser),
        "terms": [_named(term) for term in settings.terms],
        "petsc_options": dict(stage.system.solver.options),
    }


def contraction_report(first: FirstStage) -> dict[str, Any]:
    system, outcome, history = first.stage.system, first.outcome, first.outcome.history
    assert system.solver is not None
    return {
        "converged": history.converged,
        "iterations": len(history.steps),
        "changes": [step.change for step in history.steps],
        "source_changes": [step.source_change for step in history.steps],
        "sup_differences": [step.largest for step in history.steps],
        "ratios": history.ratios,
        "contraction_ratio": history.ratio,
        "reasons": _reasons(first),
        "failed_attempts": [
            {"lambda": strength, "outcome": how} for strength, how in outcome.failed_attempts
        ],
        "unit_length": system.scaling.length,
        "unit_time": system.scaling.duration,
        "unknowns": system.product.size,
        "linear_iterations": outcome.linear_iterations,
        "fell_back_to_exact_factor": system.solver.fell_back,
        "factorisation_reused": outcome.reused,
        "normal_derivative": "recorded" if first.stage.data.has_derivative else "exterior problem",
        "misfit": {name: value for name, value in vars(first.misfits).items() if value is not None},
    }


def hypotheses_report(first: FirstStage) -> dict[str, Any]:
    return vars(first.hypotheses) | {
        "c_at_least_one": True,
        "note_on_c": "c >= 1 holds by our scaling, which gives the fastest sound speed 1",
        "unchecked": "the theorem also needs lambda > lambda_0 and eta < eta_0; both bounds are unknown",
    }


def _named(hook: object) -> str | None:
    return None if hook is None else getattr(hook, "__name__", type(hook).__name__)


def _reasons(first: FirstStage) -> dict[str, str]:
    from_noise = f"from the noise, {first.stage.data.level.pressure:.2g} of the signal"
    reasons = {
        "cells": "from the bandwidth of the data, within what the sensors and the memory allow",
        "lambda_": "the paper's value",
        "eta": "the paper's value, for the mean sound speed",
        "x0": "the centre of the sensors",
        "epsilon": f"{from_noise}, and the mesh",
        "pressure_weight": from_noise,
        "derivative_weight": "from the noise in g against that in f",
        "duration": "the whole record, or until the weight has made it negligible",
        "linear_solver": "the quicker by estimate, of those that fit and that the settings allow",
    }
    if first.stage.settings.theorem:
        reasons |= dict.fromkeys(("lambda_", "eta", "x0"), "for the hypotheses that can be checked")
    if first.outcome.failed_attempts:
        reasons["lambda_"] = "raised until the iteration contracted"
    return {
        name.rstrip("_"): reason if getattr(first.stage.settings, name) is None else "given"
        for name, reason in reasons.items()
    }
