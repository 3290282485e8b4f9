"""How well the data determine the equation's constants, given that p is unknown too.

The search uses ``stairs`` and ``widened`` as well.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fem_isp.refinement.optimiser.objective import Objective

SHIFT = 1e-4  #: A constant's effect on the traces is measured over this share of its range.
_MOST_STEPS = 25  # The most quasi-Newton steps in which p may adjust to imitate a change in one constant.
_MIN_GAIN = 0.02  # p stops adjusting to a constant once three steps gain under this fraction of the cost.
# A combination of constants is undetermined if its eigenvalue in the Hessian, scaled to a unit diagonal, is
# below this. The finite differences of traces that give the Hessian are no more accurate.
_MIN_EIGENVALUE = 1e-7
# The widths that ``stairs`` tries in turn, as shares of a constant's range.
_WIDTHS = (0.01, 0.03, 0.1, 0.3, 1.0)
# Where ``stairs`` samples a constant, in widths from its value. Even ones could miss a grid's steps.
_SAMPLES = (-1.0, -0.71, -0.27, 0.0, 0.38, 0.59, 1.0)


def stairs(
    effect: Callable[[float], np.ndarray], share: float, span: float, slope: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Check a ``slope`` that was taken over ``span``, and mend it if the constant acts in steps.

    A constant in a comparison does so: nothing changes until the edge passes a node of the grid. A line is
    then fitted over a width that holds three steps or more, and what it misses shows how coarse they are.
    Returns the slope, the width over which it was taken, and the error in the constant that its steps cause.

    Args:
        effect: The change in the traces from a shift in the constant; not finite if the wave blows up.
        share: The constant's value. Like all shifts, it is a share of its range.
    """
    near = effect(shift := np.copysign(span / 10, 0.5 - share))
    if not np.isfinite(near).all() or np.linalg.norm(near / shift - slope) < np.linalg.norm(slope) / 2:
        return slope, span, 0.0
    found = slope, span, np.inf
    for width in _WIDTHS[np.searchsorted(_WIDTHS, span) :]:
        shifts = np.unique(np.clip(width * np.array(_SAMPLES), -share, 1 - share))
        effects = np.array([effect(shift) if shift else 0 * slope for shift in shifts])
        if not np.isfinite(effects).all():
            break
        shifts -= shifts.mean()
        if (slope := shifts @ effects / (shifts @ shifts)).any():
            found = slope, width, float(np.std(effects @ slope / (slope @ slope) - shifts, ddof=2))
        # A step is a rise between two samples that is at least a tenth of the largest.
        rises = np.linalg.norm(np.diff(effects, axis=0), axis=1)
        if np.count_nonzero(rises > rises.max() / 10) >= 3:
            break
    return found


def widened(
    covariance: np.ndarray, influence: np.ndarray, residual: np.ndarray, more: np.ndarray
) -> np.ndarray:
    """A covariance from noise, widened for the model's own error and by ``more`` variance.

    Each time of the record pulls a constant by its ``influence`` (constant, trace, time) times the
    ``residual``. Under white noise the running sum of those pulls is a Brownian bridge, whose mean square is
    a sixth of the variance. A coarse mesh or a wrong F pulls one way for long, and so shows as a larger sum.
    That measure is rough, so it counts only beyond twice what noise explains. Correlations are kept.
    """
    pulls, squares = np.sum(influence * residual, axis=1), np.sum(influence**2, axis=1)
    shares = squares / squares.sum(axis=1, keepdims=True).clip(1e-300)
    bridge = np.cumsum(pulls - shares * pulls.sum(axis=1, keepdims=True), axis=1)
    noise = np.diag(covariance)
    total = np.maximum(noise, 6 * np.sum(shares * bridge**2, axis=1) - noise) + more
    gain = np.sqrt(np.divide(total, noise, out=np.ones(noise.size), where=(noise > 0) & (total < np.inf)))
    return np.where(np.eye(noise.size), total, covariance * np.outer(gain, gain))


def covariance(
    objective: Objective, point: np.ndarray, is_free: np.ndarray, ranges: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The inverse of the Gauss–Newton Hessian's Schur complement, ``widened``. Collective.

    What matters is the part of a constant's effect on the traces that no change in the other unknowns can
    undo, at the price that the prior asks. The step that the fit has left undone counts as error too.

    Args:
        is_free: Which unknowns are not at a bound.
        ranges: Each row changes one constant by its whole range. The result is in those units.
        shares: The constants' values, as shares of their ranges.
    """
    model, weights, slabs = objective.model, objective.misfit.weights, objective.model.slabs
    traces, (penalty, slope), roots = model.traces(point), objective.penalty(point), np.sqrt(weights)
    unbounded = np.full(point.size, -np.inf), np.full(point.size, np.inf)

    def effect(along: np.ndarray, shift: float) -> np.ndarray:
        return (roots * (model.traces(point + shift * along) - traces)).ravel()

    def cost(moved: np.ndarray) -> tuple[float, np.ndarray]:
        change, (new_penalty, new_slope) = model.traces(moved) - traces, objective.penalty(moved)
        curved = new_penalty - penalty - slabs.sum(slope * (moved - point))
        value = float(np.vdot(change, weights * change)) / 2 + curved
        return value, model.gradient(weights * change) + new_slope - slope

    def is_done(values: list[float]) -> bool:
        return len(values) > _MOST_STEPS or (len(values) > 3 and values[-1] > (1 - _MIN_GAIN) * values[-4])

    ends, coarseness = [], np.zeros(shares.size)
    for k, (along, inwards) in enumerate(zip(ranges, np.copysign(1, 0.5 - shares), strict=True)):
        near = effect(along, inwards * SHIFT)
        _, width, coarseness[k] = stairs(partial(effect, along), shares[k], SHIFT, inwards * near / SHIFT)
        shift = inwards * min(width, 0.5)
        objective.descend(cost, point + shift * along, unbounded, is_free & ~ranges.any(axis=0), is_done)
        end = model.point
        changes = roots * (model.traces(end) - traces), end - point, objective.penalty(end)[1] - slope
        ends.append([each / shift for each in changes])
    hessian = np.array([[np.vdot(a[0], b[0]) + slabs.sum(a[1] * b[2]) for b in ends] for a in ends])
    found, residual = _inverse((hessian + hessian.T) / 2), roots * (traces - objective.misfit.traces)
    finite = np.nan_to_num(found, posinf=0.0)
    undone = finite @ [np.vdot(a[0], residual) + slabs.sum(a[1] * slope) for a in ends]
    influence = np.tensordot(finite, [a[0] for a in ends], 1)
    return widened(found, influence, residual, coarseness**2 + np.clip(undone, shares - 1, shares) ** 2)


def _inverse(hessian: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, with infinite variance for each constant in an undetermined combination."""
    scale = np.sqrt(np.diag(hessian).clip(1e-300))
    values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
    kept = values > _MIN_EIGENVALUE
    inverse = vectors[:, kept] / values[kept] @ vectors[:, kept].T / scale / scale[:, None]
    undetermined = np.flatnonzero(np.sum(vectors[:, ~kept] ** 2, axis=1) > _MIN_EIGENVALUE**0.5)
    inverse[undetermined, undetermined] = np.inf
    return inverse
