"""The linear solve of each iteration: one factorisation, reused."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_isp.runtime.errors import DivergenceError, InputError, MemoryLimitError
from fem_isp.runtime.petsc_options import options_set

logger = logging.getLogger(__name__)

_KRYLOV = {"ksp_type": "cg", "ksp_rtol": 1e-8}
_FACTOR = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    # Testing the true residual spares one pass through the factor in each solve.
    "ksp_norm_type": "unpreconditioned",
    # The residual is blind where the weight is small, so every solve takes a step.
    "ksp_min_it": 1,
}
# Single precision halves the time and memory, and CG restores the accuracy. Block low-rank storage
# compresses little at this tolerance, but its updates run on GEMM rather than the far slower GEMMT.
_FAST_FACTOR = {"pc_precision": "single", "mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-7, "ksp_max_it": 25}
_EXACT_FACTOR = {"pc_precision": "double", "mat_mumps_icntl_35": 0, "ksp_max_it": 100}
_ALLOCATION_FAILED = 55  # PETSC_ERR_MEM
_OUT_OF_MEMORY = 3  # PC_FACTOR_OUTMEMORY
_MUMPS_ALLOCATION_FAILED = -13


def factors_globally(options: Mapping[str, Any]) -> bool:
    return options.get("pc_type", "cholesky") in ("cholesky", "lu")


def is_single(options: Mapping[str, Any]) -> bool:
    return options.get("pc_precision") == "single"


def complete_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The user's options, on top of those defaults that go with them."""
    options = {key.lstrip("-"): value for key, value in options.items()}
    if not factors_globally(options):
        return _KRYLOV | options
    defaults = _KRYLOV | _FACTOR
    if options.get("ksp_type", "cg") != "cg":
        del defaults["ksp_norm_type"]
    # Without an outer iteration, nothing would correct an approximate factor.
    if options.get("pc_factor_mat_solver_type", "mumps") == "mumps" and options.get("ksp_type") != "preonly":
        defaults |= _FAST_FACTOR
    # Only a Cholesky factor can work from the upper half of the matrix.
    if options.get("pc_type") == "lu":
        defaults["mat_type"] = "aij"
    return defaults | options


class LinearSolver:
    """Solves with a symmetric positive definite matrix, which it scales in place to a unit diagonal.

    Args:
        options: PETSc options, without a prefix.
        before_exact: Called before falling back to the exact factor, which needs more memory.
    """

    def __init__(
        self, matrix: PETSc.Mat, options: Mapping[str, Any], before_exact: Callable[[], None] = lambda: None
    ) -> None:
        self.matrix, self._before_exact = matrix, before_exact
        self.fell_back = False
        self.iterations: list[int] = []
        # The weight spans more orders of magnitude than single precision can hold.
        self._scale = matrix.getDiagonal()
        if not np.isfinite(self._scale.norm()):
            raise InputError("the Carleman weight overflows: lower λ, or move x₀ closer to the domain")
        self._scale.sqrtabs()
        self._scale.reciprocal()
        matrix.diagonalScale(self._scale, self._scale)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._right, self._solution = matrix.createVecs()
        self.options = dict(options)
        self._is_approximate = is_single(self.options) or int(self.options.get("mat_mumps_icntl_35", 0)) > 0
        self._set_up()

    def solve(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Improve ``solution``, which holds a guess. Collective."""
        self._right.pointwiseMult(right, self._scale)
        size = self._right.norm()
        if size == 0:
            solution.zeroEntries()
            return
        self._right.scale(1 / size)
        self._solution.pointwiseDivide(solution, self._scale)
        self._solution.scale(1 / size)
        self.ksp.setInitialGuessNonzero(self.ksp.getType() != "preonly" and self._guess_helps())
        with self._configured():
            self.ksp.solve(self._right, self._solution)
        reason = self.ksp.getConvergedReason()
        if reason > 0 and np.isfinite(self._solution.norm()):
            self.iterations.append(self.ksp.getIterationNumber())
            solution.pointwiseMult(self._solution, self._scale)
            solution.scale(size)
        elif self.ksp.getPC().getFailedReason() == _OUT_OF_MEMORY:
            self._enlarge_workspace()
            self.solve(right, solution)
        elif self._is_approximate:
            self._fall_back()
            self.solve(right, solution)
        else:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            raise DivergenceError(
                f"the linear solver failed ({names.get(reason, reason)}). The matrix may be too "
                "ill-conditioned: lower `lambda_` or raise `epsilon`, and check any PETSc options."
            )

    def destroy(self) -> None:
        """Free the factor now: in parallel, PETSc would hold it until a later collective call."""
        self.ksp.destroy()
        self.matrix.destroy()

    def _guess_helps(self) -> bool:
        residual = self._right.duplicate()
        self.matrix.mult(self._solution, residual)
        residual.axpy(-1.0, self._right)
        helps = residual.norm() < 1
        residual.destroy()
        return helps

    def _enlarge_workspace(self) -> None:
        """MUMPS guesses its workspace, and on small parallel jobs the guess can fall short."""
        margin = int(self.options.get("mat_mumps_icntl_14", 20))
        uses_mumps = self.options.get("pc_factor_mat_solver_type") == "mumps"
        if (
            not uses_mumps
            or margin > 1000
            or self.ksp.getPC().getFactorMatrix().getMumpsInfog(1) == _MUMPS_ALLOCATION_FAILED
        ):
            raise MemoryLimitError("the factorisation ran out of memory: lower `cells`")
        self.ksp.destroy()
        self.options["mat_mumps_icntl_14"] = max(100, 4 * margin)
        self._set_up()

    def _fall_back(self) -> None:
        logger.info("The fast factor did not converge; factoring exactly instead")
        self.ksp.destroy()
        self._before_exact()
        self.options |= _EXACT_FACTOR
        self._is_approximate, self.fell_back = False, True
        self._set_up()

    def _set_up(self) -> None:
        self.ksp = PETSc.KSP().create(self.matrix.comm)
        self.ksp.setOptionsPrefix(self.matrix.getOptionsPrefix())
        self.ksp.setOperators(self.matrix)
        with self._configured():
            self.ksp.setFromOptions()
            self.ksp.setUp()

    @contextlib.contextmanager
    def _configured(self) -> Iterator[None]:
        try:
            with options_set(self.matrix.getOptionsPrefix(), self.options):
                yield
        except PETSc.Error as error:
            if error.ierr == _ALLOCATION_FAILED:
                raise MemoryLimitError("the factorisation ran out of memory: lower `cells`") from error
            causes = [line.partition("] ")[2] for line in str(error).splitlines()[1:] if "() at " not in line]
            raise InputError(f"PETSc refused the solver's options: {' '.join(causes)}") from error
