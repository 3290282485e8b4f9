"""Gives a system the linear solver that its plan names, and tests that solver where it may be deceived."""

import logging

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.iteration import FIRST_REDUCTION
from fem_isp.contraction.linear.direct import DirectSolver
from fem_isp.contraction.linear.krylov import KrylovSolver, StallError
from fem_isp.contraction.linear.modal import ModalSolver
from fem_isp.contraction.linear.tensor import TensorSolver
from fem_isp.contraction.planning.plan import ContractionPlan
from fem_isp.contraction.planning.tuning import STRENGTH
from fem_isp.contraction.settings import Contraction, has_hooks
from fem_isp.contraction.start import interpolate_guess
from fem_isp.contraction.system import System
from fem_isp.contraction.terms.weights import Weights
from fem_isp.runtime.progress import progress_of
from fem_isp.runtime.timing import Timings

logger = logging.getLogger(__name__)

# Sensors stand in one row if they are within this share of their spacing of it.
_IN_A_ROW = 0.02
# Rows count as full with this share of their sensors and samples, since a few may be dead.
_NEARLY_ALL = 0.98
# A solver is tested if ε is below this share of J's heaviest weight, which is half of the least that the
# defaults give. Like the default ε, the share falls by a factor of e for each unit of λ above the paper's.
_SAFE_EPSILON = 5e-10
_SAFE_STRENGTH = 6.0  # A solver is tested above this λ, where W² on the boundary is 10⁵ times that at x₀.
_MOST_ERROR = 0.01  # A solver passes its test if it finds a known source to within this relative error.
# An exact factor has no solver to hand over to, so it passes with this error. The test is severe: rounding
# spoils a recording's own source about a third as much.
_MOST_ROUNDING = 0.2


def equip(name: str, system: System, plan: ContractionPlan, timings: Timings, *, is_start: bool) -> None:
    """Give the system this solver, ready for its present matrix. Collective.

    Only the regulariser decides the waves that slip between the samples or between the sensors. Under a tiny
    ε, an error in them leaves less residual than any stopping test can see; so does an error at the centre
    under a large λ. The solver must then find a known answer, unless it is only to give a start.
    """
    system.release()
    system.solver = solver = _factored(name, system, plan, timings)
    if is_start or _is_safe(system.problem.weights, plan.settings):
        return
    try:
        with timings.of("factorisation"):
            error = _error_on_known_wave(system, solver, plan.settings.tolerance)
            if not error < _MOST_ERROR and isinstance(solver, DirectSolver) and solver.make_exact():
                error = _error_on_known_wave(system, solver, plan.settings.tolerance)
        if not error < (_MOST_ROUNDING if solver.is_exact else _MOST_ERROR):
            raise StallError(f"the linear solver missed the known answer of a test by {error:.0%}")
    except BaseException:
        system.release()
        raise
    solver.iterations.clear()


def _is_safe(weights: Weights, settings: Contraction) -> bool:
    """Whether J is scaled as by default. Nothing is known of a user's weight or regulariser."""
    if settings.weight or settings.regulariser or weights.strength > _SAFE_STRENGTH:
        return False
    heaviest = max(weights.pressure, weights.normal_derivative, weights.initial_velocity)
    return weights.epsilon > _SAFE_EPSILON * heaviest * np.exp(min(STRENGTH - weights.strength, 0))


def _error_on_known_wave(system: System, solver: KrylovSolver, tolerance: float) -> float:
    """The relative error in p with which the solver recovers a smooth function from its right-hand side."""
    known, found, scaling = system.product.vector(), system.product.vector(), system.scaling

    def wave(x: np.ndarray, t: float) -> np.ndarray:
        across = sum(x[i] - centre for i, centre in enumerate(scaling.centre)) / scaling.length
        return np.cos(2 * across + 1) * np.cos(2 * t / scaling.duration)

    def apart(one: PETSc.Vec, other: PETSc.Vec) -> float:
        system.scratch.waxpy(-1.0, one, other)
        return system.norm.at_start(system.scratch) / system.norm.at_start(known)

    def is_over(before: PETSc.Vec, after: PETSc.Vec) -> bool:
        return apart(after, known) < _MOST_ERROR or apart(before, after) < min(tolerance, _MOST_ERROR) / 4

    interpolate_guess(system, wave, known)
    solver.solve(right := solver.times(known), found, FIRST_REDUCTION, lambda share: None)
    solver.finish(right, found, is_over)
    return apart(found, known)


def _factored(name: str, system: System, plan: ContractionPlan, timings: Timings) -> KrylovSolver:
    solvers, given = plan.solvers, (plan.solvers.options, plan.settings.petsc_options_prefix)
    task = "Setting up" if name == "tensor" else "Assembling and factoring"
    strength = system.problem.weights.strength
    logger.info("%s %d unknowns at λ = %g (%s solver)", task, system.product.size, strength, name)
    if name == "tensor":
        with timings.of("assembly"):
            parts = system.product, system.separated.integrals(), system.observation
        with timings.of("factorisation"):
            return TensorSolver(
                *parts, *given, on_a_box=solvers.on_a_box, is_regular=_is_regular(system, plan)
            )
    if name == "modal":
        with timings.of("assembly"):
            terms = system.terms()
        with timings.of("factorisation"), progress_of("factoring") as progress:
            return ModalSolver(system.product, terms, *given, progress)
    with timings.of("assembly"):
        solver = DirectSolver(system.matrix, *given, lambda: solvers.require_double_precision(plan.cells))
    with timings.of("factorisation"):
        solver.factor()
    return solver


def _is_regular(system: System, plan: ContractionPlan) -> bool:
    """Whether J has our own terms and the paper's weight, and each face has full rows of sensors."""
    settings, layout, weights = plan.settings, plan.layout, system.problem.weights
    points, normals = layout.scaling.to_unit(layout.boundary.points), layout.boundary.normals
    for facing in np.hstack([normals, -normals]).T > 0.9:
        gaps = np.diff(np.sort(points[facing], axis=0), axis=0) > _IN_A_ROW * layout.sensor_spacing
        if facing.sum() < _NEARLY_ALL * np.prod(gaps.sum(axis=0) + 1):
            return False
    is_papers = weights.strength <= STRENGTH and not (any(weights.x0) or has_hooks(settings))
    return is_papers and system.observation.share_present >= _NEARLY_ALL
