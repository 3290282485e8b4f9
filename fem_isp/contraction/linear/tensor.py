"""A Krylov solver with no factor and no matrix in space, for sensors on the faces of a box."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

from fem_isp.contraction.discretisation.coefficients import Integral
from fem_isp.contraction.discretisation.observation import Observation
from fem_isp.contraction.discretisation.product import ProductSpace
from fem_isp.contraction.linear.axis_operator import AxisOperator
from fem_isp.contraction.linear.krylov import ROUNDING, HasSettled, Progress
from fem_isp.contraction.linear.modal import MatrixFreeSolver
from fem_isp.contraction.linear.tensor_modes import TensorModes

# A solve stops after this many Krylov steps, and the last solve checks its answer this often. The residual's
# slow tail comes from waves that slip between the sensors, and hardly affects p.
_STEPS_A_SOLVE = 20
# With sensors over half a cell apart, a small `tolerance` takes thousands of Krylov steps.
_DEFAULTS = {"ksp_max_it": 5000}
# CG that is cut short leaves p swinging to and fro from solve to solve. Conjugate residuals do not, and take
# a third fewer steps. But where the preconditioner is poorer they stagnate, and would seem to have settled.
_WHEN_REGULAR = {"ksp_type": "cr"}


class TensorSolver(MatrixFreeSolver):
    """Its Mat is ``AxisOperator``, and its PC ``TensorModes``.

    Args:
        on_a_box: Whether the sensors are on a box. If not, p converges no sooner than u: no solve is capped.
        is_regular: Whether the functional is the one that the preconditioner suits best.
    """

    name = "tensor"

    def __init__(
        self,
        product: ProductSpace,
        integrals: Sequence[Integral],
        data: Observation,
        given: Mapping[str, Any],
        prefix: str | None,
        *,
        on_a_box: bool,
        is_regular: bool,
    ) -> None:
        modes = partial(TensorModes, product, integrals, data.mean_weights())
        self.is_capped = on_a_box and "ksp_rtol" not in given
        defaults = _DEFAULTS | _WHEN_REGULAR if self.is_capped and is_regular else _DEFAULTS
        super().__init__(product, AxisOperator(product, integrals, data), modes, defaults, given, prefix)
        self._may_stop: Callable[[], bool] = lambda: True
        if self.is_capped:
            self.ksp.addConvergenceTest(self._test, prepend=True)

    def solve(self, right: PETSc.Vec, solution: PETSc.Vec, reduction: float, progress: Progress) -> None:
        self._may_stop = lambda: True
        super().solve(right, solution, reduction, progress)

    def finish(self, right: PETSc.Vec, solution: PETSc.Vec, has_settled: HasSettled) -> None:
        """Continue without restarts, after which progress is so slow that it would pass for convergence."""
        if not self.is_capped:
            return super().finish(right, solution, has_settled)
        before, after = solution.copy(), solution.duplicate()

        def may_stop() -> bool:
            self.ksp.buildSolution(after)
            after.aypx(self._scale, solution)
            verdict = has_settled(before, after)
            after.copy(before)
            return verdict

        self._may_stop = may_stop
        try:
            super().solve(right, solution, ROUNDING, lambda share: None)
        finally:
            before.destroy()
            after.destroy()

    def _test(self, ksp: PETSc.KSP, step: int, norm: float) -> int:
        is_done = step > 0 and step % _STEPS_A_SOLVE == 0 and self._may_stop()
        return PETSc.KSP.ConvergedReason.CONVERGED_ITS if is_done else PETSc.KSP.ConvergedReason.ITERATING
