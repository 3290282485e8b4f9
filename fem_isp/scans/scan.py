"""What was found in a scan, and what follows from it: the backprojection, and the fit's settings."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import laplace

from fem_isp.geometry.spline import Spline
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.policy import Instrument
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime import memory
from fem_isp.scans.backprojection import Signals, Sinogram
from fem_isp.scans.focusing.found import Found
from fem_isp.scans.focusing.location import FEW_SENSORS
from fem_isp.scans.focusing.reading import Reading
from fem_isp.scans.preparation import SPACINGS_A_WAVELENGTH, overscanned
from fem_isp.scans.sensors import Sensors

# Total variation keeps at least this share of its usual weight, which the noise alone calls for.
_LEAST_PRIOR = 0.4
_BYTES_A_POINT = 80  # Each rank needs about this much memory for each point of a backprojection.


@dataclass(frozen=True, eq=False)
class Scan:
    """What a scan's traces say.

    Attributes:
        found: What focusing found; None where plain pressure explained the traces at once.
        speed: The one sound speed, which was found by focusing if there was only a ``guess``.
        sensors: Their response, and how the waves spread.
        spread: The share by which a given map departs from that speed; 0 without one.
        wavelengths: How many of the signal's shortest wavelengths the array spans.
        region: The box to show.
        resolution: The spacing of the backprojection's grid, and of a measured scan's fit.
        highest: The frequency at which the signal ends.
        better_speed: One that focuses clearly better than the given one, or than a map's mean.
        is_speed_fitted: Whether plain pressure fits at ``speed`` alone, where the focus could not tell.
        instrument: What to fit, with the raw ``noise``; None where plain pressure explains the traces.
    """

    reading: Reading
    found: Found | None
    speed: float
    sensors: Sensors
    spread: float
    wavelengths: float
    region_is_found: bool
    region: np.ndarray
    resolution: float
    highest: float
    better_speed: float | None = None
    is_speed_fitted: bool = False
    instrument: Instrument | None = None
    noise: float | None = None

    @property
    def sinogram(self) -> Sinogram:
        return self.reading.sinogram

    @property
    def guess(self) -> float | None:
        return self.found.guess if self.found else None

    @property
    def band(self) -> tuple[float, float]:
        """That of the backprojection and of a measured scan's fit: the signal's, if the grid carries it."""
        lowest = self.instrument.lowest if self.instrument else 0.0
        return lowest, min(self.highest, self.speed / (SPACINGS_A_WAVELENGTH[0] * self.resolution))

    @property
    def is_measured(self) -> bool:
        """Whether the traces are an instrument's, and are fitted through its response."""
        return self.instrument is not None

    @property
    def is_speed_sure(self) -> bool:
        """Whether it was given, or else has evidence."""
        found = self.found
        is_unsure = found and found.guess and not (found.delays or found.one_speed.supports(self.speed))
        return self.is_speed_fitted or not is_unsure

    @property
    def prior_share(self) -> float:
        """The factor on total variation's weight, which would erode faint detail that a dense array shows."""
        if not (self.is_measured and self.found and self.found.focus.is_opposed) or self.sensors.is_volume:
            return 1.0
        return float(np.clip(FEW_SENSORS / len(self.sinogram.sensors), _LEAST_PRIOR, 1))

    @cached_property
    def backprojection(self) -> Spline:
        """The filtered delay-and-sum, in the units of p. Collective."""
        sinogram, sensors = self.sinogram, self.sensors
        needed = _BYTES_A_POINT * np.prod(np.ptp(self.region, axis=1) / self.resolution) * sinogram.comm.size
        memory.require(needed, sinogram.comm, "the backprojection", "raise `resolution` or narrow `region`")
        lattice = Lattice(self.region, self.resolution, lambda points: np.ones(len(points), dtype=bool))
        speed = sinogram.delays.speed if sinogram.delays else self.speed
        # Against a slab's, waves in the plane need half a derivative, and a volume's a whole one.
        order = 0 if sensors.in_3d else 1 if sensors.is_volume else 0.5
        unturned = np.exp(1j * np.radians(sensors.phase - sensors.turn))
        signals = sinogram.analytic(lambda f: sensors.undoing(f) * f**order * unturned, self.band)
        times = np.maximum(signals.times, signals.times[1] - signals.times[0])
        signals = Signals(signals.times, signals.values / (speed**2 * times) ** order)
        # An edge that is seen from one side only has had half of its due.
        picture = sinogram.summed(signals, lattice.axes, speed).real
        picture *= 2 - sinogram.opposed_share(self.region)
        return Spline(lattice.knots, picture - laplace(picture) / 6)

    def settings_for(self, settings: Refinement) -> Refinement:
        """The refinement's settings, with what was found in place of the defaults."""
        if not self.sensors.is_volume:
            settings = replace(settings, spreading="3d" if self.sensors.in_3d else "2d")
        if not (self.is_measured and self.found):
            return replace(settings, region=self.region.ravel().tolist())
        region = overscanned(self.found.region, self.sinogram.sensors).ravel().tolist()
        prior = settings.prior or "tv"
        weight = settings.prior_weight * (self.prior_share if prior == "tv" else 1)
        return replace(settings, region=region, resolution=self.resolution, prior=prior, prior_weight=weight)
