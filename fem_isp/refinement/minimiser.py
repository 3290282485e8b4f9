"""Limited-memory quasi-Newton steps with lower bounds, by PETSc TAO."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fem_isp.runtime.petsc_options import new_prefix, options_set

# A scalar first guess at the Hessian, since the caller has already scaled the unknowns.
_OPTIONS = {
    "tao_bqnls_mat_lmvm_scale_type": "scalar",
    "tao_bqnls_mat_lmvm_hist_size": 20,
    "tao_ls_max_funcs": 10,
}


def minimise(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    lower: np.ndarray,
    after_step: Callable[[], bool],
) -> None:
    """Step from zero until ``after_step`` returns true, or no step helps.

    The work lies in the objective, which is parallel and the same on all ranks. So each rank takes the
    same steps by itself.
    """

    def evaluate(tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, slope = objective(x.array_r)
        gradient.array_w[:] = slope
        return value

    def test(tao: PETSc.TAO) -> None:
        _, _, gradient_norm, *_ = tao.getSolutionStatus()
        if (tao.getIterationNumber() > 0 and after_step()) or gradient_norm == 0:
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    x, least, most = (
        PETSc.Vec().createWithArray(values, comm=PETSc.COMM_SELF)
        for values in (
            np.zeros(lower.size),
            np.maximum(lower, PETSc.NINFINITY),
            np.full(lower.size, PETSc.INFINITY),
        )
    )
    tao, prefix = PETSc.TAO().create(PETSc.COMM_SELF), new_prefix()
    tao.setOptionsPrefix(prefix)
    tao.setType("bqnls")
    tao.setSolution(x)
    tao.setObjectiveGradient(evaluate, x.duplicate())
    tao.setVariableBounds((least, most))
    tao.setConvergenceTest(test)
    try:
        with options_set(prefix, _OPTIONS):
            tao.setFromOptions()
            tao.solve()
    except PETSc.Error as error:
        # PETSc wraps whatever a callback raises.
        raise error.__cause__ or error from None
    finally:
        tao.destroy()
