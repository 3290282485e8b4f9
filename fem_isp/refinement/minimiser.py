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
    after_step: Callable[[list[float]], bool],
) -> None:
    """Step from zero until no step helps, or ``after_step`` returns true for the steps' values so far.

    The work lies in the objective, which is parallel and the same on all ranks. So each rank takes the
    same steps by itself.
    """
    tried: list[float] = []
    accepted: list[float] = []

    def evaluate(tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, gradient.array_w[:] = objective(x.array_r)
        tried.append(value)
        # The line search steps back from a large value, but gives up at an infinite one.
        return value if value < np.inf else 1e6 * tried[0]

    def is_over() -> bool:
        if tried[-1] > (accepted or tried[:1])[-1]:
            return True
        accepted.append(tried[-1])
        return after_step(accepted)

    def test(tao: PETSc.TAO) -> None:
        _, _, gradient_norm, *_ = tao.getSolutionStatus()
        if (tao.getIterationNumber() > 0 and is_over()) or gradient_norm == 0:
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    arrays = np.zeros(lower.size), np.maximum(lower, PETSc.NINFINITY), np.full(lower.size, PETSc.INFINITY)
    x, least, most = (PETSc.Vec().createWithArray(values, comm=PETSc.COMM_SELF) for values in arrays)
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
