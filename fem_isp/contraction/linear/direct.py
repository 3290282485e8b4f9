"""The assembled matrix, with one global factor that every solve reuses."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.linear.krylov import KrylovSolver, Progress, StallError
from fem_isp.runtime.errors import InputError, MemoryLimitError

logger = logging.getLogger(__name__)

_KRYLOV = {"ksp_type": "cg", "ksp_rtol": 1e-8}  # CG around the factor, to this relative residual.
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
# The fallback if CG does not converge around the fast factor: double precision, with no compression.
_EXACT_FACTOR = {"pc_precision": "double", "mat_mumps_icntl_35": 0, "ksp_max_it": 100}
_MIXED_PRECISION = (3, 25)  # The first version of PETSc in which MUMPS's precision can be chosen.
_NEEDS_ROOM = (-8, -9, -11, -12, -14, -15, -17, -20)  # MUMPS's INFOG(1) if it guessed too small a workspace.
_NO_MEMORY = (-5, -7, -13, -19)  # MUMPS's INFOG(1) if memory ran out.
_RETRY_MARGIN = 100  # The least margin on MUMPS's workspace, ICNTL(14), in percent, once it has fallen short.
_MOST_MARGIN = 1600  # The margin on MUMPS's workspace, in percent, beyond which no retry is made.


def factors_globally(options: Mapping[str, Any]) -> bool:
    return options.get("pc_type", "cholesky") in ("cholesky", "lu")


def default_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The default PETSc options that are compatible with the user's."""
    if not factors_globally(given):
        return dict(_KRYLOV)
    defaults = _KRYLOV | _FACTOR
    if given.get("ksp_type", "cg") != "cg":
        del defaults["ksp_norm_type"]
    # Without an outer iteration, nothing would correct an approximate factor.
    if given.get("pc_factor_mat_solver_type", "mumps") == "mumps" and given.get("ksp_type") != "preonly":
        defaults |= _FAST_FACTOR
        if PETSc.Sys.getVersion() < _MIXED_PRECISION:
            del defaults["pc_precision"]
    # Only a Cholesky factor can work from the upper half of the matrix.
    if given.get("pc_type") == "lu":
        defaults["mat_type"] = "aij"
    return defaults


class DirectSolver(KrylovSolver):
    """Scales the symmetric positive definite matrix to a unit diagonal, and factors it.

    Args:
        assemble: Makes the matrix, with an options prefix.
        before_double: Called before falling back to double precision, which needs more memory.
    """

    name = "direct"
    is_exact = True

    def __init__(
        self,
        assemble: Callable[[str], PETSc.Mat],
        given: Mapping[str, Any],
        prefix: str | None,
        before_double: Callable[[], None],
    ) -> None:
        super().__init__(default_options(given), given, prefix)
        with self.configured():
            self._matrix = matrix = assemble(self.prefix)
        self._before_double, self._chose_precision = before_double, "pc_precision" in given
        # Scale to a unit diagonal: the weight spans more orders of magnitude than single precision holds.
        self._scale = matrix.getDiagonal()
        self._scale.sqrtabs()
        self._scale.reciprocal()
        matrix.diagonalScale(self._scale, self._scale)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._right, self._solution = matrix.createVecs()

    def factor(self) -> None:
        self.ksp = PETSc.KSP().create(self._matrix.comm)
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.setOperators(self._matrix)
        try:
            with self.configured():
                self.ksp.setFromOptions()
                self.ksp.setUp()
        except InputError as error:
            if "precision" not in str(error):
                raise
            # PETSc crashes if it frees a MUMPS factor that it has refused, so this one is never freed.
            self.ksp.incRef()
            if self._chose_precision or "pc_precision" not in self.options:
                raise
            logger.info("This MUMPS was built without single precision; factoring in double precision")
            self._before_double()
            del self.options["pc_precision"]
            self.factor()
        self._retry_if_short()

    def solve(self, right: PETSc.Vec, solution: PETSc.Vec, reduction: float, progress: Progress) -> None:
        """A solve costs so little that it always goes to the KSP's own tolerance."""
        self._right.pointwiseMult(right, self._scale)
        size = self._right.norm()
        if size == 0:
            solution.zeroEntries()
            return
        self._right.scale(1 / size)
        self._solution.pointwiseDivide(solution, self._scale)
        self._solution.scale(1 / size)
        self.ksp.setInitialGuessNonzero(self.ksp.getType() != "preonly" and self._guess_helps())
        with self.configured():
            self.ksp.solve(self._right, self._solution)
        if self.ksp.getConvergedReason() > 0 and np.isfinite(self._solution.norm()):
            self.iterations.append(self.ksp.getIterationNumber())
            solution.pointwiseMult(self._solution, self._scale)
            solution.scale(size)
        elif self.make_exact():
            self.solve(right, solution, reduction, progress)
        else:
            raise StallError(f"the linear solver failed ({self.failure})")

    def times(self, vector: PETSc.Vec) -> PETSc.Vec:
        self._solution.pointwiseDivide(vector, self._scale)
        product = super().times(self._solution)
        product.pointwiseDivide(product, self._scale)
        return product

    def make_exact(self) -> bool:
        """Replace the fast factor by an exact one. Returns whether there was one to replace."""
        is_compressed = int(self.options.get("mat_mumps_icntl_35", 0))
        if not (is_compressed or self.options.get("pc_precision") == "single"):
            return False
        logger.info("The fast factor is too rough; factoring exactly instead")
        self._before_double()
        self.fell_back = True
        self._refactor(_EXACT_FACTOR)
        return True

    def _guess_helps(self) -> bool:
        residual = super().times(self._solution)
        residual.axpy(-1.0, self._right)
        helps = residual.norm() < 1
        residual.destroy()
        return helps

    def _retry_if_short(self) -> None:
        """MUMPS guesses its workspace, and on small parallel jobs the guess can fall short."""
        if not factors_globally(self.options) or self.options["pc_factor_mat_solver_type"] != "mumps":
            return
        status = self.ksp.getPC().getFactorMatrix().getMumpsInfog(1)
        margin = int(self.options.get("mat_mumps_icntl_14", 0))
        if status in _NO_MEMORY or (status in _NEEDS_ROOM and margin >= _MOST_MARGIN):
            raise MemoryLimitError("the factorisation ran out of memory: lower `cells`")
        if status in _NEEDS_ROOM:
            self._refactor({"mat_mumps_icntl_14": max(_RETRY_MARGIN, 4 * margin)})

    def _refactor(self, options: Mapping[str, Any]) -> None:
        self.ksp.destroy()
        self.options |= options
        self.factor()
