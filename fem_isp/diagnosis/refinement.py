"""Whether the refinement's source can be trusted. A *refit* is a short fit to corrected traces."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.optimize import minimize

from fem_isp.diagnosis.causes import Refit
from fem_isp.diagnosis.finding import MESH_ERROR, Finding, is_far_above
from fem_isp.diagnosis.misfit import Symptom
from fem_isp.refinement.optimiser.priors import GRADIENT_TOLERANCE
from fem_isp.refinement.plan import RefinementPlan
from fem_isp.refinement.region import TOO_COARSE
from fem_isp.refinement.stage import Refined
from fem_isp.traces.noise import recorded, rms

# An unfinished fit, a coarse grid, or a filter that hides the noise, may leave this share of the signal.
_ROUGH_FIT = 0.3
# A residual looks like a fault of timing if it correlates at least this well with the traces' slope in time.
_LIKE_SLOPE = 0.2
# A fault of timing is sought only if it would account for at least this share of the signal.
_LEAST_LAG = 0.02
# A search for a cause makes about this many refits, which together take as many steps as the fit did.
_REFITS = 7
# The fewest and the most steps of one refit.
_STEPS = (4, 16)
# A refit's first step changes the source's coefficients by this share of their norm.
_FIRST_STEP = 0.05
# In a refit the normal derivative has this weight beside the pressure, since the grid may miss its detail.
_WEIGHT_OF_G = 0.3
# Shifted traces lack their end, so a refit leaves out this last share of the record.
_END = 0.1


def symptom(refined: Refined) -> Symptom:
    """Whether the fit's residual points to a wrong model."""
    problem, misfit, is_settled = refined.plan.problem, refined.misfit, refined.progress.is_settled
    if refined.gave_up:
        return Symptom(misfit=misfit, is_large=False)
    is_close = is_settled and not (_is_coarse(refined.plan) or problem.recording.band)
    is_large = is_far_above(misfit, refined.noise, MESH_ERROR if is_close else _ROUGH_FIT)
    is_odd = (is_large and is_settled) or _lags(refined)
    return Symptom(misfit=misfit, is_large=is_large, refit=partial(_refit, refined) if is_odd else None)


def findings(refined: Refined) -> Iterator[Finding]:
    if (error := refined.plan.prior_gradient_error) > GRADIENT_TOLERANCE:
        yield Finding(
            "prior-gradient-wrong",
            f"The gradient that the `prior` returns is {error:.0%} away from differences of its value, so "
            "the source is not the minimiser.",
            "Return the value's derivative with respect to each entry of the image's values.",
        )
    if not refined.improved:
        evidence = "The refinement did no better on held-out samples: the contraction's source is kept."
        yield Finding("refinement-no-better", evidence, "Check F outside the sensors.", is_brief=True)
    if refined.gave_up:
        yield Finding(
            "refinement-gave-up",
            f"The refinement gave up after {refined.progress.iterations} steps: its misfit, "
            f"{refined.misfit:.0%} of the signal, is far above the noise and no longer falls. Do not trust "
            "the source.",
            "F, the sound speed or the initial velocity may be wrong, walls may echo, or F may be too "
            "strong for a fit from this start.",
        )
    if _is_coarse(refined.plan):
        remedy = f"try `resolution={refined.plan.wanted:.2g}` and a smaller `region`."
        yield Finding("grid-too-coarse", "The grid cannot resolve the data", remedy)


def _is_coarse(plan: RefinementPlan) -> bool:
    return plan.problem.response is None and plan.problem.resolution > TOO_COARSE * plan.wanted


def _lags(refined: Refined) -> bool:
    """Whether the model's waves come early or late."""
    recording = refined.plan.problem.recording
    judged, measured = refined.chi_squared.judged, list(recorded(recording).values())
    fitted = np.split(refined.traces, len(measured))[judged]
    residual, slope = measured[judged] - fitted, np.gradient(fitted, recording.t, axis=1)
    along = abs(np.nanmean(residual * slope)) / max(rms(slope), 1e-300)
    return bool(along > max(_LIKE_SLOPE * rms(residual), _LEAST_LAG * rms(measured[judged])))


def _refit(refined: Refined) -> Refit:
    """Plain least squares from the fitted source. Collective."""
    recording, model, unknowns = refined.plan.problem.recording, refined.model, refined.progress.current
    traces, t = np.array(list(recorded(recording).values())), recording.t
    scales = (1, _WEIGHT_OF_G)[: len(traces)] / refined.chi_squared.sizes.clip(1e-300)
    weights = np.concatenate(scales[:, None, None] * np.isfinite(traces) * (t <= t[-1] - _END * np.ptp(t)))
    steps = int(np.clip(refined.progress.iterations / _REFITS, *_STEPS))
    stride = _FIRST_STEP * np.linalg.norm(unknowns)

    def least_residual(mended: np.ndarray) -> np.ndarray:
        data = np.nan_to_num(np.concatenate(mended))
        scaled = weights / max(np.linalg.norm(weights * data), 1e-300)
        found = {np.inf: np.full(data.shape, np.inf)}

        @np.errstate(over="ignore")
        def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
            residual = scaled * (model.traces(unknowns + stride * step) - data)
            if not (value := float(np.sum(residual**2))) < 1e30:
                return 1e30, np.zeros(step.size)
            found[value] = residual
            return value, 2 * stride * model.gradient(scaled * residual)

        options = {"maxfun": steps - 1, "maxls": steps, "gtol": 0, "ftol": 0}
        minimize(objective, np.zeros(unknowns.size), jac=True, method="L-BFGS-B", options=options)
        return found[min(found)]

    return Refit(traces, t, least_residual, refined.noise, has_derivative=len(traces) == 2)
