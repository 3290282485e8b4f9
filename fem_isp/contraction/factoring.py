"""Gives a system the linear solver that its plan names."""

import logging

import numpy as np

from fem_isp.contraction.linear.direct import DirectSolver
from fem_isp.contraction.linear.krylov import KrylovSolver
from fem_isp.contraction.linear.modal import ModalSolver
from fem_isp.contraction.linear.tensor import TensorSolver
from fem_isp.contraction.planning.plan import ContractionPlan
from fem_isp.contraction.planning.tuning import STRENGTH
from fem_isp.contraction.settings import has_hooks
from fem_isp.contraction.system import System
from fem_isp.runtime.progress import progress_of
from fem_isp.runtime.timing import Timings

logger = logging.getLogger(__name__)

# Sensors stand in one row if they are within this share of their spacing of it.
_IN_A_ROW = 0.02
# Rows count as full with this share of their sensors and samples, since a few may be dead.
_NEARLY_ALL = 0.98


def factored(name: str, system: System, plan: ContractionPlan, timings: Timings) -> KrylovSolver:
    """The solver of this name, ready for the system's present matrix. Collective."""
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
