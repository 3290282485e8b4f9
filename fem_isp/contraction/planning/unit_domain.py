"""One geometry on the unit domain: all that the contraction knows before it sees any traces."""

from functools import partial

import numpy as np
from mpi4py import MPI

from fem_isp.contraction.discretisation.cover import NUDGE, cover
from fem_isp.contraction.discretisation.observation import Observation
from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.contraction.functional import COLLOCATION_DEGREE
from fem_isp.contraction.linear.cost import Size
from fem_isp.contraction.planning import tuning
from fem_isp.contraction.settings import Contraction, has_hooks
from fem_isp.contraction.system import System
from fem_isp.contraction.terms.probe import probe
from fem_isp.contraction.terms.problem import Problem
from fem_isp.contraction.terms.scaling import Scaling
from fem_isp.contraction.terms.weights import Support, Weights, WeightShape
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation, coefficient_at
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import bounding_box, longest_side, points_over, widened
from fem_isp.geometry.enclosure import Enclosure
from fem_isp.geometry.grid import Grid
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import require_same, together

# The cells that the boundary cuts are kept whole, which widens a round domain by about this many.
_CUT_CELLS = 2.5
# The number of points, spread over the sensors' box, at which c is sampled.
_POINTS = 4000


class UnitDomain:
    """Collective.

    Attributes:
        enclosure: The boundary, if the sensors cover only a part of it. The grid then reaches beyond it.
        box: That of the domain, in the user's units.
        inside: Points spread over the domain, in the user's units.
        slowness: The mean of 1 / speed on the unit domain.
        stretch: How many times as wide the domain is to the weight and the record, if echoes must serve.
        to_sensors: The time that a wave takes from the centre of that domain to its side.
        window: The samples that are used.
        times: Their times on the unit domain.
    """

    def __init__(
        self,
        boundary: Boundary,
        t: np.ndarray,
        wave: WaveEquation,
        settings: Contraction,
        comm: MPI.Comm,
        stretch: float = 1.0,
    ) -> None:
        self.boundary, self.wave, self._settings, self.comm = boundary, wave, settings, comm
        self.dimension, self.stretch = boundary.points.shape[1], stretch
        self.enclosure = enclosure = boundary if isinstance(boundary, Enclosure) else None
        self.box = enclosure.box if enclosure else bounding_box(boundary.points)
        self._margin = tuning.MARGIN * longest_side(self.box) / 2 if enclosure else 0.0
        points = points_over(widened(self.box, self._margin), _POINTS)
        self._share = float(np.mean(self._to_grid(points) <= 0))
        self.inside = np.concatenate([points[boundary.signed_distance(points) <= 0], boundary.points])
        c, length = coefficient_at(wave, self.inside, comm), longest_side(self.box) / 2
        self.scaling = scaling = Scaling(self.box.mean(axis=1), length, length * float(np.sqrt(c.min())))
        self._half = np.abs(scaling.to_unit(self.box.T)).max(axis=0) + self._margin / scaling.length
        self.slowness = float(np.sqrt(scaling.coefficient_to_unit(c)).mean())

        self.to_sensors = stretch * self.slowness
        longest = tuning.DURATION * self.to_sensors * scaling.duration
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

    def frequency(self, amplitude: float) -> float:
        """ω = √(|∂F/∂u| / c) on the unit domain, at rest or else for a typical u up to this amplitude."""
        points = self.inside[:: 1 + len(self.inside) // 200]
        forcing, c = NodalForcing(self.wave, points), coefficient_at(self.wave, points, self.comm)
        squares = forcing.rates(0.0, amplitude, 0.0, 1 / c)[0]
        return float(np.sqrt(max(squares[3], np.median(squares))) * self.scaling.duration)

    def weight_shape(self) -> WeightShape:
        """The user's λ, η and x₀ where given; else the paper's λ and η, about the centre."""
        strength, eta = self._settings.lambda_, self._settings.eta
        default = tuning.OPEN_STRENGTH if self.enclosure else round(tuning.STRENGTH / self.stretch**2, 1)
        return WeightShape(
            default if strength is None else strength,
            float(f"{tuning.ETA / self.slowness**2:.2g}") if eta is None else eta,
            tuple(self.x0.tolist()),
        )

    def problem(self, weights: Weights, *, elliptic: bool = False) -> Problem:
        """The functional's terms, from F, c and the user's hooks as they stand now."""
        given, support = (self.wave, self.scaling, weights, self._settings), self._support(weights.x0)
        box = self.scaling.to_user(np.outer([-1, 1], self._half)).T
        problem = together(
            self.comm, lambda: Problem(*given, box, self.comm, elliptic=elliptic, support=support)
        )
        require_same(self.comm, problem.hooks())
        return problem

    def inseparable_terms(self, cells: int, shape: WeightShape) -> list[str]:
        """Those that are no function of x times a function of t, at the Gauss points of this mesh."""
        if not has_hooks(self._settings):
            return []
        problem = self.problem(Weights(*shape, 1.0, 1.0, 1.0, 1.0))  # The terms' own weights do not matter.
        grid, names = cover(self.boundary, self.scaling, cells, self._half, self._to_grid)[0], []
        for term in problem.terms:
            points = np.array_split(grid.gauss_points(term.degree), self.comm.size)[self.comm.rank]
            times = Grid.whole(self._time_axis(cells)).gauss_points(term.degree)[:, 0]
            lookup = partial(problem.symbols.values, points=np.pad(points, ((0, 0), (0, 1))))
            times = np.zeros(1) if term.at_start else times
            if probe(term, problem.symbols, lookup, len(points), times, self.comm).products is None:
                names.append(term.name)
        return names

    def _support(self, x0: tuple[float, ...]) -> Support | None:
        if (enclosure := self.enclosure) is None:
            return None
        reach = np.linalg.norm(self.scaling.to_unit(self.inside) - x0, axis=1).max()
        return Support(
            lambda x: 1.0 * (enclosure.signed_distance(x) > 0),
            lambda x: 1.0 * (enclosure.distance_to_domain(x) > 0),
            (tuning.SUPPORT_WEIGHT, tuning.OUTGOING_WEIGHT),
            float(reach),
            tuning.RELAXATION,
        )

    def size(self, cells: int) -> Size:
        """About how large the mesh would be."""
        counts = [*(self._half * cells), self.times[-1] * cells / (2 * self.slowness)]
        kept = min(1.0, self._share * (1 + _CUT_CELLS / cells))
        return Size(tuple(max(1, round(n)) + 1 for n in counts), kept)

    def system(self, cells: int) -> System:
        boundary, scaling = self.boundary, self.scaling
        grid, sensor_cells = cover(boundary, scaling, cells, self._half, self._to_grid)
        product = ProductSpace(grid, self._time_axis(cells), self.comm)
        sensors = scaling.to_unit(boundary.points)
        observation = Observation(product, sensors, sensor_cells, boundary.normals, self.shares, self.times)
        points = scaling.to_user(product.space.gauss_points(COLLOCATION_DEGREE))
        return System(product, observation, scaling, boundary.signed_distance(points) <= 0)

    def _time_axis(self, cells: int) -> np.ndarray:
        """Time cells about as long as sound takes to cross a cell in space."""
        count = round(self.times[-1] / (2 * self.slowness / cells) + NUDGE)
        return np.linspace(0.0, self.times[-1], max(2, count) + 1)

    def _to_grid(self, points: np.ndarray) -> np.ndarray:
        """The signed distance to the part of space that the grid must cover."""
        if self.enclosure is None:
            return self.boundary.signed_distance(points)
        return self.enclosure.distance_to_domain(points) - self._margin
