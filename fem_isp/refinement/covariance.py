"""How well the data determine the equation's constants, given that p is unknown too."""

import numpy as np

from fem_isp.refinement.objective import Objective

# The steps in which p may mimic a change in one constant, and the gain of three at which it is done.
_MOST_STEPS, _STALLED = 25, 0.02
# A combination of constants is undetermined if this share of each one's own effect is left of it. Differences
# of traces are no more accurate.
_SINGULAR = 1e-7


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
        return len(values) > _MOST_STEPS or (len(values) > 3 and values[-1] > (1 - _STALLED) * values[-4])

    ends = []
    for shift in shifts:
        objective.descend(cost, point + shift, unbounded, moving, is_done)
        end = model.point
        ends.append((model.traces(end) - traces, end - point, objective.penalty(end)[1] - slope))
    hessian = np.array([[np.vdot(a[0], weights * b[0]) + slabs.sum(a[1] * b[2]) for b in ends] for a in ends])
    return _inverse((hessian + hessian.T) / 2 / np.outer(sizes, sizes))


def _inverse(hessian: np.ndarray) -> np.ndarray:
    """With an infinite variance for each constant that has a part in an undetermined combination."""
    scale = np.sqrt(np.diag(hessian).clip(1e-300))
    values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
    kept = values > _SINGULAR
    inverse = vectors[:, kept] / values[kept] @ vectors[:, kept].T / scale / scale[:, None]
    undetermined = np.flatnonzero(np.sum(vectors[:, ~kept] ** 2, axis=1) > _SINGULAR**0.5)
    inverse[undetermined, undetermined] = np.inf
    return inverse
