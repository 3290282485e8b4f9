"""What was found in a scan, and what follows from it: the backprojection, and the fit's settings."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_isp.geometry.spline import Spline
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.settings import Refinement
from fem_isp.scans.backprojection import Sinogram
from fem_isp.scans.preparation import Prepared
from fem_isp.scans.sensors import Sensors


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """What a scan's traces say.

    Attributes:
        speed: The sound speed, which was found by focusing if there was only a ``guess``.
        better_speed: One that focuses clearly better than the given one.
        sensors: Their response, and how the waves spread.
        region: The box to show.
        resolution: The spacing of the backprojection's grid, and of a measured scan's fit.
        band: That of the backprojection, and of a measured scan's fit.
        wavelengths: How many of the signal's shortest wavelengths the array spans.
        prepared: What to fit; None where plain pressure explains the traces as they are.
    """

    speed: float
    guess: float | None
    better_speed: float | None
    sensors: Sensors
    region: np.ndarray
    region_is_found: bool
    resolution: float
    band: tuple[float, float]
    wavelengths: float
    prepared: Prepared | None
    sinogram: Sinogram
    is_unclear: bool = False

    @property
    def is_measured(self) -> bool:
        """Whether the traces are an instrument's, and are fitted through its response."""
        return self.prepared is not None

    @property
    def has_fine_detail(self) -> bool:
        return self.is_measured or self.sensors.in_3d or self.wavelengths > 12

    @property
    def lowest(self) -> float:
        """The frequency below which the traces are not to be trusted."""
        return self.band[0] if self.is_measured else 0.0

    @cached_property
    def backprojection(self) -> Spline:
        """The filtered delay-and-sum, in the units of p. Collective."""
        lattice = Lattice(self.region, self.resolution, lambda points: np.ones(len(points), dtype=bool))
        sinogram = self.sinogram
        times, signals = sinogram.analytic(self.sensors.undoing, self.band)
        if not self.sensors.in_3d:
            # Waves in the plane fade as the root of the distance, and the sum allows for the distance itself.
            signals = signals / (self.speed * np.sqrt(np.maximum(times, times[1] - times[0])))
        picture = sinogram.summed(times, signals, lattice.axes, [self.speed])[0].imag.astype(float)
        # An edge that is seen from one side only has had half of its due.
        picture *= min(2, 2 * np.pi / sinogram.view(self.region))
        return Spline(lattice.knots, picture - lattice.laplacian(picture) / 6)

    def settings_for(self, settings: Refinement) -> Refinement:
        """The refinement's settings, with what was found in place of the defaults."""
        spreading = "3d" if self.sensors.in_3d else "2d"
        if self.prepared is None:
            return replace(settings, region=self.region.ravel().tolist(), spreading=spreading)
        region, prior = self.prepared.region.ravel().tolist(), settings.prior or "tv"
        return replace(settings, region=region, spreading=spreading, resolution=self.resolution, prior=prior)
