"""Where a scan's source lies: the places that its record can hear, and the box in which they are bright."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter, label, maximum_position, uniform_filter1d

from fem_isp.geometry.boundary import is_convex
from fem_isp.geometry.box import bounding_box, clipped, longest_side, union, widened
from fem_isp.geometry.image import grid_points
from fem_isp.scans.backprojection import Signals, Sinogram
from fem_isp.scans.focusing.focus import SIGNIFICANT
from fem_isp.scans.focusing.view import View

_ABOVE_CHANCE = 4  # A point is bright if its backprojected power is this many times that of unrelated traces.
# An edge sends sound to only a few sensors. So with fewer than this many across the array, the power that a
# bright point needs falls linearly towards that of unrelated traces.
_DENSE_ARRAY = 192
_FAINTEST = 0.02  # A part of the source exceeds chance by at least this fraction of the brightest power.
# Under a probe, points count as source down to this fraction of the peak power, since light fades with depth.
_FAINTEST_UNDER_A_PROBE = 0.005
# In 3D, points count as source only down to this fraction of the peak power, since a wide box costs too much.
_FAINTEST_IN_A_VOLUME = 0.05
# Where no source is expected, a point needs this fraction of the peak power to count (benchmarks/region.py).
_FAINTEST_IF_UNEXPECTED = 0.1
_LOUD_OVER_QUIET = 1.3  # A record is silent once its power stays under this many times its quietest tenth's.
_STREAKS = 3  # A ring of n sensors leaves streaks of up to about (this / n) times the brightest power.
_MIN_AGREEMENT = 0.6  # Opposite views agree on over this fraction of a point's power, but less of an echo's.
_SMOOTHING = 1.5  # A picture's power is smoothed by a Gaussian with this standard deviation, in pixels.
_MARGIN = 0.1  # The box around the bright points is widened by this fraction of its longest side.
#: With this few sensors the ends of lines are missed, so the margin around the source is doubled.
FEW_SENSORS = 64


def ahead(sinogram: Sinogram, faced: np.ndarray, speed: float) -> np.ndarray:
    """The box that one-sided sensors face, extended to the depth of the last echo in their record."""
    loudness = uniform_filter1d(np.mean(np.diff(sinogram.traces) ** 2, axis=0), 1 + sinogram.t.size // 64)
    silence = _LOUD_OVER_QUIET * np.quantile(loudness, 0.1) + 1e-6 * loudness.max()
    is_heard = loudness >= min(silence, loudness.max())
    forward = -sinogram.normals.mean(axis=0)
    forward /= np.linalg.norm(forward) or 1.0
    farthest = np.quantile(sinogram.sensors @ forward, 0.5) + speed * sinogram.t[1:][is_heard][-1]
    beyond = farthest - np.max(faced * forward[:, None], axis=1).sum()
    return union(faced, faced + max(beyond, 0) * forward[:, None])


@dataclass(frozen=True, eq=False)
class Brightness:
    """The power of a view's picture. A source is expected within ``expected``, and may be elsewhere too.

    Collective.
    """

    view: View
    expected: np.ndarray

    @cached_property
    def _signals(self) -> Signals:
        """Whitened traces. In 3D they are also differentiated, or each feature would trail a long tail."""
        view = self.view
        return view.signals(lambda f: view.spectra.equalising(f) * f ** (len(view.region) - 2), view.band[1])

    @cached_property
    def _picture(self) -> np.ndarray:
        return self.view.sinogram.summed(self._signals, self.view.axes, self.view.speed)

    @cached_property
    def _points(self) -> np.ndarray:
        return grid_points(self.view.axes).reshape(*self._picture.shape, -1)

    def _is_within(self, box: np.ndarray) -> np.ndarray:
        return ((self._points >= box[:, 0]) & (self._points <= box[:, 1])).all(axis=-1)

    @cached_property
    def power(self) -> np.ndarray:
        """The smoothed power. It is zero behind the sensors, where the source's mirror image lies."""
        sinogram = self.view.sinogram
        some = slice(None, None, 1 + len(sinogram.sensors) // 32)
        sensors, normals = sinogram.sensors[some], sinogram.normals[some]
        behind = self._points @ normals.T > np.sum(sensors * normals, axis=1)
        is_before = self._is_within(self.expected) | ~behind.any(axis=-1)
        is_seen = ~behind.all(axis=-1) if is_convex(sensors, normals) else is_before
        return gaussian_filter(np.abs(self._picture) ** 2, _SMOOTHING) * is_seen

    @cached_property
    def _is_bright(self) -> np.ndarray:
        """Where the traces add up beyond chance, to a fair share of the peak."""
        view, sinogram, power = self.view, self.view.sinogram, self.power
        squares = Signals(self._signals.times, np.abs(self._signals.values) ** 2)
        chance = gaussian_filter(sinogram.summed(squares, view.axes, view.speed).real, _SMOOTHING)
        chance *= np.average(sinogram.shares, weights=sinogram.shares)
        count = np.pi * np.sqrt(len(sinogram.sensors)) if view.sensors.is_volume else len(sinogram.sensors)
        least = 1 + (_ABOVE_CHANCE - 1) * min(count / _DENSE_ARRAY, 1)
        share = _FAINTEST if view.is_opposed else _FAINTEST_UNDER_A_PROBE
        share = _FAINTEST_IN_A_VOLUME if view.sensors.is_volume else share
        share = max(share, view.is_opposed * _STREAKS / len(sinogram.sensors))
        is_expected = self._is_within(self.expected)
        shares = np.where(is_expected, share, max(share, _FAINTEST_IF_UNEXPECTED))
        return (power > least * chance) & (power - chance > shares * power[is_expected].max())

    @property
    def brightest(self) -> np.ndarray:
        return self._points[maximum_position(self.power)]

    def source(self) -> np.ndarray:
        """The box around the bright patches. It exceeds ``expected`` only for patches that peak outside."""
        # With nothing above chance, nothing is ruled out.
        is_expected = self._is_within(self.expected)
        patches, last = label(self._is_bright if self._is_bright.any() else is_expected)
        numbers = np.arange(1, last + 1)
        peaks = tuple(np.transpose(maximum_position(self.power, patches, numbers)))
        is_stray = np.isin(patches, numbers[~is_expected[peaks]])
        stray = clipped(self._box(is_stray), self.view.region) if is_stray.any() else self.expected
        return clipped(self._box(patches > 0), union(self.expected, stray))

    def agreed(self, phase: float) -> np.ndarray:
        """The box about the middle that holds the fine detail on which opposite views agree at this phase."""
        view, middle = self.view, self.expected.mean(axis=1)
        signals = view.signals(lambda f: view.spectra.equalising(f) * f, view.band[1])
        picture = view.picture(view.speed, signals)
        squares = (picture.astype(complex) ** 2 * np.exp(-2j * phase)).ravel()
        shell = np.rint(np.abs(self._points - middle).max(axis=-1) / view.spacing).astype(int).ravel()
        agreement = np.bincount(shell, squares.real).cumsum()
        chance = np.sqrt(np.bincount(shell, np.abs(squares) ** 2).cumsum())
        whole = agreement[np.argmax(agreement - SIGNIFICANT * chance)]
        half = view.spacing * np.argmax(agreement >= (1 - _MARGIN) * whole)
        # A few point sources do not beat chance in the sum over a box, so look for each by itself too.
        parts = (part.reshape(picture.shape) for part in (squares.real, abs(squares)))
        local, power = (gaussian_filter(part, 2 * _SMOOTHING) for part in parts)
        faintest = _FAINTEST_IF_UNEXPECTED * local[self._is_within(self.expected)].max()
        spots = (local > _MIN_AGREEMENT * power) & (local > faintest) & self._is_within(self.expected)
        box = widened(middle[:, None], (1 + 2 * _MARGIN) * half)
        return union(box, self._box(spots)) if spots.any() else box

    def unexplained(self, residual: Sinogram, region: np.ndarray, *, has_echoes: bool) -> np.ndarray | None:
        """The box of any bright places outside ``region`` at which a fit's ``residual`` adds up."""
        left = replace(self, view=replace(self.view, sinogram=residual))
        is_outside = ~self._is_within(region)
        # What the model misses of the source inside has a halo, but is brightest inside. An echo may not be.
        found = left.power > (np.inf if has_echoes else left.power[~is_outside].max(initial=0))
        share = _FAINTEST_IN_A_VOLUME if self.view.sensors.is_volume else _FAINTEST
        if self.view.is_opposed and not self.view.sensors.is_volume:
            both, power = (gaussian_filter(part, 2 * _SMOOTHING) for part in (left._picture**2, left.power))
            # A ring leaves streaks and echoes outside, which have a few percent of the peak's power.
            found, share = found | (np.abs(both) > _MIN_AGREEMENT * power), _FAINTEST_IF_UNEXPECTED
        found &= np.minimum(left.power, self.power) > share * self.power.max()
        found &= is_outside & left._is_bright
        return self._box(found) if found.any() else None

    def _box(self, found: np.ndarray) -> np.ndarray:
        box = bounding_box(self._points[found])
        margin = _MARGIN * (1 + FEW_SENSORS / len(self.view.sinogram.sensors)) * longest_side(box)
        return widened(box, margin + 2 * self.view.spacing)
