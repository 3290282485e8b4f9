"""Least squares in a few bounded numbers, where each residual is costly, inexact, and may not exist.

A point is a vector of shares of the ranges, so it lies in the unit cube.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import lsq_linear

from fem_isp.refinement.optimiser.covariance import stairs

#: Gives None where a guess diverges. With the flag set, a rough answer will do.
type Residual = Callable[[np.ndarray, bool], np.ndarray | None]

#: The guesses in the first round; each later round doubles the total. They lie 6% of a range apart, while
#: for F = −a sin u with a = 60 in the range 0 to 150, the misfit's valley is 20% wide.
GUESSES = 16
_STARTS = 3  # At most this many of a round's best guesses each start a Gauss–Newton descent.
_MAX_START_MISFIT = 0.8  # A guess with a larger relative misfit starts no descent, unless it is the best.
_MOST_STEPS = 10  # The most Gauss–Newton steps in one descent.
_STEP_FRACTIONS = (1.0, 0.4, 0.1)  # The fractions of a Gauss–Newton step tried until the misfit falls.
_FIRST_SPAN = 0.01  # The first finite-difference step, as a fraction of the constant's range.
_SPAN_BOUNDS = (1e-6, 0.1)  # Bounds on a rescaled finite-difference step, as fractions of the range.
_MOST_CHANGE = 0.1  # A finite difference that changes the relative residual by more is no longer linear.
BLUR = 0.01  #: The relative error of finite-difference slopes. A weaker combination of constants is unseen.


@dataclass(frozen=True, eq=False)
class Minimum:
    """``is_blocked`` says that a guess in the last step diverged, so there may be a lower point."""

    point: np.ndarray
    misfit: float
    is_blocked: bool


class Minimiser:
    """Guesses spread over the cube, and Gauss–Newton steps from the best.

    Args:
        change: By how much a difference should change the residual: well above its own error.
        least_gain: A descent ends when a step promises to remove less than this share of the squared misfit.
    """

    def __init__(self, residual: Residual, size: int, *, change: float, least_gain: float) -> None:
        self._residual, self._change, self._least_gain = residual, change, least_gain
        self._spans, self._shortest = np.full(size, _FIRST_SPAN), np.full(size, _SPAN_BOUNDS[0])
        self._is_blocked = False

    def minima(self, guesses: np.ndarray, misfits: np.ndarray, known: list[Minimum]) -> Iterator[Minimum]:
        """Descend from the best guesses, except those in the valley of a minimum that is ``known``."""
        found = list(known)
        for rank, k in enumerate(np.argsort(misfits, kind="stable")[:_STARTS]):
            if not misfits[k] < (np.inf if rank == 0 else _MAX_START_MISFIT):
                return
            if any(self.misfit((guesses[k] + each.point) / 2) <= misfits[k] for each in found):
                continue
            if minimum := self._descend(guesses[k]):
                found.append(minimum)
                yield minimum

    def misfit(self, point: np.ndarray) -> float:
        residual = self._residual(point, True)
        return np.inf if residual is None else float(np.linalg.norm(residual))

    def slopes(self, point: np.ndarray, residual: np.ndarray, *, central: bool = False) -> np.ndarray:
        """The Jacobian, by differences that stay in the cube. A column that cannot be had is zero."""
        # A large misfit is often noisy too, since the march's grid changes with the guess: step further.
        change, columns = np.clip(np.linalg.norm(residual) / 3, self._change, _MOST_CHANGE), []
        for k in range(point.size):
            while True:
                span, longest = self._spans[k], _SPAN_BOUNDS[1]
                column = self._difference(point, residual, k, central=central)
                wanted = change / max(np.linalg.norm(column), 1e-300)
                if is_short := wanted > 20 * span:
                    # A constant in a comparison does nothing until its edge passes a node: never go back.
                    self._shortest[k] = min(4 * span, longest)
                self._spans[k] = np.clip(wanted, self._shortest[k], longest)
                if span / 5 < self._spans[k] and not (is_short and span < longest):
                    break
            columns.append(column)
        return np.stack(columns, axis=1)

    def last_slopes(self, point: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian at a minimum, and the error in each constant if it acts in steps."""

        def effect(along: np.ndarray, shift: float) -> np.ndarray:
            there = self._residual((point + shift * along).clip(0, 1), False)
            return (np.nan if there is None else there) - residual

        columns = self.slopes(point, residual, central=True).T
        each = zip(np.eye(point.size), point, self._spans, columns, strict=True)
        slopes, _, errors = zip(*(stairs(partial(effect, way), *rest) for way, *rest in each), strict=True)
        return np.transpose(slopes), np.array(errors)

    def _difference(self, point: np.ndarray, residual: np.ndarray, k: int, *, central: bool) -> np.ndarray:
        span, shifts, changes = self._spans[k], [], []
        for shift in (span, -span, 2 * span, -2 * span):
            moved = point + shift * np.eye(point.size)[k]
            if 0 <= moved[k] <= 1 and (there := self._accurate(moved)) is not None:
                shifts.append(shift / span)
                changes.append(there - residual)
            if len(shifts) > central:
                break
        if not shifts:
            return np.zeros_like(residual)
        return np.linalg.solve(np.vander(shifts, len(shifts) + 1)[:, :-1], changes)[-1] / span

    def _descend(self, point: np.ndarray) -> Minimum | None:
        if (residual := self._accurate(point)) is None:
            return None
        for _ in range(_MOST_STEPS):
            self._is_blocked = False
            jacobian = self.slopes(point, residual)
            step, square = self._step(jacobian, residual, point), residual @ residual
            if not step.any():
                break
            for fraction in _STEP_FRACTIONS:
                moved = (point + fraction * step).clip(0, 1)
                if (there := self._accurate(moved)) is not None and there @ there < square:
                    break
            else:
                break
            point, residual = moved, there
            # After a small, whole step the slopes still hold, and need not be taken again.
            is_small = fraction == 1 and residual @ residual > square / 2
            if is_small and not self._step(jacobian, residual, point).any():
                break
        return Minimum(point, float(np.linalg.norm(residual)), self._is_blocked)

    def _step(self, jacobian: np.ndarray, residual: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The Gauss–Newton step, or zero if it would lower the misfit by too little."""
        step = gauss_newton(jacobian, residual, point)
        rest = residual + jacobian @ step
        return step if rest @ rest < (1 - self._least_gain) * (residual @ residual) else np.zeros_like(step)

    def _accurate(self, point: np.ndarray) -> np.ndarray | None:
        residual = self._residual(point, False)
        self._is_blocked |= residual is None
        return residual


def spread(size: int, count: int) -> np.ndarray:
    """The first points of Sobol's sequence, moved off the ends of the ranges."""
    from scipy.stats import qmc

    return (qmc.Sobol(size, scramble=False).random(count) + 0.5 / GUESSES) % 1


def gauss_newton(jacobian: np.ndarray, residual: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The step, within the cube, and damped in directions whose slope is lost in its error."""
    orthogonal, triangle = np.linalg.qr(jacobian)
    damping = np.diag(BLUR / 2 * np.linalg.norm(jacobian, axis=0) + 1e-9)
    right = np.concatenate([-residual @ orthogonal, np.zeros(point.size)])
    return lsq_linear(np.vstack([triangle, damping]), right, (-point, 1 - point), method="bvls", tol=1e-14).x


def pseudo_inverse(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse without the combinations that have no effect, and which pairs of constants share one."""
    norms = np.linalg.norm(jacobian, axis=0).clip(1e-300)
    left, values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    kept = values > BLUR
    inverse = right[kept].T / values[kept] @ left[:, kept].T / norms[:, None]
    return inverse, np.abs(right[~kept].T @ right[~kept]) > BLUR
