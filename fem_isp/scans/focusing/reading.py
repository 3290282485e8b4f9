"""One reading of a scan's traces: the side that they face, the speed at which they focus, and the region."""

from dataclasses import dataclass, replace

import numpy as np

from fem_isp.geometry.boundary import is_flat, is_shallow
from fem_isp.geometry.box import bounding_box, clipped, longest_side, union, widened
from fem_isp.geometry.distance_sums import distance_range
from fem_isp.refinement.region import faced_box
from fem_isp.scans.backprojection import Sinogram
from fem_isp.scans.focusing.focus import SIGNIFICANT, SPEED_RANGE, Focus, measure_focus, with_resolution
from fem_isp.scans.focusing.location import FEW_SENSORS, Brightness, ahead
from fem_isp.scans.focusing.view import View
from fem_isp.scans.sensors import Sensors
from fem_isp.scans.spectra import Spectra

#: A less likely choice, such as the other side of a probe, is made only if it does this many times as well.
CLEARLY = 1.5
# A speed far from the guess needs a focus score this high, since echoes agree at some speed or other.
_CERTAIN = 2 * SIGNIFICANT
# Scanners hold their subject within this share of the way from their middle to the sensors.
_MIDDLE = 1 / 3
# Pictures that are made only once have this many times the points of those that are made for each speed.
_EFFORT = 2.5


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to read the traces, and where the source is then sought. Collective.

    Attributes:
        sensors: What is known of them beforehand.
        band: The filter that the traces have passed through.
        enclosed: The box of the whole array, dead sensors included, if that surrounds the source.
        given: The box that the user or the file chose, if either did.
        is_confined: Whether nothing outside that box is to be looked for.
        delay: The time of firing, which has been taken off the sinogram's times.
        is_turned: Whether the sinogram's normals have been reversed.
    """

    sinogram: Sinogram
    sensors: Sensors
    band: tuple[float, float] | None
    enclosed: np.ndarray | None
    given: np.ndarray | None
    is_confined: bool
    delay: float = 0.0
    is_turned: bool = False

    @property
    def faced(self) -> np.ndarray:
        sinogram = self.sinogram
        return faced_box(sinogram.sensors, sinogram.normals) if self.enclosed is None else self.enclosed

    @property
    def is_probe(self) -> bool:
        """Whether the array is so shallow that it could look either way."""
        return self.enclosed is None and is_shallow(self.sinogram.normals)

    def spectra(self, speed: float, region: np.ndarray | None = None) -> Spectra:
        sinogram = self.sinogram
        arrivals = () if region is None else np.array(distance_range(sinogram.sensors, region)) / speed
        return sinogram.spectrometer.spectra(*arrivals).before(self.band)

    def view(self, region: np.ndarray, speed: float) -> View:
        return View(self.sinogram, self.spectra(speed, region), self.sensors, region, speed)

    def resolved(self, focus: Focus, region: np.ndarray, speed: float) -> Focus:
        """With the resolution at its best speed; or at the ``speed`` in use, if that is clearly worse."""
        view = self.view(region, speed if focus.beats(speed) else focus.speed)
        return with_resolution(focus, replace(view, effort=_EFFORT))

    @property
    def distance(self) -> float:
        return self.sinogram.distance(self.faced)

    @property
    def _middle(self) -> np.ndarray:
        return widened(self.faced.mean(axis=1, keepdims=True), _MIDDLE * self.distance)

    def brightness(self, speed: float) -> Brightness:
        """Of every place that the record can hear."""
        sinogram, faced, spectra = self.sinogram, self.faced, self.spectra(speed)
        # A grid too coarse for the signal still samples its power fairly.
        view = View(sinogram, spectra, self.sensors, faced, speed, sampling=1.0, reach=spectra.least_top)
        if view.is_opposed:
            return Brightness(replace(view, region=union(faced, bounding_box(sinogram.sensors))), faced)
        expected, forward = ahead(sinogram, faced, speed), np.abs(sinogram.normals.mean(axis=0))
        # Sensors hear little from more than half the array's width to either side.
        heard = expected + np.outer(forward < forward.max(), [-0.5, 0.5]) * longest_side(faced)
        effort = 1 if self.sensors.is_volume else _EFFORT
        return Brightness(replace(view, region=heard, effort=effort), expected)

    def facing_the_source(self, speed: float) -> "Reading":
        """A shallow curve may be concave or convex. Its wrong side blurs the source, unless it is flat."""
        sinogram = self.sinogram
        if self.given is not None or is_flat(sinogram.normals) or not self.is_probe:
            return self
        turned = replace(self, sinogram=replace(sinogram, normals=-sinogram.normals), is_turned=True)
        own, other = (reading.brightness(speed) for reading in (self, turned))
        # Both in one band, so that their powers compare.
        other = replace(other, view=replace(own.view, sinogram=turned.sinogram, region=other.view.region))
        return turned if other.power.max() > CLEARLY * own.power.max() else self

    def focus(self, guess: float, others: tuple[float, ...]) -> Focus:
        """``others`` are speeds to try if nothing near the ``guess`` focuses."""
        first = self._focus_near(guess)
        if first.evidence > _CERTAIN and first.is_clear and not first.is_at_end:
            return first
        # Half of the sound has arrived by about the time that it takes from the middle of a ring.
        power, t = np.mean(np.diff(self.sinogram.traces) ** 2, axis=0), self.sinogram.t
        heard = np.cumsum(np.maximum(power - np.median(power), 0))
        timed = self.distance / max(t[1 + np.searchsorted(heard, heard[-1] / 2)], t[-1] / 100)
        for speed in [first.peak] * first.is_at_end + [*others] + [timed] * first.is_opposed:
            if abs(np.log(speed / guess)) > SPEED_RANGE / 2:
                focus = self._focus_near(speed)
                is_beyond_doubt = focus.is_speed_sure and focus.evidence > max(first.evidence, _CERTAIN)
                is_new = first.is_at_end or abs(np.log(focus.speed / guess)) > SPEED_RANGE
                if is_beyond_doubt and is_new and not focus.is_at_end:
                    return focus
        return first

    def _focus_near(self, guess: float) -> Focus:
        focuses = [] if (box := self._confines(guess)) is None else [measure_focus(self.view(box, guess))]
        # A box that only enlarges a detail may hold too little to focus on.
        if not (focuses and focuses[0].is_clear):
            focuses += map(measure_focus, self._views_of_source(guess))
        return max(focuses, key=lambda focus: focus.evidence)

    def _views_of_source(self, guess: float) -> list[View]:
        brightness = self.brightness(guess)
        source = brightness.source()
        margin = SPEED_RANGE / 2 * self.distance
        windows = [clipped(widened(source, margin), union(brightness.expected, source))]
        # Echoes can be as bright as the subject, and widen the box until its grid has no fine detail.
        if brightness.view.is_opposed and longest_side(windows[0]) > longest_side(self._middle):
            windows.append(self._middle)
        views = [self.view(window, guess) for window in windows]
        if (shrinkage := views[-1].carried / views[-1].spectra.least_top) < 1 / CLEARLY:
            # Its grid would miss the signal altogether, so take the part of it about the brightest point.
            half = shrinkage * np.ptp(windows[-1], axis=1).prod() ** (1 / len(source)) / 2
            views.append(self.view(clipped(widened(brightness.brightest[:, None], half), windows[0]), guess))
        return views

    def _confines(self, speed: float) -> np.ndarray | None:
        """The given box, if nothing beyond is sought. Opposite views can locate the rest, to fit it too."""
        is_open = self.given is None or (not self.is_confined and self.view(self.given, speed).is_opposed)
        return None if is_open else self.given

    def source_region(self, focus: Focus, speed: float) -> tuple[np.ndarray, bool]:
        """The box to fit, and whether bright patches were left out of it as echoes."""
        if (box := self._confines(speed)) is not None:
            return box, False
        brightness = self.brightness(speed)
        view = brightness.view
        if self.sensors.is_volume:
            # The first picture of a volume is too coarse for thin vessels.
            rough = brightness.source()
            view = replace(view, region=clipped(widened(rough, longest_side(rough) / 4), view.region))
        brightness = replace(brightness, view=replace(view, effort=_EFFORT))
        region, has_echoes = brightness.source(), False
        if focus.is_opposed and len(self.sinogram.sensors) <= FEW_SENSORS:
            # So few sensors can miss a whole line that faces none of them.
            region = union(region, self._middle)
        is_wide = longest_side(region) > CLEARLY * longest_side(self._middle)
        if is_wide and focus.is_opposed and not focus.is_absent:
            view = replace(self.view(region, speed), effort=_EFFORT)
            kept = clipped(union(brightness.agreed(focus.phase_at(speed)), self._middle), region)
            # Cutting is worth the risk only where echoes would cost the grid its fine detail.
            is_costly = view.band[1] < view.spectra.highest(np.inf)
            has_echoes = is_costly and longest_side(region) > CLEARLY * longest_side(kept)
            region = kept if has_echoes else region
        return region if self.given is None else union(region, self.given), has_echoes
