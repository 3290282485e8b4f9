"""Where a scan's source lies: the places that its record can hear, and the box in which they are bright."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter, label, maximum_position, uniform_filter1d

from fem_isp.geometry.boundary import is_convex
from fem_isp.geometry.box import bounding_box, clipped, longest_side, union, widened
from fem_isp.geometry.image import grid_points
from fem_isp.scans.backprojection import Signals, Sinogram
from fem_isp.scans.focusing.focus import SIGNIFICANT
from fem_isp.scans.focusing.view import View

# The source lies where the traces add up to this many times the power that chance gives. An edge faces only
# a few sensors, so with fewer than this many across the array that factor falls towards 1.
_ABOVE_CHANCE, _DENSE = 4, 192
# It exceeds chance by this share of the brightest power. Under a probe it may be fainter, since light fades
# with depth. A volume cannot afford so wide a box, and an unlikely place needs more evidence.
_FAINTEST, _FAINTEST_UNDER_A_PROBE, _FAINTEST_IN_A_VOLUME, _FAINTEST_IF_UNEXPECTED = 0.02, 0.005, 0.05, 0.1
# The record has fallen silent once its power stays below this many times that of its quietest tenth.
_LOUD = 1.3
# In a ring, streaks reach about this share of the brightest point's power, over the number of sensors.
_STREAKS = 3
# Opposite views agree on nearly all of a point's power, and by chance on less than this share of an echo's.
_AGREED = 0.6
# Powers are averaged over this many points to either side, which is about as many wavelengths.
_SMOOTHING = 1.5
# The region reaches this share of its side beyond what was found. Few sensors miss the ends of lines, so
# with this many it reaches twice as far.
_MARGIN, FEW = 0.1, 64


def ahead(sinogram: Sinogram, faced: np.ndarray, speed: float) -> np.ndarray:
    """The box that one-sided sensors face, continued as deep as their record hears anything."""
    loudness = uniform_filter1d(np.mean(np.diff(sinogram.traces) ** 2, axis=0), 1 + sinogram.t.size // 64)
    is_heard = loudness >= min(_LOUD * np.quantile(loudness, 0.1) + 1e-6 * loudness.max(), loudness.max())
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
        """A volume has more short waves than long ones, and without them its picture trails long tails."""
        view = self.view
        return view.signals(lambda f: view.spectra.equalising(f) * f ** (len(view.region) - 2), view.band[1])

    @cached_property
    def _picture(self) -> np.ndarray:
        return self.view.sinogram.summed(self._signals, self.view.axes, self.view.speed)

    @cached_property
    def _points(self) -> np.ndarray:
        return grid_points(self.view.axes).reshape(*self._picture.shape, -1)

    @cached_property
    def _is_expected(self) -> np.ndarray:
        return ((self._points >= self.expected[:, 0]) & (self._points <= self.expected[:, 1])).all(axis=-1)

    @cached_property
    def power(self) -> np.ndarray:
        """Zero behind the sensors, where the source's mirror image lies."""
        sinogram = self.view.sinogram
        some = slice(None, None, 1 + len(sinogram.sensors) // 32)
        sensors, normals = sinogram.sensors[some], sinogram.normals[some]
        behind = self._points @ normals.T > np.sum(sensors * normals, axis=1)
        is_seen = (
            ~behind.all(axis=-1) if is_convex(sensors, normals) else self._is_expected | ~behind.any(axis=-1)
        )
        return gaussian_filter(np.abs(self._picture) ** 2, _SMOOTHING) * is_seen

    @cached_property
    def _patches(self) -> tuple[np.ndarray, np.ndarray]:
        """The bright patches, numbered from 1 as an image, and the numbers."""
        view, sinogram, power = self.view, self.view.sinogram, self.power
        squares = Signals(self._signals.times, np.abs(self._signals.values) ** 2)
        chance = gaussian_filter(sinogram.summed(squares, view.axes, view.speed).real, _SMOOTHING)
        chance *= np.average(sinogram.shares, weights=sinogram.shares)
        count = np.pi * np.sqrt(len(sinogram.sensors)) if view.sensors.is_volume else len(sinogram.sensors)
        least = 1 + (_ABOVE_CHANCE - 1) * min(count / _DENSE, 1)
        share = _FAINTEST if view.is_opposed else _FAINTEST_UNDER_A_PROBE
        share = _FAINTEST_IN_A_VOLUME if view.sensors.is_volume else share
        if view.is_opposed:
            share = max(share, _STREAKS / len(sinogram.sensors))
        shares = np.where(self._is_expected, share, max(share, _FAINTEST_IF_UNEXPECTED))
        found = (power > least * chance) & (power - chance > shares * power[self._is_expected].max())
        # With nothing above chance, nothing is ruled out.
        patches, last = label(found if found.any() else self._is_expected)
        return patches, np.arange(1, last + 1)

    @property
    def brightest(self) -> np.ndarray:
        return self._points[maximum_position(self.power)]

    def source(self) -> np.ndarray:
        """The box of the bright patches. It goes beyond the expected only for those that peak there."""
        patches, numbers = self._patches
        peaks = tuple(np.transpose(maximum_position(self.power, patches, numbers)))
        box, is_stray = self._box(patches > 0), np.isin(patches, numbers[~self._is_expected[peaks]])
        stray = clipped(self._box(is_stray), self.view.region) if is_stray.any() else self.expected
        return clipped(box, union(self.expected, stray))

    def agreed(self, phase: float) -> np.ndarray:
        """The box about the middle that holds the fine detail on which opposite views agree at this phase."""
        view, middle = self.view, self.expected.mean(axis=1)
        picture = view.picture(
            view.speed, view.signals(lambda f: view.spectra.equalising(f) * f, view.band[1])
        )
        squares = (picture.astype(complex) ** 2 * np.exp(-2j * phase)).ravel()
        shell = np.rint(np.abs(self._points - middle).max(axis=-1) / view.spacing).astype(int).ravel()
        agreement = np.bincount(shell, squares.real).cumsum()
        chance = np.sqrt(np.bincount(shell, np.abs(squares) ** 2).cumsum())
        whole = agreement[np.argmax(agreement - SIGNIFICANT * chance)]
        half = view.spacing * np.argmax(agreement >= (1 - _MARGIN) * whole)
        # A few points are too little to beat chance in that sum, but each shows by itself.
        local, power = (
            gaussian_filter(part.reshape(picture.shape), 2 * _SMOOTHING)
            for part in (squares.real, abs(squares))
        )
        spots = (local > _AGREED * power) & (local > _FAINTEST_IF_UNEXPECTED * local[self._is_expected].max())
        box, spots = widened(middle[:, None], (1 + 2 * _MARGIN) * half), spots & self._is_expected
        return union(box, self._box(spots)) if spots.any() else box

    def _box(self, found: np.ndarray) -> np.ndarray:
        box = bounding_box(self._points[found])
        margin = _MARGIN * (1 + FEW / len(self.view.sinogram.sensors)) * longest_side(box)
        return widened(box, margin + 2 * self.view.spacing)
