"""The contraction's part of the report."""

from typing import Any

import numpy as np

from fem_isp.contraction import tuning
from fem_isp.contraction.stage import MOST_ITERATIONS
from fem_isp.workflow.first_stage import FirstStage


def contraction_settings(first: FirstStage) -> dict[str, Any]:
    stage, settings, weights = first.stage, first.stage.settings, first.outcome.weights
    scaling = stage.layout.scaling
    assert stage.system.solver is not None
    return {
        "cells": stage.cells,
        "lambda": weights.strength,
        "eta": weights.eta,
        "x0": scaling.to_user(np.array(weights.x0)).tolist(),
        "epsilon": weights.epsilon,
        "pressure_weight": weights.pressure,
        "derivative_weight": weights.normal_derivative,
        "initial_velocity_weight": weights.initial_velocity,
        "duration": float(stage.layout.times[-1] * scaling.duration),
        "start": settings.start if isinstance(settings.start, str) else "given",
        "tolerance": settings.tolerance,
        "iteration_limit": settings.iterations or MOST_ITERATIONS,
        "assembly": settings.assembly,
        "petsc_options": dict(stage.system.solver.options),
    }


def contraction_report(first: FirstStage) -> dict[str, Any]:
    system, outcome, history = first.stage.system, first.outcome, first.outcome.history
    assert system.solver is not None
    return {
        "converged": history.converged,
        "iterations": len(history.steps),
        "changes": history.changes,
        "source_changes": history.source_changes,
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
        "normal_derivative": "recorded" if outcome.has_derivative else "exterior problem",
        "misfit": {name: value for name, value in vars(first.misfits).items() if value is not None},
    }


def _reasons(first: FirstStage) -> dict[str, str]:
    from_noise = f"from the noise, {first.outcome.noise_level.pressure:.2g} of the signal"
    is_raised = first.outcome.weights.strength != tuning.STRENGTH
    reasons = {
        "cells": "from the bandwidth of the data, within the limits of a quick run",
        "lambda_": "raised until the iteration contracted" if is_raised else "the paper's value",
        "eta": "the paper's value, for the mean sound speed",
        "x0": "the centre of the sensors",
        "epsilon": from_noise,
        "pressure_weight": from_noise,
        "derivative_weight": "from the noise in g against that in f",
        "duration": "the whole record, or until the weight has made it negligible",
    }
    return {
        name.rstrip("_"): reason if getattr(first.stage.settings, name) is None else "given"
        for name, reason in reasons.items()
    }
