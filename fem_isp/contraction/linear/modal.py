"""Conjugate gradients on the matrix-free functional, and the modal solver, which uses them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.discretisation.product import Kronecker, ProductSpace
from fem_isp.contraction.linear.axis_operator import AxisOperator
from fem_isp.contraction.linear.kronecker import KroneckerSum
from fem_isp.contraction.linear.krylov import HasSettled, KrylovSolver, Progress, StallError
from fem_isp.contraction.linear.mode_factors import ModeFactors
from fem_isp.contraction.linear.time_modes import ByMode

_CG = {"ksp_type": "cg", "ksp_norm_type": "natural"}  # The residual's natural norm estimates the error in J.
# Most solves take under 20 steps, but one with a small ε and sensors a cell apart can take some hundreds.
_DEFAULTS = {"ksp_max_it": 1000}
_FINISH_REDUCTION = 0.03  # The last solve goes on in rounds, each reducing its residual by this factor.
_MOST_FINISHES = 12  # The last solve has stalled if its answer still moves after this many further rounds.


class MatrixFreeSolver(KrylovSolver):
    """A KSP with a Python Mat and a Python PC.

    Args:
        operator: The Mat's context.
        preconditioner: Makes the PC's context, once the options are in force.
    """

    def __init__(
        self,
        product: ProductSpace,
        operator: KroneckerSum | AxisOperator,
        preconditioner: Callable[[], ByMode],
        defaults: Mapping[str, Any],
        given: Mapping[str, Any],
        prefix: str | None,
    ) -> None:
        defaults = _CG | dict(defaults)
        if given.get("ksp_type", "cg") not in ("cg", "cr"):
            del defaults["ksp_norm_type"]
        super().__init__(defaults, given, prefix)
        self.operator = operator
        self._residual, self._correction = product.vector(), product.vector()
        sizes = (self._residual.getSizes(),) * 2
        self._matrix = PETSc.Mat().createPython(sizes, operator, comm=product.comm)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp = PETSc.KSP().create(product.comm)
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.setOperators(self._matrix)
        self.ksp.getPC().setType("python")
        with self.configured():
            self.ksp.setFromOptions()
            self._modes = preconditioner()
            self.ksp.getPC().setPythonContext(self._modes)
            self.ksp.setUp()
        self._progress: Progress = lambda share: None
        self._first_norm = self._scale = 1.0
        self.ksp.setMonitor(self._report)

    def solve(self, right: PETSc.Vec, solution: PETSc.Vec, reduction: float, progress: Progress) -> None:
        """The user's ``ksp_rtol``, if there is one, takes the place of ``reduction``."""
        self._matrix.mult(solution, self._residual)
        self._residual.aypx(-1.0, right)
        if "ksp_rtol" not in self.options:
            self.ksp.setTolerances(rtol=reduction)
        # Normalise the residual, so that PETSc's absolute tolerance means the same in any units.
        self._scale = self._residual.normalize()
        self._progress = progress
        with self.configured():
            self.ksp.solve(self._residual, self._correction)
        if self.ksp.getConvergedReason() <= 0 or not np.isfinite(self._correction.norm()):
            raise StallError(
                f"the linear solver stalled after {self.ksp.getIterationNumber()} steps ({self.failure})"
            )
        self.iterations.append(self.ksp.getIterationNumber())
        solution.axpy(self._scale, self._correction)

    def finish(self, right: PETSc.Vec, solution: PETSc.Vec, has_settled: HasSettled) -> None:
        before = solution.duplicate()
        try:
            for _ in range(_MOST_FINISHES):
                solution.copy(before)
                self.solve(right, solution, _FINISH_REDUCTION, lambda share: None)
                if has_settled(before, solution):
                    return
        finally:
            before.destroy()
        raise StallError("the linear solver stalled: its residual fell, but its answer did not settle")

    def destroy(self) -> None:
        self._modes.release()
        super().destroy()

    def _report(self, ksp: PETSc.KSP, step: int, norm: float) -> None:
        if step == 0:
            self._first_norm = norm
        elif 0 < norm < self._first_norm and 0 < (wanted := ksp.getTolerances()[0]) < 1:
            self._progress(min(1.0, np.log(norm / self._first_norm) / np.log(wanted)))


class ModalSolver(MatrixFreeSolver):
    """Its Mat is ``KroneckerSum``, and its PC ``ModeFactors``."""

    name = "modal"

    def __init__(
        self,
        product: ProductSpace,
        terms: Sequence[Kronecker],
        given: Mapping[str, Any],
        prefix: str | None,
        progress: Progress,
    ) -> None:
        def factors() -> ByMode:
            return ModeFactors(product, terms, self.prefix, progress)

        super().__init__(product, KroneckerSum(product, terms), factors, _DEFAULTS, given, prefix)
