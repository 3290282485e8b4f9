"""How well the data determine the equation's constants, given that p is unknown too."""

import numpy as np

from fem_isp.refinement.optimiser.objective import Objective

_MOST_STEPS = 25  # The most quasi-Newton steps in which p may adjust to imitate a change in one constant.
_MIN_GAIN = 0.02  # p stops adjusting to a constant once three steps gain under this fraction of the cost.
# A combination of constants is undetermined if its eigenvalue in the Hessian, scaled to a unit diagonal, is
# below this. The finite differences of traces that give the Hessian are no more accurate.
_MIN_EIGENVALUE = 1e-7


def covariance(
    objective: Objective, point: np.ndarray, shifts: list[np.ndarray], sizes: np.ndarray
) -> np.ndarray:
    """The inverse of the Gauss–Newton Hessian's Schur complement. Collective.

    Each of ``shifts`` changes one constant by its entry of ``sizes``. What matters is the part of its effect
    on the traces that no change in the other unknowns can undo, at the price that the prior asks.
    """
    model, weights, slabs = objective.model, objective.misfit.weights, objective.model.slabs
    traces, (penalty, slope) = model.traces(point), objective.penalty(point)
    unbounded, moving = (np.full(point.size, -np.inf), np.full(point.size, np.inf)), sum(shifts) == 0

    def cost(moved: np.ndarray) -> tuple[float, np.ndarray]:
        change, (new_penalty, new_slope) = model.traces(moved) - traces, objective.penalty(moved)
        curved = new_penalty - penalty - slabs.sum(slope * (moved - point))
        value = float(np.vdot(change, weights * change)) / 2 + curved
        return value, model.gradient(weights * change) + new_slope - slope

    def is_done(values: list[float]) -> bool:
        return len(values) > _MOST_STEPS or (len(values) > 3 and values[-1] > (1 - _MIN_GAIN) * values[-4])

    ends = []
    for shift in shifts:
        objective.descend(cost, point + shift, unbounded, moving, is_done)
        end = model.point
        ends.append((model.traces(end) - traces, end - point, objective.penalty(end)[1] - slope))
    hessian = np.array([[np.vdot(a[0], weights * b[0]) + slabs.sum(a[1] * b[2]) for b in ends] for a in ends])
    return _inverse((hessian + hessian.T) / 2 / np.outer(sizes, sizes))


def _inverse(hessian: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, with infinite variance for each constant in an undetermined combination."""
    scale = np.sqrt(np.diag(hessian).clip(1e-300))
    values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
    kept = values > _MIN_EIGENVALUE
    inverse = vectors[:, kept] / values[kept] @ vectors[:, kept].T / scale / scale[:, None]
    undetermined = np.flatnonzero(np.sum(vectors[:, ~kept] ** 2, axis=1) > _MIN_EIGENVALUE**0.5)
    inverse[undetermined, undetermined] = np.inf
    return inverse
