"""The linear problem of one iteration, on one mesh."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_isp.contraction.discretisation.norm import WeightedNorm
from fem_isp.contraction.discretisation.observation import Observation
from fem_isp.contraction.discretisation.product import Kronecker, ProductSpace
from fem_isp.contraction.discretisation.separated import AxisForms, SeparatedForms
from fem_isp.contraction.discretisation.space import HermiteSpace
from fem_isp.contraction.discretisation.space_time import SpaceTimeForms, SpaceTimeMesh
from fem_isp.contraction.linear.krylov import HasSettled, KrylovSolver, Progress
from fem_isp.contraction.linear.modal import MatrixFreeSolver
from fem_isp.contraction.solution import Solution
from fem_isp.contraction.terms.problem import Problem
from fem_isp.contraction.terms.scaling import Scaling
from fem_isp.geometry.spline import Spline


class System:
    """Maps an iterate u_n and the traces to the minimiser u_{n+1}. Every method is collective.

    Args:
        inside: Which of this rank's collocation points in space lie in the domain.

    Attributes:
        on_mesh: Whether the forms are assembled on the space-time mesh, not as space and time factors.
    """

    def __init__(
        self, product: ProductSpace, observation: Observation, scaling: Scaling, inside: np.ndarray
    ) -> None:
        self.product, self.observation, self.scaling = product, observation, scaling
        self._inside = inside
        self.solver: KrylovSolver | None = None
        self._right, self.previous, self.scratch = (product.vector() for _ in range(3))
        self._fingerprint: object = None
        self._users_space: HermiteSpace | None = None

    def define(
        self,
        problem: Problem,
        present: np.ndarray,
        denoised: Callable[[np.ndarray], np.ndarray],
        *,
        on_mesh: bool,
    ) -> None:
        """Set the functional, the samples that exist, and what is done to traces before they enter it.

        The solver is kept only if its matrix stays.
        """
        self._denoised = denoised
        self.problem, self.norm = problem, WeightedNorm(self.product, problem, self._inside)
        forms = AxisForms if problem.symbols.dimension == 3 else SeparatedForms
        self.separated = forms(self.product, problem)
        self.on_mesh = on_mesh or bool(self.separated.inseparable)
        self.observation.set_weights(problem, present)
        vars(self).pop("space_time", None)
        fingerprint = (self.separated.fingerprint, self.observation.fingerprint)
        if self.product.comm.allreduce(fingerprint != self._fingerprint, op=MPI.LOR):
            self.release()
        self._fingerprint = fingerprint

    @functools.cached_property
    def space_time(self) -> SpaceTimeForms:
        return SpaceTimeForms(self.space_time_mesh, self.problem)

    @functools.cached_property
    def space_time_mesh(self) -> SpaceTimeMesh:
        return SpaceTimeMesh(self.product)

    def terms(self) -> list[Kronecker]:
        """The matrix; without the forms' part if that is assembled on the space-time mesh."""
        return [*self.observation.terms(), *(() if self.on_mesh else self.separated.terms())]

    def matrix(self, prefix: str | None) -> PETSc.Mat:
        self.product.assemble(self.terms(), matrix := self.product.matrix(prefix))
        if self.on_mesh:
            self.space_time_mesh.add_matrix(self.space_time.a, matrix)
        return matrix

    def solve(
        self, right: PETSc.Vec, solution: PETSc.Vec, reduction: float, progress: Progress = lambda share: None
    ) -> None:
        with self._solving() as solver:
            solver.solve(right, solution, reduction, progress)

    def finish(self, right: PETSc.Vec, solution: PETSc.Vec, has_settled: HasSettled) -> None:
        """Take the last solve further, until that no longer moves ``solution``."""
        with self._solving() as solver:
            solver.finish(right, solution, has_settled)

    @contextlib.contextmanager
    def _solving(self) -> Iterator[KrylovSolver]:
        assert self.solver is not None
        try:
            yield self.solver
        except BaseException:
            # The KSP may be half-way through, so it must not serve another recording.
            self._fingerprint = None
            raise

    def release(self) -> None:
        if self.solver is not None:
            self.solver.destroy()
            self.solver = None

    def data_load(self, traces: np.ndarray) -> np.ndarray:
        return self.observation.load(self._denoised(traces))

    def fixed_load(self, traces: np.ndarray) -> np.ndarray:
        """The part of the right-hand side that need not be assembled in each iteration."""
        return self.data_load(traces) + (0.0 if self.on_mesh else self.separated.fixed_load)

    def load(self, fixed: np.ndarray, iterate: PETSc.Vec) -> PETSc.Vec:
        """The right-hand side. A matrix that depends on the iterate is taken there too."""
        if self.problem.on_iterate:
            solution = Solution.of(self.product, self.scaling, iterate)
            self._users_space = self._users_space or solution.space()
            self.problem.show(solution.function(self._users_space))
            # The hook may have changed F, and the forms hold its old values.
            self.separated = type(self.separated)(self.product, self.problem)
            vars(self).pop("space_time", None)
        if self.on_mesh:
            self.product.store(fixed, self._right, add_ghosts=True)
            self.space_time.add_load(iterate, self._right)
        else:
            self.product.store(fixed + self.separated.load(iterate), self._right, add_ghosts=True)
        if varying := self.separated.varying:
            assert isinstance(self.solver, MatrixFreeSolver)
            self.solver.operator.varying = functools.partial(varying, self.product.table(iterate, "F"))
        return self._right

    def source(self, vector: PETSc.Vec) -> Spline:
        """u(·, 0) in the user's units, on every rank."""
        return Solution.of(self.product, self.scaling, vector).at(0.0)
