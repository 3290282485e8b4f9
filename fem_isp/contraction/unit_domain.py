"""One geometry on the unit domain: all that the contraction knows before it sees any traces."""

import numpy as np
from mpi4py import MPI

from fem_isp.contraction import tuning
from fem_isp.contraction.discretisation.cover import cover, time_axis
from fem_isp.contraction.discretisation.observation import Observation
from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.contraction.functional import COLLOCATION_DEGREE
from fem_isp.contraction.linear.cost import Size
from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.system import System
from fem_isp.contraction.terms.scaling import Scaling
from fem_isp.contraction.terms.weights import WeightShape
from fem_isp.equation.wave import WaveEquation, coefficient_at
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import bounding_box, points_over
from fem_isp.runtime.errors import InputError

# The cells that the boundary cuts are kept whole, which widens a round domain by about this many.
_CUT_CELLS = 2.5
# Points spread over the sensors' box, at which c is surveyed.
_SURVEY = 4000


class UnitDomain:
    """Collective.

    Attributes:
        inside: Points spread over the domain, in the user's units.
        slowness: The mean of 1 / speed on the unit domain.
        window: The samples that are used.
        times: Their times on the unit domain.
    """

    def __init__(
        self, boundary: Boundary, t: np.ndarray, wave: WaveEquation, settings: Contraction, comm: MPI.Comm
    ) -> None:
        self.boundary, self.wave, self._settings, self.comm = boundary, wave, settings, comm
        self.dimension = boundary.points.shape[1]
        points = points_over(bounding_box(boundary.points), _SURVEY)
        within = boundary.signed_distance(points) <= 0
        self.inside, self._share = np.concatenate([points[within], boundary.points]), float(within.mean())
        c = coefficient_at(wave, self.inside, comm)
        self.scaling = scaling = Scaling.of(boundary.points, c.min())
        self.slowness = float(np.sqrt(scaling.coefficient_to_unit(c)).mean())

        longest = tuning.DURATION * self.slowness * scaling.duration
        self.window = (t >= 0) & (t <= (settings.duration or longest) * (1 + 1e-9))
        self.times = t[self.window] / scaling.duration
        if self.times.size < 4:
            raise InputError(
                f"only {self.times.size} samples fall in the first {settings.duration or longest:.3g} "
                "time units, in which sound leaves the domain: check `sound_speed` and the units"
            )
        self.x0 = np.zeros(self.dimension)
        if settings.x0 is not None:
            if np.size(settings.x0) != self.dimension:
                raise InputError(
                    f"x0 has {np.size(settings.x0)} coordinates, but the sensors have {self.dimension}"
                )
            self.x0 = scaling.to_unit(np.ravel(settings.x0).astype(float))

    @property
    def sensor_spacing(self) -> float:
        """In 1D, where two sensors hold the whole boundary, it counts as zero."""
        return self.boundary.spacing / self.scaling.length * (self.dimension > 1)

    @property
    def shares(self) -> np.ndarray:
        return self.boundary.shares / self.scaling.length ** (self.dimension - 1)

    def weight_shape(self) -> WeightShape:
        """The user's λ, η and x₀ where given; else the paper's λ and η, about the centre."""
        strength, eta = self._settings.lambda_, self._settings.eta
        return WeightShape(
            tuning.STRENGTH if strength is None else strength,
            float(f"{tuning.ETA / self.slowness**2:.2g}") if eta is None else eta,
            tuple(self.x0.tolist()),
        )

    def size(self, cells: int) -> Size:
        """About how large the mesh would be."""
        half = np.abs(self.scaling.to_unit(self.boundary.points)).max(axis=0)
        counts = [*(half * cells), self.times[-1] * cells / (2 * self.slowness)]
        kept = min(1.0, self._share * (1 + _CUT_CELLS / cells))
        return Size(tuple(max(1, round(n)) + 1 for n in counts), kept)

    def system(self, cells: int) -> System:
        boundary, scaling = self.boundary, self.scaling
        grid, sensor_cells = cover(boundary, scaling, cells)
        product = ProductSpace(grid, time_axis(self.times[-1], 2 * self.slowness / cells), self.comm)
        sensors = scaling.to_unit(boundary.points)
        observation = Observation(product, sensors, sensor_cells, boundary.normals, self.shares, self.times)
        points = scaling.to_user(product.space.gauss_points(COLLOCATION_DEGREE))
        return System(product, observation, scaling, boundary.signed_distance(points) <= 0)
