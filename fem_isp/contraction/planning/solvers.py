"""Which linear solver runs, whether it fits in memory, and how long it will take."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.linear.cost import Cost, direct_cost, modal_cost, tensor_cost
from fem_isp.contraction.linear.direct import DirectSolver
from fem_isp.contraction.linear.krylov import need_a_matrix, users_options
from fem_isp.contraction.linear.modal import ModalSolver, StallError
from fem_isp.contraction.linear.tensor import TensorSolver
from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.system import System
from fem_isp.contraction.planning.tuning import EPSILON_PLATEAU, STRENGTH
from fem_isp.contraction.planning.unit_domain import UnitDomain
from fem_isp.runtime import memory
from fem_isp.runtime.errors import DivergenceError, InputError
from fem_isp.runtime.progress import progress_of
from fem_isp.runtime.timing import Timings

logger = logging.getLogger(__name__)

# In seconds on one core. Up to this, the direct solver is preferred even if slower: its iterates are exact.
_QUICK = 5.0
# In seconds on the user's ranks. A longer run is announced, beside a mesh that takes a quarter as long.
_LONG = 20.0
# The share of the free memory that a suggested mesh may take, so that the advice still holds a moment later.
_SPARE = 0.97
# Each factors less of the matrix than the one before, and so stalls sooner.
_BY_STRENGTH = ("direct", "modal", "tensor")
# On the unit domain, a sensor counts as on a face within this distance.
_ON_A_FACE = 0.02
# Sensors stand in one row if they are within this share of their spacing of it. A few may be dead.
_IN_A_ROW, _NEARLY_ALL = 0.02, 0.98


class LinearSolvers:
    """Chooses the linear solver for one plan, sets it up, and replaces it if it stalls. Collective.

    Args:
        recordings: How many sets of traces the one matrix will serve.
        left: The bytes that were free before any mesh was made.

    Attributes:
        solvers: The names of those that may run.
        on_a_box: Whether the sensors stand on the faces of the grid, and nowhere else.
    """

    def __init__(self, layout: UnitDomain, settings: Contraction, recordings: int, left: float) -> None:
        self._layout, self._settings, self._recordings, self._left = layout, settings, recordings, left
        self.options = users_options(settings.petsc_options, settings.petsc_options_prefix)
        self.solvers = ["direct", "modal"] if PETSc.Sys.hasExternalPackage("mumps") else ["modal"]
        self.on_a_box = layout.enclosure is None and _is_on_a_box(layout)
        # In 2D the factors are cheap, and save more steps than they cost.
        if self.on_a_box and layout.dimension == 3:
            self.solvers.append("tensor")
        if settings.linear_solver is not None:
            self.solvers = [settings.linear_solver]
        elif any(key.startswith("modes_") for key in self.options):
            self.solvers = ["modal"]
        self._is_announced = False
        self.expect(EPSILON_PLATEAU, on_mesh=settings.assembly == "space-time")

    def expect(self, epsilon: float, *, on_mesh: bool) -> None:
        """A matrix with this ε, which may be assembled on the space-time mesh."""
        self._epsilon = epsilon
        if on_mesh or need_a_matrix(self.options):
            if (name := self._settings.linear_solver) not in (None, "direct"):
                cause = (
                    "assembly on the space-time mesh" if on_mesh else "the `petsc_options` for a matrix or PC"
                )
                raise InputError(f"`linear_solver='{name}'` forms no matrix, so it cannot go with {cause}")
            self.solvers = ["direct"]

    def set_up(self, system: System, cells: int, timings: Timings) -> None:
        """Give the system the best solver, unless it has it."""
        weights, prefix = system.problem.weights, self._settings.petsc_options_prefix
        self.expect(weights.epsilon, on_mesh=system.on_mesh)
        name = self.fitting(cells)[0]
        if system.solver is not None and (system.solver.is_exact or system.solver.name == name):
            return
        system.release()
        self._is_announced = self._is_announced or self.announce(name, cells)
        size = system.product.size
        task = "Setting up" if name == "tensor" else "Assembling and factoring"
        logger.info("%s %d unknowns at λ = %g (%s solver)", task, size, weights.strength, name)
        if name == "tensor":
            with timings.of("assembly"):
                integrals = system.separated.integrals()
            with timings.of("factorisation"):
                system.solver = TensorSolver(
                    system.product,
                    integrals,
                    system.observation,
                    self.options,
                    prefix,
                    on_a_box=self.on_a_box,
                    is_regular=self._is_regular(system),
                )
        elif name == "modal":
            with timings.of("assembly"):
                terms = system.terms()
            with timings.of("factorisation"), progress_of("factoring") as progress:
                system.solver = ModalSolver(system.product, terms, self.options, prefix, progress)
        else:
            with timings.of("assembly"):
                solver = DirectSolver(
                    system.matrix, self.options, prefix, lambda: self.require_double_precision(cells)
                )
            with timings.of("factorisation"):
                solver.factor()
            system.solver = solver

    def after_stall(self, system: System, cells: int, error: StallError) -> None:
        """Turn to a solver that factors more of the matrix, if one is allowed and fits."""
        assert system.solver is not None
        stronger = _BY_STRENGTH[: _BY_STRENGTH.index(system.solver.name)]
        system.release()
        if not (left := [name for name in self.fitting(cells) if name in stronger]):
            raise DivergenceError(
                f"{error}. The matrix may be too ill-conditioned: lower `lambda_` or `cells`, raise "
                f"`epsilon`, check any `petsc_options`, or try `linear_solver='{stronger[-1]}'`."
            ) from None
        logger.info("Turning to the %s solver, since %s", left[0], error)
        self.solvers = left

    def cost(self, solver: str, cells: int, options: Mapping[str, Any] | None = None) -> Cost:
        size, ranks = self._layout.size(cells), self._layout.comm.size
        if solver == "direct":
            return direct_cost(size, self.options | dict(options or {}), ranks)
        model = modal_cost if solver == "modal" else tensor_cost
        return model(size, self._epsilon, self._layout.sensor_spacing * cells / 2, ranks)

    def ranked(self, cells: int) -> list[str]:
        """The solvers, the best first. This depends on neither the machine nor the number of ranks."""
        return sorted(self.solvers, key=lambda solver: max(_QUICK, self._seconds(solver, cells)))

    def most_cells(self, cells: int) -> int:
        """The most, up to these, that fit in memory; 1 if none do."""
        return _largest(lambda cells: self._least_memory(cells) <= _SPARE * self._left, cells)

    def fitting(self, cells: int) -> list[str]:
        """The ranked solvers that fit in memory. If none does, the job is refused."""
        if fitting := [
            solver for solver in self.ranked(cells) if self.cost(solver, cells).memory <= self._left
        ]:
            return fitting
        most = self.most_cells(cells)
        remedy = f"the largest that fits is `cells={most}`" if most > 1 else "no mesh is small enough"
        if self.solvers == ["direct"]:
            remedy += "; the modal solver needs far less, where the settings allow it"
        raise memory.shortage(
            f"the contraction with {cells} cells", self._least_memory(cells), self._left, remedy
        )

    def require_double_precision(self, cells: int) -> None:
        needed = self.cost("direct", cells, {"pc_precision": "double"}).memory
        if needed > self._left:
            raise memory.shortage("the exact factor", needed, self._left, "lower `cells`, or raise `epsilon`")

    def announce(self, solver: str, cells: int) -> bool:
        """Say so if the run will be long, and return whether it will."""
        ranks = self._layout.comm.size
        seconds = self._seconds(solver, cells)
        if seconds / ranks > _LONG:
            quicker = _largest(lambda n: self._seconds(self.ranked(n)[0], n) < seconds / 4, cells)
            logger.info(
                f"{cells} cells will take about {_spoken(seconds / ranks)} on {ranks} rank(s), and a few "
                f"times that for a strong F. `cells={quicker}` takes a quarter as long, with less detail."
            )
        return seconds / ranks > _LONG

    def _is_regular(self, system: System) -> bool:
        """Whether J has our own terms and the paper's weight, and full rows of sensors with few gaps."""
        settings, weights = self._settings, system.problem.weights
        return (
            not (settings.weight or settings.regulariser or settings.terms)
            and weights.strength <= STRENGTH
            and not any(weights.x0)
            and system.observation.share_present >= _NEARLY_ALL
            and _is_in_rows(self._layout)
        )

    def _seconds(self, solver: str, cells: int) -> float:
        return self.cost(solver, cells).seconds(self._recordings)

    def _least_memory(self, cells: int) -> float:
        return min(self.cost(solver, cells).memory for solver in self.solvers)


def _is_on_a_box(layout: UnitDomain) -> bool:
    """Whether all the sensors stand on the faces of the grid."""
    sensors = np.abs(layout.scaling.to_unit(layout.boundary.points))
    return bool(((sensors.max(axis=0) - sensors).min(axis=1) <= _ON_A_FACE).all())


def _is_in_rows(layout: UnitDomain) -> bool:
    """Whether each face has a sensor at nearly every crossing of its rows and columns."""
    points, normals = layout.scaling.to_unit(layout.boundary.points), layout.boundary.normals
    for facing in np.hstack([normals, -normals]).T > 0.9:
        gaps = np.diff(np.sort(points[facing], axis=0), axis=0) > _IN_A_ROW * layout.sensor_spacing
        if facing.sum() < _NEARLY_ALL * np.prod(gaps.sum(axis=0) + 1):
            return False
    return True


def _largest(is_allowed: Callable[[int], bool], most: int) -> int:
    """The largest allowed number from 2 to ``most``, by bisection; 1 if there is none."""
    allowed, too_many = 1, most + 1
    while too_many - allowed > 1:
        middle = (allowed + too_many) // 2
        allowed, too_many = (middle, too_many) if is_allowed(middle) else (allowed, middle)
    return allowed


def _spoken(seconds: float) -> str:
    return f"{10 * round(seconds / 10)} seconds" if seconds < 100 else f"{seconds / 60:.0f} minutes"
