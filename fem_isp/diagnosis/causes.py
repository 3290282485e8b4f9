"""Why a model misses the data. Each suspected fault is undone in the traces, which are then fitted again.

The residual alone would mislead: a fit hides part of a wrong speed in p, and the rest looks like a delay.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from mpi4py import MPI
from scipy.interpolate import CubicSpline

from fem_isp.diagnosis.finding import MESH_ERROR, is_above
from fem_isp.traces.filters import bandpass
from fem_isp.traces.noise import bandwidth, bridged, rms

_FIRST_SHIFT = 0.12  # The first trial shift of the traces, in radians at the signal's typical frequency.
_MOST_FITS = 5  # The most fits for one suspected fault, after the first two trial sizes.
_GROWTH = 4.0  # Each trial size of a fault is at most this many times the best so far.
_PRECISION = 0.04  # A fault's size is known once the next trial is within this fraction of an earlier one.
_MIN_EXPLAINED = 0.5  # Undoing a cause must remove this fraction of the squared misfit beyond the noise.
_MIN_EXPLAINED_OF_ALL = 0.2  # Undoing a cause must remove this fraction of the squared misfit, noise and all.
WHOLE = 0.9  #: A fault that removes this fraction of the misfit beyond the noise is its whole explanation.
_LEAST_SHIFT = 0.03  # A shift of the traces by fewer radians is within the mesh's own error.
_LEAST_SCALING = 0.1  # A smaller relative error in the normal derivative g is within the mesh's own error.
_MOST_SHIFT = 0.4  # A shift by more than this fraction of the record leaves too little overlap to judge by.
# Only frequencies up to this many times the signal's bandwidth are shifted. Interpolation would damp the
# noise above them, which would pass for a better fit.
_SHIFTED_BAND = 1.5
_SHIFTED_PERIOD = 5  # Waves with periods of this many samples or more interpolate well, and always shift.

type Kind = Literal["speed", "delay", "derivative", "reversed", "walls"]


@dataclass(frozen=True)
class Refit:
    """A fit that can be repeated on other traces.

    Attributes:
        traces: f, and g if the fit uses it, as (1 or 2, sensors, times).
        residual: What a fit to such traces leaves, over the signal; or only the norm of that. Collective.
        noise: The norm of what noise alone would leave.
        has_derivative: Whether g was recorded, rather than found from f.
        as_given: The residual for ``traces`` themselves, if that needs no fit.
    """

    traces: np.ndarray
    t: np.ndarray
    residual: Callable[[np.ndarray], np.ndarray]
    noise: float
    has_derivative: bool
    as_given: np.ndarray | None = None


@dataclass(frozen=True)
class Cause:
    """A fault, and the share of the misfit's square beyond the noise that it ``explains``.

    ``size`` is the true speed over the model's, less 1; the time by which the traces are late; or the factor
    that mends g, less 1. Undoing it ``is_enough`` if that leaves no more than a right model would.
    """

    kind: Kind
    size: float
    explains: float
    is_enough: bool


class Budget:
    """The seconds of processor time that the search may take. Collective."""

    def __init__(self, seconds: float, comm: MPI.Comm) -> None:
        self._comm, self._last, self.is_spent = comm, time.thread_time(), False
        self._end = self._last + seconds

    def allows_another(self) -> bool:
        """Whether there is time for a step as long as the last."""
        now = time.thread_time()
        self.is_spent |= self._comm.bcast(2 * now - self._last > self._end)
        self._last = now
        return not self.is_spent


class _FaultFit:
    """Finds the size of one fault by Gauss–Newton steps. ``mend(size)`` gives the traces with it undone."""

    def __init__(
        self, kind: Kind, mend: Callable[[float], np.ndarray], step: float, least: float, most: float
    ) -> None:
        self.kind, self.mend, self.step, self.bounds = kind, mend, step, (least, most)
        self.residuals: dict[float, np.ndarray] = {}

    def square(self, size: float) -> float:
        return float(np.sum(self.residuals[size] ** 2))

    @property
    def best(self) -> float:
        return min(self.residuals, key=self.square)

    def forecast(self) -> tuple[float, float]:
        """The size to try next, and the square that it should leave; zero if that is not known yet."""
        best, is_norm = self.best, self.residuals[0.0].size == 1
        if len(self.residuals) < 2 + is_norm:
            return -self.step if self.step in self.residuals else self.step, 0.0
        near = sorted(self.residuals, key=lambda size: abs(size - best))
        if is_norm:
            curvature, slope, _ = np.polyfit(np.array(near[:3]) - best, [*map(self.square, near[:3])], 2)
        else:
            change = (self.residuals[near[1]] - self.residuals[best]) / (near[1] - best)
            curvature, slope = np.sum(change**2), 2 * np.vdot(change, self.residuals[best])
        reach = _GROWTH * max(abs(best), self.step)
        size = best - slope / (2 * curvature) if curvature > 0 else -np.sign(slope) * reach
        move = float(np.clip(size, -reach, reach)) - best
        return best + move, self.square(best) + slope * move + curvature * move**2

    def is_over(self, wanted: float) -> bool:
        """Whether the size is known, or the square will not fall by ``wanted``."""
        size, square = self.forecast()
        is_hopeless = abs(size) < _GROWTH * self.step and self.square(0.0) - square < wanted / 2
        is_known = min(abs(size - tried) for tried in self.residuals) <= _PRECISION * abs(size)
        return is_hopeless or is_known or len(self.residuals) > _MOST_FITS + 2


def likely_causes(refit: Refit, backwards: np.ndarray | None, budget: Budget) -> list[Cause]:
    """The likeliest first. ``backwards`` reverses the order in which the channels were given. Collective."""

    def residual(traces: np.ndarray) -> np.ndarray:
        return np.clip(np.nan_to_num(refit.residual(traces), nan=1e50), -1e50, 1e50)

    filled = np.array([bridged(part, refit.t, refit.t) for part in refit.traces])
    if not (searches := _fault_fits(refit, filled)):
        return []
    as_given = residual(refit.traces) if refit.as_given is None else refit.as_given
    before = float(np.sum(as_given**2))
    excess = max(before - refit.noise**2, _MIN_EXPLAINED_OF_ALL / _MIN_EXPLAINED * before, 1e-300)
    for search in searches:
        search.residuals[0.0] = as_given

    def cause(kind: Kind, size: float, square: float) -> Cause:
        is_enough = not is_above(np.sqrt(square), refit.noise, MESH_ERROR)
        return Cause(kind, float(size), float((before - square) / excess), is_enough)

    def promise(search: _FaultFit) -> tuple[bool, int]:
        """First a step that is forecast to explain nearly all, since the budget may end at any time."""
        return not 0 < search.forecast()[1] < before - WHOLE * excess, len(search.residuals)

    wanted = _MIN_EXPLAINED * excess
    while (going := [s for s in searches if not s.is_over(wanted)]) and budget.allows_another():
        search = min(going, key=promise)
        size = search.forecast()[0]
        search.residuals[size] = residual(search.mend(size))
    causes = []
    for search in searches:
        size, square = search.forecast()
        # Where time ran out, a forecast stands in for the fit that would have confirmed it.
        if search not in going or square <= 0:
            size, square = search.best, search.square(search.best)
        if search.bounds[0] < abs(size) < search.bounds[1]:
            causes.append(cause(search.kind, np.expm1(size) if search.kind == "speed" else size, square))
    is_open = backwards is not None and not any(each.explains > _MIN_EXPLAINED for each in causes)
    if is_open and budget.allows_another():
        # Try the channels in reverse order. The gaps stay in place, since the fit's weights assume them.
        backward = residual(np.where(np.isnan(refit.traces), np.nan, filled[:, backwards]))
        causes.append(cause("reversed", 0.0, np.sum(backward**2)))
    return sorted((each for each in causes if each.explains > _MIN_EXPLAINED), key=lambda c: -c.explains)


def _fault_fits(refit: Refit, filled: np.ndarray) -> list[_FaultFit]:
    """``filled`` are the traces with their gaps bridged."""
    traces, t = refit.traces, refit.t
    top = _SHIFTED_BAND * bandwidth(traces[0], t, 1e-3)
    signal = bandpass(filled[0], t, (0, top))
    slope = np.gradient(signal, t, axis=1)
    if not slope.any():
        return []
    radian, arrival = rms(signal) / rms(slope), np.average(t, weights=np.sum(slope**2, axis=0))
    smooth = bandpass(filled, t, (0, max(top, 1 / (_SHIFTED_PERIOD * np.median(np.diff(t))))))
    waves = CubicSpline(t, smooth, axis=2)

    def read_at(times: np.ndarray) -> np.ndarray:
        # Negative times are mirrored, since a wave that starts from rest is even in time.
        moved = waves(np.clip(np.abs(times), t[0], t[-1]))
        if not refit.has_derivative:
            # A computed g follows the slope of f in time, so stretching time scales it.
            moved[1:] *= np.ptp(times) / np.ptp(t)
        return traces - smooth + moved

    def scaled(share: float) -> np.ndarray:
        return traces * np.array([1, 1 + share])[:, None, None]

    shifts = np.array([_FIRST_SHIFT * radian, _LEAST_SHIFT * radian, _MOST_SHIFT * t[-1]])
    return [
        _FaultFit("speed", lambda stretch: read_at(t * np.exp(-stretch)), *shifts / arrival),
        _FaultFit("delay", lambda delay: read_at(t + delay), *shifts),
        *([_FaultFit("derivative", scaled, 0.5, _LEAST_SCALING, np.inf)] if refit.has_derivative else []),
    ]
