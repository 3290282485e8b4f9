"""What focusing finds in a scan: the time of firing, the sound speed, the region and the travel times."""

from dataclasses import dataclass, replace

import numpy as np

from fem_isp.geometry.box import union
from fem_isp.geometry.distance_sums import Delays
from fem_isp.scans.focusing.focus import SPEED_RANGE, SPEED_TOLERANCE, Focus, measure_focus
from fem_isp.scans.focusing.location import FEW_SENSORS
from fem_isp.scans.focusing.medium import Medium, beyond_water, find_medium
from fem_isp.scans.focusing.reading import CLEARLY, Reading

# A spike may mark a late firing if it comes after this share of the waves' travel time. The sound speed
# absorbs a smaller delay.
_LATE = 0.02


@dataclass(frozen=True, eq=False)
class Found:
    """The reading that focuses best, and the box to fit at the ``speed`` in use. Collective.

    Attributes:
        focus: Measured with the reading's delays, if it has any; ``one_speed`` is measured without.
        guess: The speed about which one was sought; None if it was given.
        has_echoes: Whether bright patches were left out of the ``region`` as echoes.
        doubt: Another time of firing that may be the true one, and the speed at which that focuses as well.
    """

    reading: Reading
    focus: Focus
    one_speed: Focus
    speed: float
    guess: float | None
    region: np.ndarray
    has_echoes: bool
    doubt: tuple[float, float] | None
    medium: Medium | None = None

    @property
    def delays(self) -> Delays | None:
        return self.reading.sinogram.delays

    @property
    def window(self) -> np.ndarray:
        """A box that holds enough of the source to measure, as a given one may not."""
        return self.region if self.reading.given is None else union(self.region, self.focus.window)

    def delayed(self, delays: Delays) -> "Found":
        reading = replace(self.reading, sinogram=replace(self.reading.sinogram, delays=delays))
        focus = measure_focus(reading.view(self.window, speed := delays.speed))
        # With delays, another speed stands for a medium that is faster or slower throughout.
        focus = focus if focus.beats(speed) else replace(focus, speed=speed)
        return replace(self, reading=reading, focus=reading.resolved(focus, self.window, speed), speed=speed)

    def with_medium(self) -> "Found":
        """With travel times found from the scan, if it is a ring's and they clearly beat one speed."""
        reading, focus, region = self.reading, self.focus, self.region
        is_sparse = len(reading.sinogram.sensors) <= FEW_SENSORS / 2
        if is_sparse or reading.sensors.is_volume or not focus.is_opposed:
            return self
        if reading.given is not None and reading.is_confined:
            region = union(region, replace(reading, given=None).source_region(focus, focus.speed)[0])
        medium = find_medium(reading.view(region, focus.speed))
        if medium.delays:
            water = medium.numbers["water_speed"]
            # A given speed overrules a medium whose own speeds are all clearly above it, or all below.
            miss = np.median([self.speed, water, medium.numbers.get("tissue_speed", water)]) / self.speed - 1
            found = self.delayed(medium.delays)
            if found.focus.is_clear and (self.guess or abs(miss) < SPEED_TOLERANCE):
                return replace(found, medium=medium)
        return replace(self, medium=Medium(medium.agreement, {}))


def search(
    reading: Reading, guess: float, others: tuple[float, ...], spike: float | None, *, is_given: bool
) -> Found:
    """``others`` are speeds to try if nothing near the ``guess`` focuses; ``spike`` is when one began."""
    readings = [reading := reading.facing_the_source(guess)]
    if spike and spike > _LATE * reading.distance / guess:
        shifted = replace(reading.sinogram, t=reading.sinogram.t - spike)
        readings.insert(0, replace(reading, sinogram=shifted, delay=spike))
    pairs = [(each, each.focus(guess, others)) for each in readings]
    if others and any(f.is_clear and abs(np.log(f.speed / others[0])) < SPEED_RANGE for _, f in pairs):
        guess, is_given = others[0], False
    # The time of firing trades off against the speed. So where both times focus, the speed must decide.
    best = max(focus.merit(guess) for _, focus in pairs)
    pairs = [pair for pair in pairs if CLEARLY * pair[1].merit(guess) >= best] or pairs
    misses = [abs(focus.speed / guess - 1 if is_given else beyond_water(focus.speed)) for _, focus in pairs]
    reading, focus = pairs.pop(int(np.argmin(misses)))
    # A second time leaves a doubt, unless the spike's gives a speed that water can have, and t = 0 does not.
    is_doubtful = pairs and not is_given and not misses[0] == 0 < misses[1]
    doubt = (pairs[0][0].delay, pairs[0][1].speed) if is_doubtful else None
    region, has_echoes = reading.source_region(focus, speed := guess if is_given else focus.speed)
    focus = reading.resolved(focus, region, speed)
    return Found(reading, focus, focus, speed, None if is_given else guess, region, has_echoes, doubt)
