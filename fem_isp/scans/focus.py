"""What backprojections say of a scan: where its source lies, the sound speed, and the sensors' phase."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter1d, uniform_filter1d

from fem_isp.geometry.box import longest_side, widened
from fem_isp.scans.backprojection import Sinogram, axes_of
from fem_isp.scans.sensors import Sensors
from fem_isp.scans.spectra import Spectra
from fem_isp.traces.filters import Gain

# The most points along an axis of a picture that is never shown; and in the first pass.
_POINTS, _ROUGH_POINTS = 128, 96
# Sensors that span this angle see many edges from both sides, and the two views must agree.
_OPPOSED = np.radians(220)
# Speeds are tried this far to either side, and as far again, twice at most, while the best is at an end.
_SPEED_RANGE, _WIDENINGS = 0.1, 2
# The first pass over the speeds leaves out fine detail, so that this many tries suffice.
_TRIES = 40
# At a wrong speed, a wave can agree with the echo of its opposite, and so can the two near edges of a round
# body. So speeds near the guess are favoured, as if the truth scattered about it by this share.
_SPEED_SPREAD = 0.06
# A sensor is loud where its power is this many times its noise's, and this share of its own peak.
_ABOVE_NOISE, _SHARE_OF_PEAK = 3, 0.03
# It also counts as loud all the while between its first and last sounds, but for this share at each end.
_STRAY = 0.03
# The source may lie wherever enough sensors are loud at the right time: this share of the way from as many
# as chance gives, to as many as the best point has.
_AGREEING = 0.74
# It also lies wherever the traces add up to this many times the power that chance gives, and this share of
# the brightest point's.
_ABOVE_CHANCE, _SHARE_OF_BRIGHTEST = 4, 0.02
# The region reaches this share of its side beyond what was found. Few sensors miss the ends of lines, so
# with this many it reaches twice as far.
_MARGIN, _FEW = 0.1, 64


@dataclass(frozen=True, eq=False)
class Focuser:
    """Measures backprojections on a region, equalised so that all of the band counts. Collective.

    ``sensors`` holds what is known of them beforehand. Phases are in radians, on top of that.
    """

    sinogram: Sinogram
    spectra: Spectra
    band: tuple[float, float]
    region: np.ndarray
    sensors: Sensors

    def about(self, source: np.ndarray) -> "Focuser":
        """On the part of the region that holds this box at any speed that is tried."""
        wider = widened(source, _SPEED_RANGE * np.mean(self.sinogram.distances(source)))
        return replace(self, region=np.clip(wider, *self.region.T[..., None]))

    @property
    def is_opposed(self) -> bool:
        return self.sinogram.view(self.region) > _OPPOSED

    def source(self, speed: float, limits: np.ndarray | None = None) -> np.ndarray:
        """The box that holds the source, with a margin that stays within ``limits`` or else the region."""
        sinogram, pixel = self.sinogram, self._side / _POINTS
        axes = axes_of(self.region, pixel, _POINTS)
        times, signals = sinogram.analytic(self._equalising, self.band)
        width = max(1, round(max(2 * pixel / speed, 2 / self.band[1]) / (times[1] - times[0])))
        power = uniform_filter1d(np.abs(signals) ** 2, width)
        loud = maximum_filter1d(
            _loud(power, int(np.searchsorted(times, self._distance / speed / 3))), 2 * width
        )
        # The imaginary part counts the sensors that could have been loud.
        votes = sinogram.summed(times, (loud + 1j).astype(np.complex64), axes, [speed])[0]
        agreeing = gaussian_filter(votes.real / np.maximum(votes.imag, 0.2 * votes.imag.max() + 1e-30), 1.0)
        bright = gaussian_filter(np.abs(sinogram.summed(times, signals, axes, [speed])[0]) ** 2, 1.5)
        chance = (
            gaussian_filter(sinogram.summed(times, power, axes, [speed])[0], 1.5) * sinogram.shares.mean()
        )

        found = agreeing >= _AGREEING * agreeing.max() + (1 - _AGREEING) * np.quantile(agreeing, 0.25)
        found |= (bright > _ABOVE_CHANCE * chance) & (bright > _SHARE_OF_BRIGHTEST * bright.max())
        box = np.array([axis[found.any(axis=1 - k)][[0, -1]] for k, axis in enumerate(axes)])
        box = widened(box, _MARGIN * (1 + _FEW / len(signals)) * longest_side(box) + 2 * pixel)
        return np.clip(box, *(self.region if limits is None else limits).T[..., None])

    def rough_speed(self, guess: float) -> float:
        """About the best speed, over a wide range about a guess."""
        periods = self._distance / guess
        top = min(
            max(_TRIES / (8 * _SPEED_RANGE * periods), self.spectra.centre(self.band)), self._top(guess)
        )
        steps = np.linspace(-1, 1, 2 * int(np.clip(4 * _SPEED_RANGE * periods * top, 5, _TRIES)) + 1)
        for _ in range(1 + _WIDENINGS):
            speeds = guess * (1 + _SPEED_RANGE) ** steps
            scores = self._scores(self._pictures(speeds, top, _ROUGH_POINTS))
            if 0 < (best := int(np.argmax(scores))) < steps.size - 1:
                likelihood = np.exp(-((np.log(speeds / guess) / _SPEED_SPREAD) ** 2) / 2)
                return float(speeds[np.argmax((scores - 1) * likelihood) if self.is_opposed else best])
            guess = float(speeds[best])
        return guess

    def best_speed(self, near: float, phase: float | None = None) -> float:
        """The best speed about a rough one, at a phase; or with the best phase for each."""
        # Each step moves an edge by an eighth of the shortest wavelength.
        step = min(near / (8 * self._top(near) * self._distance), _SPEED_RANGE / 10)
        for _ in range(_TRIES // 5):
            speeds = near * (1 + step * np.arange(-2, 3))
            scores = self._scores(self._pictures(speeds), phase)
            best = int(np.argmax(scores))
            near = float(speeds[best])
            if 0 < best < speeds.size - 1:
                before, peak, after = scores[best - 1 : best + 2]
                near *= 1 + step * (after - before) / max(2 * (2 * peak - before - after), 1e-300)
                break
        return float(f"{near:.5g}")

    def sharpening(self, speed: float, rival: float, phase: float) -> float:
        """How many times better one speed focuses than another."""
        if speed == rival:
            return 1.0
        first, second = self._scores(self._pictures(np.array([speed, rival])), phase)
        return float(first / max(second, 1e-300))

    def agreement(self, speed: float) -> complex:
        """How well opposite views agree, from 0 to 1; its angle is twice the phase at which they do."""
        picture = self._pictures(np.array([speed]))
        return complex(np.sum(picture**2) / max(np.sum(np.abs(picture) ** 2), 1e-300))

    def is_upright(self, speed: float, sensors: Sensors, phase: float) -> bool:
        """Whether the picture at this phase skews upward, as that of a positive, sparse source does.

        Only a coarse picture, with the low frequencies that ``sensors`` lose, shows a solid body as a peak.
        """

        def gain(frequencies: np.ndarray) -> np.ndarray:
            return self.spectra.denoising(frequencies) * sensors.restoring(frequencies)

        tops = np.maximum(self._top(speed) / np.array([1, 3, 9]), 4 * self.band[0])
        return bool(sum(self._skewness(speed, top, gain, np.array(phase)) for top in tops) >= 0)

    def skewed_phase(self, speed: float) -> float:
        """The phase at which the picture skews upward most.

        Fully equalised, it would favour rings over discs; not at all, it would follow the drift.
        """
        phases = np.radians(np.arange(360.0))
        skewness = self._skewness(
            speed, self._top(speed), lambda f: np.sqrt(self.spectra.equalising(f)), phases
        )
        return float(phases[np.argmax(skewness)])

    def _skewness(self, speed: float, top: float, gain: Gain, phases: np.ndarray) -> np.ndarray:
        picture = self._pictures(np.array([speed]), top, gain=lambda f: gain(f) * self._unturned(f))
        picture -= picture.mean()
        picture /= max(np.sqrt(np.mean(np.abs(picture) ** 2)), 1e-300)
        first, third = np.mean(np.abs(picture) ** 2 * picture), np.mean(picture**3)
        return np.real(3 * first * np.exp(-1j * phases) + third * np.exp(-3j * phases)) / 4

    @property
    def _side(self) -> float:
        return longest_side(self.region)

    @property
    def _distance(self) -> float:
        return float(np.mean(self.sinogram.distances(self.region)))

    def _top(self, speed: float) -> float:
        return min(self.band[1], _POINTS * speed / self._side)

    def _unturned(self, frequencies: np.ndarray) -> np.ndarray:
        return np.exp(-1j * np.angle(self.sensors.gain(frequencies)))

    def _equalising(self, frequencies: np.ndarray) -> np.ndarray:
        return self.spectra.equalising(frequencies) * self._unturned(frequencies)

    def _pictures(
        self, speeds: np.ndarray, top: float | None = None, most: int = _POINTS, gain: Gain | None = None
    ) -> np.ndarray:
        # An energy can be sampled at one point to the wavelength; an envelope needs two.
        top, most = top or self._top(speeds.mean()), most if self.is_opposed else 2 * most
        axes, band = axes_of(self.region, speeds.mean() / (3 * top), most), (min(self.band[0], top / 4), top)
        return self.sinogram.pictures(gain or self._equalising, band, axes, speeds.tolist())

    def _scores(self, pictures: np.ndarray, phase: float | None = None) -> np.ndarray:
        """With opposite views, the share of the energy at the phase; without, how sparse its envelope is.

        A measure of the highest peaks would prefer the wrong speed at which a round edge focuses to a point.
        """
        envelopes = np.abs(pictures)
        energy = np.sum(envelopes**2, axis=(1, 2))
        if not self.is_opposed:
            return energy / np.maximum(envelopes.sum(axis=(1, 2)) ** 2, 1e-300)
        squares = np.sum(pictures**2, axis=(1, 2))
        agreeing = np.abs(squares) if phase is None else np.real(squares * np.exp(-2j * phase))
        return 1 + agreeing / np.maximum(energy, 1e-300)


def _loud(power: np.ndarray, early: int) -> np.ndarray:
    """When each sensor hears the source. A spike that was not muted may stand before the sample ``early``."""
    early = min(early, power.shape[1] // 2)
    quiet, peak = np.quantile(power[:, ::4], 0.25, axis=1), power[:, early:].max(axis=1)
    excess = np.maximum(power - np.maximum(_ABOVE_NOISE * quiet, _SHARE_OF_PEAK * peak)[:, None], 0)
    # Between its two edges a solid body is silent.
    heard = np.cumsum(excess * (np.arange(power.shape[1]) >= early), axis=1)
    return (excess > 0) | ((heard > _STRAY * heard[:, -1:]) & (heard < (1 - _STRAY) * heard[:, -1:]))
