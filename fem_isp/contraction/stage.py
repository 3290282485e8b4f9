"""The contraction from end to end: choose its settings, factor, iterate, and raise λ if need be."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction import tuning
from fem_isp.contraction.discretisation.problem import Weights
from fem_isp.contraction.iteration import History, NoContractionError, iterate
from fem_isp.contraction.linear.solver import complete_options
from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.start import interpolate_guess
from fem_isp.contraction.system import System
from fem_isp.contraction.unit_domain import UnitDomain
from fem_isp.geometry.spline import Spline
from fem_isp.marching.exterior import Exterior
from fem_isp.runtime.errors import DivergenceError, InputError
from fem_isp.runtime.timing import Timings
from fem_isp.traces.noise import Noise, estimate_noise
from fem_isp.traces.recording import Recording

logger = logging.getLogger(__name__)

MOST_ITERATIONS = 80
# λ is raised by this factor, at most this often. Accuracy falls as it rises, so the steps are small.
_GROWTH, _RETRIES = 1.6, 4
# The exterior problem's spacing on the unit domain, by dimension.
_EXTERIOR_SPACING = {1: 1 / 400, 2: 1 / 80, 3: 1 / 24}


@dataclass(frozen=True, eq=False, kw_only=True)
class Contracted:
    """The outcome, on the unit domain.

    Attributes:
        traces: The data (f, g).
        noise: The standard deviation of their noise.
        fitted: The solution's own (f, g).
        failed_attempts: Each λ that did not contract, and how that showed.
    """

    u: PETSc.Vec
    traces: np.ndarray
    noise: np.ndarray
    fitted: np.ndarray
    has_derivative: bool
    noise_level: tuning.NoiseLevel
    weights: Weights
    history: History
    failed_attempts: list[tuple[float, str]]
    linear_iterations: list[int]
    reused: bool


class ContractionStage:
    """Keeps one factorisation for all recordings of one geometry. Collective."""

    def __init__(self, layout: UnitDomain, settings: Contraction, first: Recording) -> None:
        self.layout, self.settings = layout, settings
        if settings.assembly == "space-time" and layout.dimension == 3:
            raise InputError("DOLFINx has no 4D cell, so a 3D problem needs the separated assembly")
        self._options = complete_options(settings.petsc_options)
        pressure = first.pressure[:, layout.window]
        self.cells = settings.cells or tuning.default_cells(
            pressure, layout.times, layout.slowness, layout.dimension
        )
        layout.require_memory(self.cells, self._options)
        self.system: System = layout.system(self.cells)
        self.last = self.system.product.vector()
        self._tuned_for: tuning.NoiseLevel | None = None
        self._exterior: Exterior | None = None

    def traces(self, pressure: np.ndarray, normal_derivative: np.ndarray | None) -> np.ndarray:
        """(f, g) on the unit domain, from the window's samples. A missing g is computed."""
        layout, scaling = self.layout, self.layout.scaling
        if normal_derivative is None:
            if self._exterior is None:
                logger.info("No normal derivative was recorded: marching outside the sensors to find it")
                finer = min(1, tuning.CELLS[layout.dimension][0] / self.cells)
                spacing = _EXTERIOR_SPACING[layout.dimension] * finer * scaling.length
                if layout.dimension > 1:
                    # Any finer, and the grid would see the corners of the polygon through the sensors.
                    spacing = max(spacing, layout.boundary.spacing / 8)
                t, amplitude = layout.times * scaling.duration, float(np.nanmax(np.abs(pressure)))
                self._exterior = Exterior(layout.boundary, t, layout.wave, spacing, amplitude, layout.comm)
            normal_derivative = self._exterior.normal_derivative(pressure)
        return np.stack([pressure, scaling.length * normal_derivative])

    def run(
        self,
        recording: Recording,
        models: Sequence[Noise],
        timings: Timings,
        monitor: Callable[[int, float, Spline], None] | None,
    ) -> Contracted:
        layout, settings, system = self.layout, self.settings, self.system
        recorded = recording.normal_derivative
        with timings.of("data"):
            traces = self.traces(
                recording.pressure[:, layout.window], None if recorded is None else recorded[:, layout.window]
            )
            if recorded is None:
                in_g = estimate_noise(traces[1], layout.times)
            else:
                in_g = replace(models[1], additive=layout.scaling.length * models[1].additive)
            std = np.array([models[0].std(traces[0], layout.times), in_g.std(traces[1], layout.times)])
            noise = tuning.noise_level(traces, std, layout.times, layout.shares.sum(), layout.dimension)
            if recorded is None:
                # This g repeats f's noise, smoothed, so its own spread says nothing.
                noise = replace(noise, balance=0.0)
        tune = partial(tuning.choose_weights, settings, noise, layout.x0, layout.slowness)
        weights = tune(tuning.STRENGTH if settings.lambda_ is None else settings.lambda_)
        reused = (
            system.solver is not None
            and self._tuned_for is not None
            and (weights == system.weights or noise.resembles(self._tuned_for))
            and np.array_equal(np.isfinite(traces), system.present)
        )
        weights, self._tuned_for = (system.weights, self._tuned_for) if reused else (weights, noise)

        attempts: list[tuple[float, str]] = []
        while True:
            try:
                u, history = self._attempt(
                    traces, weights, timings, monitor, factor=bool(attempts) or not reused
                )
                break
            except NoContractionError as error:
                attempts.append((weights.strength, str(error)))
                if settings.lambda_ is not None or len(attempts) > _RETRIES:
                    self._tuned_for = None
                    raise DivergenceError(self._advice(error, weights.strength)) from None
                logger.info("No contraction at λ = %g (%s); raising λ", weights.strength, error)
                weights = tune(round(_GROWTH * weights.strength, 1))
        assert system.solver is not None
        self.last = u
        steps, system.solver.iterations = system.solver.iterations, []
        return Contracted(
            u=u,
            traces=traces,
            noise=std,
            fitted=system.observation.traces(system.product.table(u)),
            has_derivative=recorded is not None,
            noise_level=noise,
            weights=weights,
            history=history,
            failed_attempts=attempts,
            linear_iterations=steps,
            reused=reused and not attempts,
        )

    def settle(self, traces: np.ndarray, u: PETSc.Vec, tolerance: float) -> None:
        """Iterate ``u`` to the answer for other traces, with the factorisation in hand."""
        iterate(self.system, traces, u, tolerance, MOST_ITERATIONS)

    def _attempt(
        self,
        traces: np.ndarray,
        weights: Weights,
        timings: Timings,
        monitor: Callable[[int, float, Spline], None] | None,
        *,
        factor: bool,
    ) -> tuple[PETSc.Vec, History]:
        settings, system = self.settings, self.system
        u, start = system.product.vector(), settings.start
        if factor:
            with timings.of("assembly"):
                system.set_weights(weights, np.isfinite(traces))
        if isinstance(start, str) and start == "paper":
            self._factor(timings, elliptic=True)
            system.solve(system.load(system.fixed_load(traces), None), u)
            factor = True
        elif not (isinstance(start, str) and start == "zero"):
            interpolate_guess(system, start, u)
        if factor:
            self._factor(timings)

        def observe(history: History) -> None:
            number, change = len(history.changes), history.changes[-1]
            ratio = f", ratio {history.ratios[-1]:.2g}" if history.ratios else ""
            logger.info("  iteration %d: change %.2e%s", number, change, ratio)
            if monitor:
                monitor(number, change, system.source(u))

        if monitor:
            monitor(0, float("nan"), system.source(u))
        with timings.of("iteration"):
            history = iterate(
                system, traces, u, settings.tolerance, settings.iterations or MOST_ITERATIONS, observe
            )
        if not history.converged and (settings.iterations is None or (history.ratio or 0) >= 1):
            raise NoContractionError(f"the changes were not dying out after {len(history.steps)} iterations")
        return u, history

    def _factor(self, timings: Timings, *, elliptic: bool = False) -> None:
        system = self.system
        purpose = " for the starting guess" if elliptic else ""
        logger.info(
            "Assembling and factoring %d unknowns at λ = %g%s",
            system.product.size,
            system.weights.strength,
            purpose,
        )
        system.release()
        with timings.of("assembly"):
            matrix = system.matrix(self._options, elliptic=elliptic)
        exact = self._options | {"pc_precision": "double"}
        with timings.of("factorisation"):
            system.factor(
                matrix,
                self._options,
                lambda: self.layout.require_memory(self.cells, exact, "the exact factor"),
            )

    def _advice(self, error: NoContractionError, strength: float) -> str:
        remedy = (
            "Try a larger `lambda_`, or leave it out"
            if self.settings.lambda_ is not None
            else "Check F and its units"
        )
        if self.settings.iterations is not None:
            remedy += "; allow more `iterations`"
        return (
            f"the iteration diverged at λ = {strength:g}: {error}. {remedy}; "
            "if F grows faster than linearly, bound it with `cutoff`."
        )
