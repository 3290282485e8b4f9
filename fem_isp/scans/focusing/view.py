"""Backprojections of whitened traces, which are measured and never shown."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_isp.geometry.box import longest_side
from fem_isp.scans.backprojection import Signals, Sinogram
from fem_isp.scans.sensors import Sensors
from fem_isp.scans.spectra import Spectra
from fem_isp.traces.filters import Gain

# A picture has at most this many points, and this many pairs of a point and a sensor: some 50 ms of work.
_POINTS, _PAIRS = 2**16, 6e7
# With this share of the sensors facing another, as on an arc of 220°, opposite views can be compared.
_OPPOSED = 1 / 3


@dataclass(frozen=True, eq=False)
class View:
    """A grid on ``region``, and the band that it can carry at about this ``speed``. Collective.

    Attributes:
        sensors: What is known of them beforehand, and is undone. Phases are on top of that.
        sampling: The grid's points to the shortest wavelength.
        effort: Multiplies the most points that it may have.
        reach: A frequency that the band may go up to, even if the grid cannot carry it.
    """

    sinogram: Sinogram
    spectra: Spectra
    sensors: Sensors
    region: np.ndarray
    speed: float
    sampling: float = 2.2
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
        """A narrow band still gets a grid on which a box can be placed to a few hundredths."""
        wanted = min(self.speed / (self.sampling * self.band[1]), longest_side(self.region) / 48)
        return max(wanted, self._finest)

    @cached_property
    def axes(self) -> tuple[np.ndarray, ...]:
        counts = [max(8, round(side / self.spacing)) for side in np.ptp(self.region, axis=1)]
        middles = self.region.mean(axis=1)
        return tuple(
            m + self.spacing * (np.arange(n) - (n - 1) / 2) for m, n in zip(middles, counts, strict=True)
        )

    @cached_property
    def is_opposed(self) -> bool:
        return self.sinogram.opposed_share(self.region) > _OPPOSED

    @property
    def distance(self) -> float:
        """From the middle of the region to a typical sensor."""
        return float(np.linalg.norm(self.sinogram.sensors - self.region.mean(axis=1), axis=1).mean())

    @cached_property
    def whitened(self) -> Signals:
        return self.signals(self.spectra.equalising, self.band[1])

    def signals(self, gain: Gain, highest: float) -> Signals:
        def unturned(frequencies: np.ndarray) -> np.ndarray:
            return gain(frequencies) * np.exp(-1j * np.angle(self.sensors.gain(frequencies)))

        return self.sinogram.analytic(unturned, (min(self.band[0], highest / 4), highest))

    def picture(
        self, speed: float, signals: Signals | None = None, chosen: np.ndarray | None = None
    ) -> np.ndarray:
        """B, scaled to a peak of one. By default it is of all the whitened traces."""
        picture = self.sinogram.summed(signals or self.whitened, self.axes, speed, chosen)
        return (picture / (np.abs(picture).max() or 1.0)).astype(np.complex64)
