"""What was found in a scan, and what follows from it: the backprojection, and the fit's settings."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_isp.geometry.spline import Spline
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.settings import Refinement
from fem_isp.scans.backprojection import Sinogram
from fem_isp.scans.preparation import (
    Prepared,
)
from fem_isp.scans.sensors import Sensors


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """What a scan's traces say.

    Attributes:
        speed: The sound speed, which was found by focusing if there was only a ``guess``.
        better_speed: One that focuses clearly better than the given one.
        sensors: Their response, and how the waves spread; the fit is left to choose that if ``is_unclear``.
        region: The box to show.
        resolution: The spacing of the backprojection's grid, and of a measured scan's fit.
        band: That of the backprojection, and of a measured scan's fit.
        has_fine_detail: Whether it is a job for the refinement rather than the contraction.
        prepared: What to fit; None where plain pressure explains the traces as they are.
    """

    speed: float
    guess: float | None
    better_speed: float | None
    sensors: Sensors
    is_unclear: bool
    region: np.ndarray
    region_is_found: bool
    resolution: float
    band: tuple[float, float]
    has_fine_detail: bool
    prepared: Prepared | None
    sinogram: Sinogram

    @property
    def lowest(self) -> float:
        """The frequency below which the traces are not to be trusted."""
        return self.band[0] if self.prepared else 0.0

    @cached_property
    def backprojection(self) -> Spline:
        """The filtered delay-and-sum, in the units of p. Collective."""
        lattice = Lattice(self.region, self.resolution, lambda points: np.ones(len(points), dtype=bool))
        sinogram = self.sinogram
        picture = sinogram.pictures(self.sensors.undoing, self.band, lattice.axes, [self.speed])[0].real
        # An edge that is seen from one side only has had half of its due.
        picture *= min(2, 2 * np.pi / sinogram.view(self.region))
        if not self.sensors.in_3d:
            picture /= np.sqrt(
                self.speed * np.mean(sinogram.distances(self.region.mean(1)[:, None] + [0, 0]))
            )
        return Spline(lattice.knots, picture - lattice.laplacian(picture) / 6)

    def settings_for(self, settings: Refinement) -> Refinement:
        """The refinement's settings, with what was found in place of the defaults."""
        spreading = settings.spreading if self.is_unclear else "3d" if self.sensors.in_3d else "2d"
        if self.prepared is None:
            return replace(settings, region=self.region.ravel().tolist(), spreading=spreading)
        region, prior = self.prepared.region.ravel().tolist(), settings.prior or "tv"
        return replace(settings, region=region, spreading=spreading, resolution=self.resolution, prior=prior)
