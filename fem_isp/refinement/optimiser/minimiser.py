"""Limited-memory quasi-Newton steps within bounds, by PETSc TAO."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_isp.runtime.petsc_options import new_prefix, options_set

_OPTIONS = {
    "tao_bqnls_mat_lmvm_scale_type": "scalar",  # The first Hessian is scalar, as the unknowns come scaled.
    "tao_bqnls_mat_lmvm_hist_size": 20,  # The past steps that L-BFGS remembers.
    "tao_ls_max_funcs": 10,  # The most evaluations in one line search.
}


def minimise(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    bounds: tuple[np.ndarray, np.ndarray],
    after_step: Callable[[list[float]], bool],
    comm: MPI.Comm,
) -> bool:
    """Step from zero until ``after_step`` returns true for the values so far, the start's included.

    Collective: vectors are this rank's part, and so is TAO's history.

    Returns:
        Whether it ended sooner, at a point from which no step helps.
    """
    tried: list[float] = []
    accepted: list[float] = []
    was_stopped = False

    def evaluate(tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, gradient.array_w[:] = objective(x.array_r)
        # Ranks on unlike processors round differently, but must take the same branches.
        tried.append(value := comm.bcast(value))
        # The line search steps back from a large value, but gives up at an infinite one.
        return value if value < np.inf else 1e6 * abs(tried[0])

    def test(tao: PETSc.TAO) -> None:
        nonlocal was_stopped
        _, _, gradient_norm, *_ = tao.getSolutionStatus()
        is_lower = not accepted or tried[-1] < accepted[-1]
        if is_lower:
            accepted.append(tried[-1])
            was_stopped = len(accepted) > 1 and comm.bcast(after_step(accepted))
        if was_stopped or not is_lower or gradient_norm == 0:
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    arrays = np.zeros(bounds[0].size), *(each.clip(PETSc.NINFINITY, PETSc.INFINITY) for each in bounds)
    x, least, most = (PETSc.Vec().createWithArray(values, comm=comm) for values in arrays)
    tao, prefix, gradient = PETSc.TAO().create(comm), new_prefix(), x.duplicate()
    tao.setOptionsPrefix(prefix)
    tao.setType("bqnls")
    tao.setSolution(x)
    tao.setObjectiveGradient(evaluate, gradient)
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
        for each in (tao, x, least, most, gradient):
            each.destroy()
    return not was_stopped
