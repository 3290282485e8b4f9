"""Least squares in a few bounded numbers, where each residual is dear, inexact, and may not exist.

A point is a vector of shares of the ranges, so it lies in the unit cube.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

#: Gives None where a guess diverges. With the flag set, a rough answer will do.
type Residual = Callable[[np.ndarray, bool], np.ndarray | None]

#: The guesses in the first round. They are 6% of one range apart, and the valley of −60 sin u in a range
#: of 0 to 150 is 20% wide. Each later round doubles those so far.
GUESSES = 16
# The best guesses of a round that may each start a descent, and the misfit of one that explains nothing.
_STARTS, _NOTHING = 3, 0.8
_MOST_STEPS, _FRACTIONS = 10, (1.0, 0.4, 0.1)
# A difference first spans this share of a range. It is then scaled to its effect, within these bounds.
_FIRST_SPAN, _SPANS = 0.01, (1e-6, 0.1)
# A difference that changes the residual by more than this no longer gives a slope.
_MOST_CHANGE = 0.1
#: Differences give a slope to about this share of itself. So a combination of constants whose effect is
#: less than this share of each one's own may have none.
BLUR = 0.01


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
        self._spans = np.full(size, _FIRST_SPAN)
        self._is_blocked = False

    def minima(self, guesses: np.ndarray, misfits: np.ndarray, known: list[Minimum]) -> Iterator[Minimum]:
        """From the best guesses, but for those that lie in the valley of a minimum that is ``known``."""
        found = list(known)
        for rank, k in enumerate(np.argsort(misfits, kind="stable")[:_STARTS]):
            if not misfits[k] < (np.inf if rank == 0 else _NOTHING):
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
        # A large misfit is often a rough one too, since the march's grid changes with the guess.
        change, columns = np.clip(np.linalg.norm(residual) / 3, self._change, _MOST_CHANGE), []
        for k in range(point.size):
            for _ in range(3):
                span = self._spans[k]
                column = self._difference(point, residual, k, central=central)
                self._spans[k] = np.clip(change / max(np.linalg.norm(column), 1e-300), *_SPANS)
                if span / 5 < self._spans[k] < 20 * span:
                    break
            columns.append(column)
        return np.stack(columns, axis=1)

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
            for fraction in _FRACTIONS:
                moved = (point + fraction * step).clip(0, 1)
                if (there := self._accurate(moved)) is not None and there @ there < square:
                    break
            else:
                break
            point, residual = moved, there
            # After a small, whole step the slopes still hold, and need not be taken again.
            if (
                fraction == 1
                and residual @ residual > square / 2
                and not self._step(jacobian, residual, point).any()
            ):
                break
        return Minimum(point, float(np.linalg.norm(residual)), self._is_blocked)

    def _step(self, jacobian: np.ndarray, residual: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Zero if it promises too little."""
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
    """It leaves out the combinations that have no effect. Also which pairs of constants are in one."""
    norms = np.linalg.norm(jacobian, axis=0).clip(1e-300)
    left, values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    kept = values > BLUR
    inverse = right[kept].T / values[kept] @ left[:, kept].T / norms[:, None]
    return inverse, np.abs(right[~kept].T @ right[~kept]) > BLUR
