"""Whether a fit leaves more than noise, and how to repeat it quickly on other traces."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from fem_isp.refinement.fit import Model
from fem_isp.refinement.models.marched import MarchedModel
from fem_isp.traces.causes import Trial
from fem_isp.traces.noise import recorded, rms
from fem_isp.traces.recording import Recording

# A residual looks like a fault of timing if it correlates this well with the traces' slope, and if that
# part of it is this share of the signal.
_LIKE_SLOPE, _LEAST_LAG = 0.2, 0.02
# A refit starts close to its answer, so this many steps do: if each is a march, and if the form is closed.
_STEPS_IF_MARCHED, _STEPS = 6, 16
# Its first step is this share of the unknowns.
_FIRST_STEP = 0.05
# g counts this much beside f, since it stresses detail that the grid may miss.
_WEIGHT_OF_G = 0.3
# Shifted traces lack their end, so this share of the record is left out.
_END = 0.1


def lags(recording: Recording, traces: np.ndarray) -> bool:
    """Whether the model's waves come early or late."""
    fitted = traces[: len(recording.sensors)]
    residual, slope = recording.pressure - fitted, np.gradient(fitted, recording.t, axis=1)
    along = abs(np.nanmean(residual * slope)) / max(rms(slope), 1e-300)
    return bool(along > max(_LIKE_SLOPE * rms(residual), _LEAST_LAG * rms(recording.pressure)))


def trial(recording: Recording, build: Callable[[], Model], unknowns: np.ndarray, noise: float) -> Trial:
    """Plain least squares from the fitted ``unknowns``. ``noise`` is relative to the signal. Collective."""
    model, traces, t = build(), np.array(list(recorded(recording).values())), recording.t
    scales = np.array(
        [w / max(rms(part), 1e-300) for part, w in zip(traces, (1, _WEIGHT_OF_G), strict=False)]
    )
    weights = np.concatenate(
        scales[:, None, None] ** 2 * np.isfinite(traces) * (t <= t[-1] - _END * np.ptp(t))
    )
    steps = _STEPS_IF_MARCHED if isinstance(model, MarchedModel) else _STEPS
    stride = _FIRST_STEP * np.linalg.norm(unknowns)

    def misfit(mended: np.ndarray) -> float:
        data = np.nan_to_num(np.concatenate(mended))
        size, values = max(np.vdot(weights, data**2), 1e-300), [np.inf]

        def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
            residual = model.traces(unknowns + stride * step) - data
            if not (value := np.vdot(weights, residual**2) / size) < 1e30:
                return 1e30, np.zeros(step.size)
            values.append(value)
            return value, 2 * stride / size * model.gradient(weights * residual)

        options = {"maxfun": steps - 1, "maxls": steps, "gtol": 0, "ftol": 0}
        minimize(objective, np.zeros(unknowns.size), jac=True, method="L-BFGS-B", options=options)
        return float(np.sqrt(min(values)))

    return Trial(traces, t, misfit, noise, has_derivative=len(traces) == 2)
