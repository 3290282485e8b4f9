"""What all the linear solvers share: a PETSc KSP, and the options that reach it."""

import abc
import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from petsc4py import PETSc

from fem_isp.runtime.errors import DivergenceError, InputError, MemoryLimitError
from fem_isp.runtime.petsc_options import new_prefix, options_set, stored_options

_ALLOCATION_FAILED = 55  # PETSC_ERR_MEM
ROUNDING = 1e-12  #: Relative differences in the matrix's coefficients or residuals below this are rounding.

#: Called with the fraction of a long task that is done.
type Progress = Callable[[float], None]
#: Called with a solution before and after some more steps. It returns whether the change is small enough.
type HasSettled = Callable[[PETSc.Vec, PETSc.Vec], bool]


class StallError(DivergenceError):
    """A linear solver cannot vouch for its answer, where a stronger one might."""


def users_options(options: Mapping[str, Any], prefix: str | None) -> dict[str, Any]:
    """These options, on top of any that PETSc's own database holds under the prefix."""
    stored = stored_options(prefix) if prefix else {}
    return stored | {key.lstrip("-"): value for key, value in options.items()}


def need_a_matrix(options: Mapping[str, Any]) -> bool:
    """Whether the options refer to an assembled matrix, or to a preconditioner that needs one."""
    return options.get("ksp_type") == "preonly" or any(key.startswith(("pc_", "mat_")) for key in options)


class KrylovSolver(abc.ABC):
    """Every method is collective.

    Attributes:
        is_exact: Whether each solve goes to rounding, whatever reduction is asked for.
        is_capped: Whether a solve stops after a fixed number of steps, as p converges long before all of u.
        options: All that are in force, without the prefix.
        iterations: The Krylov steps of each solve so far.
        unused: Those of the user's options that PETSc has not looked at.
    """

    name: str
    ksp: PETSc.KSP
    _matrix: PETSc.Mat
    is_exact = is_capped = fell_back = False

    def __init__(self, defaults: Mapping[str, Any], given: Mapping[str, Any], prefix: str | None) -> None:
        self.options, self.unused, self.prefix = {**defaults, **given}, set(given), prefix or new_prefix()
        self.iterations: list[int] = []

    @abc.abstractmethod
    def solve(self, right: PETSc.Vec, solution: PETSc.Vec, reduction: float, progress: Progress) -> None:
        """Improve ``solution``, until its residual has fallen at least by the factor ``reduction``."""

    def times(self, vector: PETSc.Vec) -> PETSc.Vec:
        """The product of J's matrix and this vector."""
        self._matrix.mult(vector, product := vector.duplicate())
        return product

    def finish(self, right: PETSc.Vec, solution: PETSc.Vec, has_settled: HasSettled) -> None:
        """Take the last solve further, until that no longer moves ``solution``."""
        assert self.is_exact

    def destroy(self) -> None:
        """Free the factors now: in parallel, PETSc would hold them until a later collective call."""
        self.ksp.destroy()
        self._matrix.destroy()

    @property
    def failure(self) -> str:
        """PETSc's name for the reason why the last solve stopped."""
        names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        return names.get(self.ksp.getConvergedReason(), "an unknown reason")

    @contextlib.contextmanager
    def configured(self) -> Iterator[None]:
        """With the options in PETSc's database, and PETSc's errors turned into ours."""
        try:
            with options_set(self.prefix, self.options):
                yield
                # Unlike its other methods, ``used`` ignores an Options' own prefix.
                self.unused -= {key for key in self.unused if PETSc.Options().used(self.prefix + key)}
        except PETSc.Error as error:
            if error.__cause__ is not None:
                # PETSc wraps whatever our own Mat and PC raise, an interrupt too.
                raise error.__cause__ from None
            if error.ierr == _ALLOCATION_FAILED:
                raise MemoryLimitError("the factorisation ran out of memory: lower `cells`") from error
            causes = [line.partition("] ")[2] for line in str(error).splitlines()[1:] if "() at " not in line]
            raise InputError(f"PETSc refused the solver's options: {' '.join(causes)}") from error
