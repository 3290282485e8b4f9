"""The contraction from end to end: choose its settings, factor, iterate, and raise λ if need be."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_isp.contraction import theorem, tuning
from fem_isp.contraction.data import Data
from fem_isp.contraction.functional import takes_strength
from fem_isp.contraction.iteration import (
    MOST_ITERATIONS,
    History,
    NoContractionError,
    SlowContractionError,
    iterate,
)
from fem_isp.contraction.linear.direct import DirectSolver
from fem_isp.contraction.linear.krylov import KrylovSolver
from fem_isp.contraction.linear.modal import ModalSolver, StallError
from fem_isp.contraction.planning import Planner
from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.start import interpolate_guess
from fem_isp.contraction.system import System
from fem_isp.contraction.terms.problem import Problem
from fem_isp.contraction.terms.weights import Weights
from fem_isp.contraction.unit_domain import UnitDomain
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.spline import Spline
from fem_isp.runtime import memory
from fem_isp.runtime.errors import DivergenceError, InputError
from fem_isp.runtime.parallel import require_same, together
from fem_isp.runtime.progress import progress_of
from fem_isp.runtime.timing import Timings
from fem_isp.traces.noise import Noise
from fem_isp.traces.recording import Recording

logger = logging.getLogger(__name__)

type Monitor = Callable[[int, float, Spline], None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Contracted:
    """The outcome, on the unit domain.

    Attributes:
        fitted: The solution's own (f, g).
        failed_attempts: Each λ that did not contract, and how that showed.
        reused: Whether the factors of an earlier recording served.
    """

    u: PETSc.Vec
    fitted: np.ndarray
    history: History
    failed_attempts: list[tuple[float, str]]
    linear_iterations: list[int]
    reused: bool


class ContractionStage:
    """Runs on recordings of one geometry. Collective.

    Each gets the settings that it would get alone, from F and c as they then stand. The mesh and the
    factors are kept from one to the next wherever they come out the same.

    Attributes:
        layout, cells, data, system: Those of the latest recording.
        needed: The cells that its data need.
        shape: Its weight's λ, η and x₀, before any raising of λ.
    """

    def __init__(
        self, boundary: Boundary, wave: WaveEquation, settings: Contraction, draws: int, comm: MPI.Comm
    ) -> None:
        self._boundary, self._wave, self.settings, self._draws, self._comm = (
            boundary,
            wave,
            settings,
            draws,
            comm,
        )
        if settings.assembly == "space-time" and boundary.points.shape[1] == 3:
            raise InputError("DOLFINx has no 4D cell, so a 3D problem needs the separated assembly")
        self._mesh_key: object = None
        self._served = 0

    def prepare(self, recording: Recording, noise: Sequence[Noise], timings: Timings) -> None:
        """Choose the settings and define the functional, without solving."""
        settings = self.settings
        with timings.of("set_up"):
            self.layout = layout = UnitDomain(self._boundary, recording.t, self._wave, settings, self._comm)
            self.shape = theorem.weight_shape(layout, settings) if settings.theorem else layout.weight_shape()
            pressure = recording.pressure[:, layout.window]
            self.needed = tuning.cells_needed(pressure, layout.times, layout.slowness, layout.dimension)
            self.cells = settings.cells or tuning.default_cells(
                self.needed, layout.sensor_spacing, layout.dimension
            )
            self._fit_mesh()
        with timings.of("data"):
            self.data = Data(layout, recording, noise, self.cells, self.needed)
        with timings.of("assembly"):
            self._define(self._weights(self.shape.strength))
        if inseparable := self.system.separated.inseparable:
            names = "`weight`" if "the equation" in inseparable else " and ".join(inseparable)
            cause = f"{names} is not a function of x times a function of t"
            if layout.dimension == 3:
                raise InputError(f"{cause}, as it must be in 3D, where DOLFINx has no space-time cell")
            logger.info(f"{cause}, so the matrix is assembled on the space-time mesh, which is slower")

    def run(self, timings: Timings, monitor: Monitor | None) -> Contracted:
        """Solve the problem that ``prepare`` defined."""
        settings, system = self.settings, self.system
        attempts: list[tuple[float, str]] = []
        earlier, u = system.solver, None
        if earlier:
            earlier.iterations.clear()
        self._served = self._served + 1 if earlier else 1
        self._stalled = self._announced = False
        is_free = settings.lambda_ is None and takes_strength(settings.weight)
        retries = tuning.COSTLY_RETRIES if system.product.size > tuning.COSTLY else tuning.RETRIES
        while True:
            strength, can_raise = system.problem.weights.strength, is_free and len(attempts) < retries
            try:
                u = self._start(timings) if u is None else u
                history = self._attempt(u, timings, monitor, can_raise=can_raise)
                break
            except StallError as error:
                self._after_stall(error)
                u = None
            except NoContractionError as error:
                attempts.append((strength, str(error)))
                if not can_raise:
                    raise DivergenceError(self._advice(error, strength)) from None
                logger.info("At λ = %g, %s; raising λ", strength, error)
                u = u if isinstance(error, SlowContractionError) else None
                with timings.of("assembly"):
                    self._define(self._weights(round(tuning.GROWTH * strength, 1)))
        assert system.solver is not None
        return Contracted(
            u=u,
            fitted=system.observation.traces(system.product.table(u)),
            history=history,
            failed_attempts=attempts,
            linear_iterations=list(system.solver.iterations),
            reused=system.solver is earlier,
        )

    @property
    def solver(self) -> KrylovSolver | None:
        return None if self._mesh_key is None else self.system.solver

    def release(self) -> None:
        if self._mesh_key is not None:
            self.system.release()

    def _fit_mesh(self) -> None:
        """Keep the last mesh if it serves. Else make one, or first refuse or coarsen one that cannot fit."""
        layout, settings = self.layout, self.settings
        if self._mesh_key == (self.cells, layout.scaling.duration, layout.slowness):
            return
        self.release()
        self._free_memory = memory.available(self._comm)
        # Only the memory is asked for here, and that does not depend on ε.
        planner = Planner(
            layout, settings, 1.0, 1, self._free_memory, on_mesh=settings.assembly == "space-time"
        )
        if settings.cells is None:
            wanted, fewest = self.cells, tuning.CELLS[layout.dimension][0]
            self.cells = max(planner.most_cells(wanted), fewest)
            if self.cells < wanted:
                logger.info("The data call for %d cells, but only %d fit in memory", wanted, self.cells)
        planner.fitting(self.cells)
        self.system: System = layout.system(self.cells)
        self._mesh_key = (self.cells, layout.scaling.duration, layout.slowness)

    def _weights(self, strength: float) -> Weights:
        shape, fineness = self.shape._replace(strength=strength), self.data.useful_cells[0] / self.needed
        return tuning.choose_weights(self.settings, self.data.level, shape, self.layout.slowness, fineness)

    def _define(self, weights: Weights, *, elliptic: bool = False) -> None:
        settings = self.settings
        make = partial(
            Problem, self._wave, self.layout.scaling, weights, settings, self._comm, elliptic=elliptic
        )
        problem = together(self._comm, make)
        require_same(self._comm, problem.hooks())
        self.system.define(
            problem,
            np.isfinite(self.data.traces),
            self.data.denoised,
            on_mesh=settings.assembly == "space-time",
        )

    def _attempt(
        self, u: PETSc.Vec, timings: Timings, monitor: Monitor | None, *, can_raise: bool
    ) -> History:
        settings, system = self.settings, self.system
        self._factor(timings)

        def observe(history: History) -> None:
            number, change = len(history.steps), history.steps[-1].change
            ratio = f", ratio {history.ratios[-1]:.2g}" if history.ratios else ""
            logger.info("  iteration %d: change %.2e%s", number, change, ratio)
            if monitor:
                monitor(number, change, system.source(u))
            if can_raise and system.product.size > tuning.COSTLY and history.is_slow:
                raise SlowContractionError(f"the changes were falling too slowly after {number} iterations")

        if monitor:
            monitor(0, float("nan"), system.source(u))
        limit = settings.iterations or MOST_ITERATIONS
        with timings.of("iteration"), progress_of("iterating") as progress:
            history = iterate(system, self.data.traces, u, settings.tolerance, limit, observe, progress)
        if not history.converged and (settings.iterations is None or (history.ratio or 0) >= 1):
            raise NoContractionError(f"the changes were not dying out after {len(history.steps)} iterations")
        return history

    def _start(self, timings: Timings) -> PETSc.Vec:
        system, start = self.system, self.settings.start
        u, weights = system.product.vector(), system.problem.weights
        if isinstance(start, str) and start == "paper":
            logger.info("Solving for the paper's starting guess")
            self._define(weights, elliptic=True)
            self._factor(timings)
            iterate(system, self.data.traces, u, self.settings.tolerance, 1)
            self._define(weights)
        elif not (isinstance(start, str) and start == "zero"):
            interpolate_guess(system, start, u)
        return u

    def _planner(self) -> Planner:
        system = self.system
        # A matrix that has served many recordings will likely serve as many again.
        recordings = self._served + self._draws
        planner = Planner(
            self.layout,
            self.settings,
            system.problem.weights.epsilon,
            recordings,
            self._free_memory,
            on_mesh=system.on_mesh,
        )
        if self._stalled:
            planner.solvers = ["direct"]
        return planner

    def _factor(self, timings: Timings) -> None:
        """Set up the best linear solver, unless it is in hand."""
        system, planner, cells = self.system, self._planner(), self.cells
        if system.solver is not None and (system.is_exact or not planner.prefers_direct(cells)):
            return
        system.release()
        name, prefix = planner.fitting(cells)[0], self.settings.petsc_options_prefix
        if not self._announced:
            self._announced = planner.announce(name, cells)
        strength = system.problem.weights.strength
        logger.info(
            "Assembling and factoring %d unknowns at λ = %g (%s solver)", system.product.size, strength, name
        )
        if name == "modal":
            with timings.of("assembly"):
                terms = system.terms()
            with timings.of("factorisation"), progress_of("factoring") as progress:
                system.solver = ModalSolver(system.product, terms, planner.options, prefix, progress)
        else:
            with timings.of("assembly"):
                solver = DirectSolver(
                    system.matrix, planner.options, prefix, lambda: planner.require_double_precision(cells)
                )
            with timings.of("factorisation"):
                solver.factor()
            system.solver = solver

    def _after_stall(self, error: StallError) -> None:
        """Turn to the direct solver if that is allowed and fits."""
        self.system.release()
        if "direct" not in self._planner().fitting(self.cells):
            raise DivergenceError(
                f"{error}. The matrix may be too ill-conditioned: lower `lambda_` or `cells`, raise "
                "`epsilon`, check any `petsc_options`, or try `linear_solver='direct'`."
            ) from None
        logger.info("Turning to the direct solver, since %s", error)
        self._stalled = True

    def _advice(self, error: NoContractionError, strength: float) -> str:
        settings = self.settings
        if not takes_strength(settings.weight):
            return f"the iteration diverged: {error}. Make the `weight` steeper, or bound F with `cutoff`."
        remedy = (
            "Check F and its units; F may also be too strong for the method"
            if settings.lambda_ is None
            else "Try a larger `lambda_`, or leave it out"
        )
        if settings.petsc_options:
            remedy += "; check that the `petsc_options` solve accurately"
        if settings.iterations is not None:
            remedy += "; allow more `iterations`"
        return (
            f"the iteration diverged at λ = {strength:g}: {error}. {remedy}; "
            "if F grows faster than linearly, bound it with `cutoff`."
        )
