"""Carries out a plan of the contraction: assemble, factor, iterate, and raise λ if need be."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.factoring import equip
from fem_isp.contraction.forms import Forms
from fem_isp.contraction.functional import takes_strength
from fem_isp.contraction.handover import Handover
from fem_isp.contraction.iteration import History, NoContractionError, SlowContractionError, iterate
from fem_isp.contraction.linear.krylov import StallError
from fem_isp.contraction.misfits import Misfits, equation_misfit
from fem_isp.contraction.planning.plan import ContractionPlan
from fem_isp.contraction.solution import Solution
from fem_isp.contraction.start import interpolate_guess
from fem_isp.contraction.system import System
from fem_isp.contraction.terms.weights import Weights
from fem_isp.geometry.image import Image
from fem_isp.geometry.spline import Spline
from fem_isp.runtime.errors import DivergenceError, InputError
from fem_isp.runtime.progress import progress_of
from fem_isp.runtime.timing import Timings

logger = logging.getLogger(__name__)

# u = 0 has a relative misfit of 1, so a solution with a misfit above this is no solution at all.
_WORSE_THAN_ZERO = 1.5

type Monitor = Callable[[int, float, Spline], None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Contracted:
    """The outcome. ``system`` holds its factors until the stage goes on to another plan.

    Attributes:
        u, fitted: The solution and its own (f, g), on the unit domain.
        failed_attempts: Each λ that did not contract, and how that showed.
        fell_back: Whether the direct solver had to factor again, in double precision.
        reused: Whether the factors of an earlier plan served.
    """

    plan: ContractionPlan
    system: System
    u: PETSc.Vec
    solution: Solution
    source: Spline
    fitted: np.ndarray
    misfits: Misfits
    history: History
    failed_attempts: list[tuple[float, str]]
    linear_iterations: list[int]
    fell_back: bool
    petsc_options: dict[str, Any]
    reused: bool


class ContractionStage:
    """Takes plans for one geometry in turn, and keeps the mesh and the factors where they serve. Collective.

    Attributes:
        plan, system: The latest.
    """

    def __init__(self) -> None:
        self._mesh_key: object = None
        self._solved: PETSc.Vec | None = None
        self._forms: Forms | None = None

    def prepare(self, plan: ContractionPlan, timings: Timings) -> None:
        """Define the functional, from F and c as they now stand, without solving."""
        self.plan, self._solved, self._forms, layout = plan, None, None, plan.layout
        support = layout.enclosure and (layout.enclosure.support.tolist(), layout.box.tolist())
        if self._mesh_key != (
            key := (plan.cells, layout.times[-1], layout.scaling.duration, layout.slowness, support)
        ):
            self.release()
            with timings.of("set_up"):
                self.system: System = layout.system(plan.cells)
            self._mesh_key, self._stalled = key, set[str]()
        with timings.of("data"):
            self._traces = plan.data.traces
        self._define(plan.attempts[0].weights, timings)

    def run(
        self, timings: Timings, monitor: Monitor | None = None, start: PETSc.Vec | None = None
    ) -> Contracted:
        """Solve the problem that ``prepare`` defined; in place from ``start``, if one is given."""
        plan, system, earlier, u = self.plan, self.system, self.system.solver, start
        failed: list[tuple[float, str]] = []
        self._handover = Handover(plan) if plan.hands_on and system.problem.depends_on_iterate else None
        if earlier:
            earlier.iterations.clear()
        weights, solvers = plan.attempts[0]
        if not earlier and (notice := plan.solvers.announcement(solvers[0], plan.cells, weights.epsilon)):
            logger.info(notice)
        if plan.solvers.on_mesh and plan.settings.assembly != "space-time":
            logger.info(plan.solvers.reason)
        while True:
            weights, solvers = plan.attempts[len(failed)]
            solver, *spares = [name for name in solvers if name not in self._stalled] or solvers[-1:]
            can_raise = len(failed) + 1 < len(plan.attempts)
            try:
                u = self._start(solver, timings) if u is None else u
                history = self._attempt(u, solver, timings, monitor, can_raise=can_raise)
                break
            except StallError as error:
                system.release()
                if not spares:
                    stronger = plan.solvers.possible[: plan.solvers.possible.index(solver)]
                    other = f", or try `linear_solver='{stronger[-1]}'`" if stronger else ""
                    raise DivergenceError(
                        f"{error}. The matrix may be too ill-conditioned: lower `lambda_` or `cells`, raise "
                        f"`epsilon`, check any `petsc_options`{other}."
                    ) from None
                logger.info("Turning to the %s solver, since %s", spares[0], error)
                u, self._stalled = None, self._stalled | {solver}
            except NoContractionError as error:
                failed.append((weights.strength, str(error)))
                if not can_raise:
                    raise DivergenceError(self._advice(error, weights.strength)) from None
                logger.info("At λ = %g, %s; raising λ", weights.strength, error)
                u = u if isinstance(error, SlowContractionError) else None
                self._define(plan.attempts[len(failed)].weights, timings)

        assert system.solver is not None
        self._solved, solution = u, Solution.of(system.product, system.scaling, u)
        fitted = system.observation.traces(system.product.table(u))
        return Contracted(
            plan=plan,
            system=system,
            u=u,
            solution=solution,
            source=solution.at(0.0),
            fitted=fitted,
            misfits=self._misfits(u, fitted),
            history=history,
            failed_attempts=failed,
            linear_iterations=list(system.solver.iterations),
            fell_back=system.solver.fell_back,
            petsc_options=dict(system.solver.options),
            reused=system.solver is earlier,
        )

    @property
    def ksp(self) -> PETSc.KSP | None:
        return None if self._mesh_key is None or self.system.solver is None else self.system.solver.ksp

    def forms(self, draw: Callable[[Spline], Image]) -> Forms:
        """At the last solution, if there is one."""
        self._forms = self._forms or Forms(self.system, self._traces, draw)
        if self._solved is not None:
            self.system.space_time_mesh.read(self._solved, self._forms.iterate)
        return self._forms

    def release(self) -> None:
        if self._mesh_key is not None:
            self.system.release()

    def _define(self, weights: Weights, timings: Timings, *, elliptic: bool = False) -> None:
        plan, system = self.plan, self.system
        with timings.of("assembly"):
            problem, present = plan.layout.problem(weights, elliptic=elliptic), np.isfinite(self._traces)
            system.define(problem, present, plan.data.denoised, on_mesh=plan.solvers.on_mesh)
        if system.on_mesh and not plan.solvers.on_mesh:
            raise InputError("a hook has stopped being a product in x and t: use `assembly='space-time'`")

    def _use(self, name: str, timings: Timings, *, is_start: bool) -> None:
        """An exact factor that is in hand serves as well as any solver, and costs nothing."""
        if (solver := self.system.solver) is None or not (solver.is_exact or solver.name == name):
            equip(name, self.system, self.plan, timings, is_start=is_start)

    def _attempt(
        self, u: PETSc.Vec, solver: str, timings: Timings, monitor: Monitor | None, *, can_raise: bool
    ) -> History:
        settings, system, limit = self.plan.settings, self.system, self.plan.iteration_limit
        self._use(solver, timings, is_start=self.plan.hands_on)

        latest, failure = History(), None

        def observe(history: History) -> bool:
            nonlocal latest
            latest = history
            number, change = len(history.steps), history.steps[-1].change
            ratio = f", ratio {history.ratios[-1]:.2g}" if history.ratios else ""
            logger.info("  iteration %d: relative change %.2e%s", number, change, ratio)
            if monitor:
                monitor(number, change, system.source(u))
            if can_raise and self.plan.is_impatient and history.is_slow:
                raise SlowContractionError(f"the changes were falling too slowly after {number} iterations")
            return bool(self._handover and self._handover.is_due(system, u, history))

        if monitor:
            monitor(0, float("nan"), system.source(u))
        try:
            with timings.of("iteration"), progress_of("iterating") as progress:
                iterate(system, self._traces, u, settings.tolerance, limit, observe, progress)
        except NoContractionError as error:
            if not self._handover:
                raise
            failure = error
        # On an open array the changes waver, so a last few that grow say nothing.
        is_growing = (latest.ratio or 0) >= 1 and not (self.plan.layout.enclosure or latest.chatters)
        is_stuck = is_growing or (can_raise and latest.chatters)
        if self._handover:
            self._handover.finish(system, u, failure, can_raise=can_raise)
        elif not latest.converged and (settings.iterations is None or is_stuck):
            raise NoContractionError(f"the changes were not dying out after {len(latest.steps)} iterations")
        return latest

    def _start(self, solver: str, timings: Timings) -> PETSc.Vec:
        plan, system, start = self.plan, self.system, self.plan.settings.start
        u, weights = system.product.vector(), system.problem.weights
        if isinstance(start, str) and start == "paper":
            logger.info("Solving for the paper's starting guess")
            self._define(weights, timings, elliptic=True)
            self._use(solver, timings, is_start=True)
            iterate(system, self._traces, u, plan.settings.tolerance, 1)
            self._define(weights, timings)
        elif not (isinstance(start, str) and start == "zero"):
            interpolate_guess(system, start, u)
        return u

    def _misfits(self, u: PETSc.Vec, fitted: np.ndarray) -> Misfits:
        data = self.plan.data
        in_f, in_g = (data.relative(part, k) for k, part in enumerate(fitted - data.traces))
        if in_f > _WORSE_THAN_ZERO:
            raise DivergenceError(
                f"the solution misses the data by {in_f:.2g} times their size, because the weight "
                "ignores most of them: lower `lambda_` or `eta`, or move `x0` nearer the centre"
            )
        replayed = self._handover.misfit if self._handover else None
        return Misfits(in_f, in_g, data.relative_noise, equation_misfit(self.system, u), replayed=replayed)

    def _advice(self, error: NoContractionError, strength: float) -> str:
        settings = self.plan.settings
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
