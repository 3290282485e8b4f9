"""Conjugate gradients on the matrix-free functional, at a cost nearly linear in the unknowns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_isp.contraction.discretisation.product import Kronecker, ProductSpace
from fem_isp.contraction.linear.kronecker import KroneckerSum
from fem_isp.contraction.linear.krylov import KrylovSolver, Progress
from fem_isp.contraction.linear.modes import Modes
from fem_isp.runtime.errors import DivergenceError

# The natural norm of the residual stands for the error in J. Most solves take under 20 steps, but
# one with a small ε and sensors a cell apart can take some hundreds.
_DEFAULTS = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": 1000}


class StallError(DivergenceError):
    """CG did not converge, where a global factor might."""


class ModalSolver(KrylovSolver):
    """A KSP whose Mat is ``KroneckerSum`` and whose PC is ``Modes``."""

    name = "modal"

    def __init__(
        self,
        product: ProductSpace,
        terms: Sequence[Kronecker],
        given: Mapping[str, Any],
        prefix: str | None,
        progress: Progress,
    ) -> None:
        defaults = dict(_DEFAULTS)
        if given.get("ksp_type", "cg") != "cg":
            del defaults["ksp_norm_type"]
        super().__init__(defaults, given, prefix)
        self._residual, self._correction = product.vector(), product.vector()
        sizes = (self._residual.getSizes(),) * 2
        self._matrix = PETSc.Mat().createPython(sizes, KroneckerSum(product, terms), comm=product.comm)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp = PETSc.KSP().create(product.comm)
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.setOperators(self._matrix)
        self.ksp.getPC().setType("python")
        with self.configured():
            self.ksp.setFromOptions()
            self._modes = Modes(product, terms, self.prefix, progress)
            self.ksp.getPC().setPythonContext(self._modes)
            self.ksp.setUp()
        self._progress, self._first_norm = progress, 1.0
        self.ksp.setMonitor(self._report)

    def solve(self, right: PETSc.Vec, solution: PETSc.Vec, reduction: float, progress: Progress) -> None:
        """The user's ``ksp_rtol``, if there is one, takes the place of ``reduction``."""
        self._matrix.mult(solution, self._residual)
        self._residual.aypx(-1.0, right)
        if "ksp_rtol" not in self.options:
            self.ksp.setTolerances(rtol=reduction)
        # At size 1, PETSc's absolute tolerance means the same in any units.
        size = self._residual.normalize()
        self._progress = progress
        with self.configured():
            self.ksp.solve(self._residual, self._correction)
        if self.ksp.getConvergedReason() <= 0 or not np.isfinite(self._correction.norm()):
            raise StallError(
                f"the linear solver stalled after {self.ksp.getIterationNumber()} steps ({self.failure})"
            )
        self.iterations.append(self.ksp.getIterationNumber())
        solution.axpy(size, self._correction)

    def destroy(self) -> None:
        self._modes.release()
        self.ksp.destroy()
        self._matrix.destroy()

    def _report(self, ksp: PETSc.KSP, step: int, norm: float) -> None:
        if step == 0:
            self._first_norm = norm
        elif 0 < norm < self._first_norm and 0 < (wanted := ksp.getTolerances()[0]) < 1:
            self._progress(min(1.0, np.log(norm / self._first_norm) / np.log(wanted)))
