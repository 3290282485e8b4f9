"""Backprojections of whitened traces, which are measured and never shown."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_isp.geometry.box import longest_side
from fem_isp.scans.backprojection import Signals, Sinogram
from fem_isp.scans.preparation import SPACINGS_A_WAVELENGTH
from fem_isp.scans.sensors import Sensors
from fem_isp.scans.spectra import Spectra
from fem_isp.traces.filters import Gain

_POINTS = 2**16  # The most grid points in a backprojection that is made only to be measured.
_PAIRS = 6e7  # The most point-sensor pairs in one backprojection, which is some 50 ms of work.
_OPPOSED = 1 / 3  # Opposite views exist if this fraction of the sensors face another, as on an arc of 220°.


@dataclass(frozen=True, eq=False)
class View:
    """A grid on ``region``, and the band that it can carry at about this ``speed``. Collective.

    Attributes:
        sensors: Their known response, whose phase is undone. Measured phases are relative to it.
        sampling: The grid's points to the shortest wavelength.
        effort: Multiplies the most points that it may have.
        reach: A frequency that the band may go up to, even if the grid cannot carry it.
    """

    sinogram: Sinogram
    spectra: Spectra
    sensors: Sensors
    region: np.ndarray
    speed: float
    sampling: float = SPACINGS_A_WAVELENGTH[0]
    effort: float = 1.0
    reach: float = 0.0

    @cached_property
    def _finest(self) -> float:
        points = self.effort * min(_POINTS, _PAIRS / len(self.sinogram.sensors))
        return float((np.ptp(self.region, axis=1).prod() / points) ** (1 / len(self.region)))

    @property
    def carried(self) -> float:
        """The highest frequency that its finest grid can carry."""
        return self.speed / (self.sampling * self._finest)

    @cached_property
    def band(self) -> tuple[float, float]:
        lowest = self.speed / longest_side(self.region)
        return lowest, max(self.spectra.highest(max(self.carried, self.reach)), 4 * lowest)

    @property
    def spacing(self) -> float:
        """The grid's spacing. Even a narrow band gets one fine enough to place a box within a few percent."""
        wanted = min(self.speed / (self.sampling * self.band[1]), longest_side(self.region) / 48)
        return max(wanted, self._finest)

    @cached_property
    def axes(self) -> tuple[np.ndarray, ...]:
        counts = [max(8, round(side / self.spacing)) for side in np.ptp(self.region, axis=1)]
        offsets = (self.spacing * (np.arange(count) - (count - 1) / 2) for count in counts)
        return tuple(middle + offset for middle, offset in zip(self.region.mean(1), offsets, strict=True))

    @cached_property
    def is_opposed(self) -> bool:
        return self.sinogram.opposed_share(self.region) > _OPPOSED

    @property
    def distance(self) -> float:
        return self.sinogram.distance(self.region)

    @cached_property
    def whitened(self) -> Signals:
        return self.signals(self.spectra.equalising, self.band[1])

    def signals(self, gain: Gain, highest: float, lowest: float = 0.0) -> Signals:
        def unturned(frequencies: np.ndarray) -> np.ndarray:
            return gain(frequencies) * np.exp(-1j * np.angle(self.sensors.gain(frequencies)))

        return self.sinogram.analytic(unturned, (min(lowest or self.band[0], highest / 4), highest))

    def picture(self, speed: float, signals: Signals | None = None) -> np.ndarray:
        """The complex backprojection, scaled to a peak of one. By default it sums the whitened traces."""
        picture = self.sinogram.summed(signals or self.whitened, self.axes, speed)
        return (picture / (np.abs(picture).max() or 1.0)).astype(np.complex64)
