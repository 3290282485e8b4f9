"""The focus score: how well independent views agree on a picture's fine detail, against chance.

Opposite sensors supply the spectrum of the backprojection B at k and at −k, so the product of the two has
twice the sensors' phase at every k. In each ring of |k| the products are summed, and divided by their root
sum of squares, which gives about 1 for noise. The score is the sum over the rings, scaled likewise. A wrong
speed shifts the phase of each ring in proportion to |k|, so one picture scores all nearby speeds.

From one side no two sensors share a k. There the envelopes of the views from the left and from the right are
compared in the same way. That is weaker evidence, since a disc's edge also focuses, at a wrong speed.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy.fft
from scipy.spatial import KDTree

from fem_isp.geometry.box import longest_side
from fem_isp.scans.focusing.view import View

SPEED_RANGE = 0.11  #: Speeds are tried up to this |log(speed / guess)|. Around 1500 m/s it spans soft tissue.
#: A given speed within this fraction of the best is accepted: it moves edges under 0.5% of the array's width.
SPEED_TOLERANCE = 0.0075
_PICTURES = 9  # With opposite views, this many backprojections span the range of speeds.
_SPEEDS_A_PICTURE = 48  # With opposite views, each backprojection scores this many nearby speeds.
_PICTURES_IF_ONE_SIDED = 19  # From one side, this many speeds are scored, with a backprojection each.
SIGNIFICANT = 5.0  #: A focus score, in standard deviations, that noise seldom reaches (benchmarks/focus.py).
_CLEAR_SCORE = 7.0  # A focus score, in standard deviations, that wrong sensor positions seldom reach.
# A compact source gives fewer independent products than are counted, which inflates the score at all speeds.
# So scores are scaled down until their median is that of noise, but by no more than this factor.
_MAX_RESCALING = 2
_RIVAL_HEIGHT = 0.5  # A second peak in the score competes if it has this fraction of the highest's height.
_BROAD_WAVELENGTH = 0.02  # Features are broad if longer than this fraction of the distance to the sensors.
_BROAD_BY_CHANCE = 0.12  # By chance, the broad features' agreement (0 to 1) rises this far above its median.
# Solid bodies have little fine detail, so broad features add to the score: one standard deviation for each
# rise of this size in their agreement (0 to 1), beyond what chance gives.
_BROAD_STEP = 0.08
# A disc's edge also focuses, at a wrong speed. So from one side, reject a peak whose speed differs by more
# than this fraction from that of the sparsest picture.
_MAX_SPEED_DISAGREEMENT = 0.025
# The highest wavenumbers may hold only noise, so the score is the best over these fractions of the band
# (keys). A narrow band merges neighbouring peaks, so its score is multiplied by a handicap (values).
_BAND_HANDICAPS = {1.0: 1.0, 0.6: 0.9, 0.35: 0.7}
# The left and right views each taper in from the array's axis up to an angle with this sine. A flat layer
# would otherwise show in both.
_SIDE_TAPER = 0.3
_BORDER_TAPER = 0.1  # The fraction of each side over which a picture is tapered, so its border is no edge.


@dataclass(frozen=True, eq=False, kw_only=True)
class Focus:
    """The score against the speed.

    Attributes:
        scores: At each of ``speeds``, in standard deviations of chance. With opposite views they are complex,
            and their angle is twice the sensors' phase.
        broad: A second measure at each speed. With opposite views, the share of the broad features' energy
            on which they agree; from one side, how sparse the picture is, from 0 to 1 over these speeds.
        window: The box in which it was measured.
        peak: The speed at the score's peak, or at the likeliest of rival peaks.
        speed: The best speed: ``peak``, unless from one side the sparsest picture lies at another, or
            no score is above chance and the first guess stands.
        has_rival: Whether another peak is nearly as high, as a solid disc's near edges give.
        resolution: The shortest wavelength on which independent halves of the array agree, once measured.
        may_resolve_more: Whether they agreed on the finest detail that was compared.
    """

    speeds: np.ndarray
    scores: np.ndarray
    broad: np.ndarray
    window: np.ndarray
    is_opposed: bool
    peak: float
    speed: float
    has_rival: bool
    resolution: float | None = None
    may_resolve_more: bool = False

    @property
    def heights(self) -> np.ndarray:
        return np.abs(self.scores) if self.is_opposed else self.scores

    @property
    def height(self) -> float:
        return self.height_at(self.peak)

    def height_at(self, speed: float) -> float:
        return float(np.interp(speed, self.speeds, self.heights, left=0, right=0))

    @property
    def agreement(self) -> float:
        """The share of the broad features on which opposite views agree; 0 if there are none."""
        return float(np.interp(self.speed, self.speeds, self.broad)) if self.is_opposed else 0.0

    @property
    def evidence(self) -> float:
        """The score at its peak, plus what the broad features add, in standard deviations of chance."""
        rise = self.agreement - np.median(self.broad) - _BROAD_BY_CHANCE
        return self.height + max(float(rise), 0) / _BROAD_STEP

    @property
    def is_absent(self) -> bool:
        return self.evidence < SIGNIFICANT

    @property
    def is_clear(self) -> bool:
        """From one side, envelopes agree somewhat at any speed, so the peak must stand above that too."""
        floor = 0 if self.is_opposed else max(float(np.quantile(self.scores, 0.25)), 0)
        return self.evidence - floor >= _CLEAR_SCORE

    @property
    def is_speed_sure(self) -> bool:
        return self.is_clear and (self.is_opposed or (self.speed == self.peak and not self.has_rival))

    @property
    def is_at_end(self) -> bool:
        return not self.speeds[1] < self.peak < self.speeds[-2]

    def merit(self, guess: float) -> float:
        return self.evidence * float(_likelihood(self.speed, guess))

    def supports(self, speed: float) -> bool:
        return self.is_clear and self.height_at(speed) >= _RIVAL_HEIGHT * self.height

    def beats(self, speed: float) -> bool:
        """Whether the best speed is clearly better than this one."""
        is_other = abs(self.speed / speed - 1) > SPEED_TOLERANCE
        return self.is_speed_sure and is_other and not self.supports(speed)

    def speed_at(self, phase: float) -> float:
        """The best speed if the sensors' phase is known, in radians, which holds it more firmly."""
        if not self.is_opposed:
            return self.speed
        return _summit(self.speeds, np.real(self.scores * np.exp(-2j * phase)), self.speed)

    def phase_at(self, speed: float) -> float:
        """The sensors' phase shift at which opposite views agree, in radians, modulo π."""
        return float(np.angle(np.interp(speed, self.speeds, self.scores))) / 2


def measure_focus(view: View) -> Focus:
    """Score the speeds around ``view.speed``, and choose the best. Collective."""
    speeds, scores, broad = _opposite_scores(view) if view.is_opposed else _one_sided_scores(view)
    heights = np.abs(scores) if view.is_opposed else scores
    # A peak is the highest point within a hundredth of the speed, or so.
    window = np.abs(np.log(speeds[:, None] / speeds)) < 1.1 * 2 * SPEED_RANGE / (_PICTURES_IF_ONE_SIDED - 1)
    is_peak = heights >= np.where(window, heights, -np.inf).max(axis=1)
    rivals = np.flatnonzero(is_peak & (heights >= min(_RIVAL_HEIGHT * heights.max(), heights.max())))
    likely = broad * _likelihood(speeds, view.speed)
    peak = _summit(speeds, heights, speeds[rivals[np.argmax((heights * likely)[rivals])]])
    sparsest = _summit(speeds, likely, speeds[np.argmax(likely)])
    speed = peak if view.is_opposed or abs(peak / sparsest - 1) < _MAX_SPEED_DISAGREEMENT else sparsest
    return Focus(
        speeds=speeds,
        scores=scores,
        broad=broad,
        window=view.region,
        is_opposed=view.is_opposed,
        peak=peak,
        speed=speed if view.is_opposed or heights.max() >= SIGNIFICANT else view.speed,
        has_rival=rivals.size > 1,
    )


def with_resolution(focus: Focus, view: View) -> Focus:
    """Compare opposite sensors, or from one side alternate ones, which reveal noise but not blur."""
    rings = _Rings(view)
    if focus.is_opposed:
        products = rings.opposite_products(view.picture(view.speed))
        agreements = np.real(rings.against_chance(products) * np.exp(-2j * focus.phase_at(view.speed)))
    else:
        order, spectra = KDTree(view.sinogram.sensors, leafsize=2).indices, []
        for half in map(view.sinogram.of_sensors, (order[::2], order[1::2])):
            signals = replace(view, sinogram=half).signals(view.spectra.equalising, view.band[1])
            spectra.append(rings.spectrum(half.summed(signals, view.axes, view.speed)))
        agreements = rings.against_chance(spectra[0] * spectra[1].conj()).real
    # The resolution is the ring up to which the agreement adds up to the most above chance.
    gains = np.cumsum(agreements - np.sqrt(0.5))
    finest = 2 * np.pi / rings.wavenumbers[np.argmax(gains)]
    resolution = float(f"{finest:.3g}") if gains.max() > 0 else None
    return replace(focus, resolution=resolution, may_resolve_more=bool(np.argmax(gains) >= gains.size - 2))


class _Rings:
    """The wavenumbers of a view's band, in rings of like size."""

    def __init__(self, view: View) -> None:
        shape, side = [axis.size for axis in view.axes], longest_side(view.region)
        self._shape = [scipy.fft.next_fast_len(count) for count in shape]
        cycles = [scipy.fft.fftfreq(count, view.spacing / side) for count in self._shape]
        self.cycles = np.stack(np.meshgrid(*cycles, indexing="ij"), axis=-1)
        self._ring = np.rint(np.linalg.norm(self.cycles, axis=-1)).astype(int).ravel()
        self.wavenumbers = 2 * np.pi * np.arange(1, int(view.band[1] / view.band[0]) + 1) / side
        inward = [np.minimum(np.arange(n), np.arange(n)[::-1]) / (_BORDER_TAPER * n) for n in shape]
        fades = [np.sin(np.pi / 2 * np.minimum(share, 1), dtype=np.float32) ** 2 for share in inward]
        self._window = reduce(np.multiply.outer, fades)

    def spectrum(self, picture: np.ndarray) -> np.ndarray:
        return scipy.fft.fftn(picture * self._window, self._shape)

    def opposite_products(self, picture: np.ndarray) -> np.ndarray:
        spectrum = self.spectrum(picture)
        return spectrum * np.roll(np.flip(spectrum), 1, tuple(range(spectrum.ndim)))

    def sums(self, values: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(values):
            return self.sums(values.real) + 1j * self.sums(values.imag)
        count = self.wavenumbers.size + 1
        return np.bincount(self._ring, values.ravel(), count)[1:count]

    def against_chance(self, products: np.ndarray) -> np.ndarray:
        """Each ring's sum, in standard deviations of chance. Each product occurs twice, at k and at −k."""
        return self.sums(products) / np.sqrt(2 * self.sums(np.abs(products).astype(float) ** 2) + 1e-300)


def _opposite_scores(view: View) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rings, count = _Rings(view), _PICTURES * _SPEEDS_A_PICTURE
    errors = np.linspace(-SPEED_RANGE, SPEED_RANGE, count).reshape(_PICTURES, -1)
    turns = np.exp(-2j * view.distance * np.outer(errors[0] - errors[0].mean(), rings.wavenumbers))
    is_broad = rings.wavenumbers < max(2 * np.pi / (_BROAD_WAVELENGTH * view.distance), rings.wavenumbers[1])
    agreements, broad = [], []
    for speed in view.speed * np.exp(errors.mean(axis=1)):
        products = rings.opposite_products(view.picture(speed))
        agreements.append(turns * rings.against_chance(products))
        energy = rings.sums(np.abs(products))[is_broad].sum()
        broad.append(np.abs(turns @ (rings.sums(products) * is_broad)) / max(energy, 1e-300))
    sums = np.cumsum(np.concatenate(agreements), axis=1) / np.sqrt(np.arange(1, turns.shape[1] + 1))
    curves = {share: sums[:, round(share * turns.shape[1]) - 1] for share in _BAND_HANDICAPS}
    scores = curves[max(curves, key=lambda share: _BAND_HANDICAPS[share] * np.abs(curves[share]).max())]
    # The median modulus of a complex Gaussian number of variance 1 is √(ln 2).
    scores = scores / np.clip(np.median(np.abs(scores)) / np.sqrt(np.log(2)), 1, _MAX_RESCALING)
    return view.speed * np.exp(errors.ravel()), scores, np.ravel(broad)


def _one_sided_scores(view: View) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rings, directions = _Rings(view), view.sinogram.directions(view.region)
    across = np.linalg.svd(directions - directions.mean(axis=0), full_matrices=False)[2][0]
    sines = rings.cycles @ across / np.maximum(np.linalg.norm(rings.cycles, axis=-1), 1e-300)
    sides = [np.clip(sign * sines / _SIDE_TAPER, 0, 1).astype(np.float32) for sign in (1, -1)]
    # An envelope has half of the band, and its lowest part agrees at any speed.
    fine = slice(rings.wavenumbers.size // 8, rings.wavenumbers.size // 2 + 1)
    speeds = view.speed * np.exp(np.linspace(-SPEED_RANGE, SPEED_RANGE, _PICTURES_IF_ONE_SIDED))
    scores, sparsity = [], []
    for speed in speeds:
        spectrum = rings.spectrum(picture := view.picture(speed))
        left, right = (scipy.fft.fftn(np.abs(scipy.fft.ifftn(spectrum * side))) for side in sides)
        agreements = rings.against_chance(left * right.conj()).real[fine]
        scores.append(agreements.sum() * np.sqrt(2 / agreements.size))
        sparsity.append(np.sum(np.abs(picture) ** 2, dtype=float) / max(np.abs(picture).sum() ** 2, 1e-30))
    return speeds, np.array(scores), (sparsity - np.min(sparsity)) / (np.ptp(sparsity) or 1.0)


def _likelihood(speeds: np.ndarray | float, guess: float) -> np.ndarray:
    """The prior that decides between peaks. The speeds tried span two standard deviations each way."""
    return np.exp(-2 * (np.log(speeds / guess) / SPEED_RANGE) ** 2)


def _summit(speeds: np.ndarray, heights: np.ndarray, start: float) -> float:
    """The peak that is reached by climbing from a speed, placed by a parabola."""
    at = int(np.argmin(np.abs(speeds - start)))
    while 0 < at < speeds.size - 1:
        before, here, after = heights[at - 1 : at + 2]
        if here >= max(before, after):
            shift = (after - before) / max(2 * (2 * here - before - after), 1e-300)
            return float(f"{speeds[at] * (speeds[1] / speeds[0]) ** shift:.5g}")
        at += 1 if after > before else -1
    return float(f"{speeds[at]:.5g}")
