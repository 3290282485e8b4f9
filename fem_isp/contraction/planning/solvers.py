"""Which linear solver runs, whether it fits in memory, and how long it will take."""

from collections.abc import Callable, Sequence

from petsc4py import PETSc

from fem_isp.contraction.linear.cost import Cost, direct_cost, modal_cost, tensor_cost
from fem_isp.contraction.linear.krylov import need_a_matrix, users_options
from fem_isp.contraction.planning.tuning import EPSILON_PLATEAU
from fem_isp.contraction.planning.unit_domain import UnitDomain
from fem_isp.contraction.settings import Contraction
from fem_isp.geometry.boundary import is_on_a_box
from fem_isp.runtime import memory
from fem_isp.runtime.errors import InputError

#: The solvers, from the one that factors all of the matrix to the one that factors none and stalls soonest.
BY_STRENGTH = ("direct", "modal", "tensor")
# The direct solver's iterates are exact, so it is preferred where it takes under this many seconds on a core.
_QUICK = 5.0
# A run of over this many seconds is announced, beside a mesh that takes a quarter as long.
_LONG = 20.0
# A suggested mesh takes at most this share of the free memory, so that the advice still holds a moment later.
_SPARE = 0.97


class LinearSolvers:
    """The linear solvers that the settings allow, and what each would cost. It never changes. Collective.

    Args:
        recordings: How many sets of traces the one matrix will serve.
        left: The bytes that were free before any mesh was made.
        inseparable: The names of the user's terms that are no function of x times a function of t.

    Attributes:
        on_mesh: Whether the matrix is assembled on the space-time mesh.
        on_a_box: Whether the sensors stand on the faces of the grid, and nowhere else.
        possible: The solvers that the equation allows, the strongest first.
        reason: Why the first of ``in_turn`` runs.
    """

    def __init__(
        self,
        layout: UnitDomain,
        settings: Contraction,
        recordings: int,
        left: float,
        inseparable: Sequence[str] = (),
    ) -> None:
        self._layout, self._recordings, self._left = layout, recordings, left
        self.options = users_options(settings.petsc_options, settings.petsc_options_prefix)
        self.on_mesh = settings.assembly == "space-time" or bool(inseparable)
        self.on_a_box = layout.enclosure is None and is_on_a_box(layout.boundary.points)
        self.names = ["direct", "modal"] if PETSc.Sys.hasExternalPackage("mumps") else ["modal"]
        self.reason = "the quickest by estimate, of those that fit and are allowed"
        given = settings.linear_solver
        if inseparable:
            names = "`weight`" if "the equation" in inseparable else " and ".join(inseparable)
            cause = f"{names} is not a function of x times a function of t"
            if layout.dimension == 3:
                raise InputError(f"{cause}, as it must be in 3D, where DOLFINx has no space-time cell")
            self.reason = f"{cause}, so the matrix is assembled on the space-time mesh, which is slower"
        if self.on_mesh or need_a_matrix(self.options):
            if given not in (None, "direct"):
                cause = "the `petsc_options` for a matrix or PC"
                cause = "assembly on the space-time mesh" if self.on_mesh else cause
                raise InputError(f"`linear_solver='{given}'` forms no matrix, so it cannot go with {cause}")
            self.names = ["direct"]
        elif given or any(key.startswith("modes_") for key in self.options):
            self.names = [given or "modal"]
        elif self.on_a_box and layout.dimension == 3:
            # In 2D the factors are cheap, and save more steps than they cost.
            self.names.append("tensor")
        wave = layout.wave
        has_matrix = wave.westervelt is None and (wave.loss is None or wave.loss_order == 1)
        self.possible = BY_STRENGTH if has_matrix else BY_STRENGTH[1:]
        self.names = [name for name in self.names if name in self.possible]
        if not self.names:
            raise InputError(
                "with `westervelt`, or a `loss` of an order below 1, the matrix is never formed. That rules "
                "out `linear_solver='direct'`, `assembly='space-time'`, `petsc_options` for a matrix or PC, "
                "and hooks that are not a function of x times a function of t."
            )

    def cost(self, solver: str, cells: int, epsilon: float = EPSILON_PLATEAU) -> Cost:
        size, ranks = self._layout.size(cells), self._layout.comm.size
        if solver == "direct":
            return direct_cost(size, self.options, ranks)
        model = modal_cost if solver == "modal" else tensor_cost
        return model(size, epsilon, self._layout.sensor_spacing * cells / 2, ranks)

    def ranked(self, cells: int, epsilon: float) -> list[str]:
        """The solvers, the best first. This depends on neither the machine nor the number of ranks."""
        return sorted(self.names, key=lambda solver: max(_QUICK, self._seconds(solver, cells, epsilon)))

    def in_turn(self, cells: int, epsilon: float, *, is_rough: bool = False) -> tuple[str, ...]:
        """The best solver that fits, then the ever stronger ones that take over if it stalls.

        Iterates that need only be rough have no use for the direct solver's exactness, so it comes last.
        """
        fitting, turns = self.fitting(cells), list[str]()
        for name in sorted(self.ranked(cells, epsilon), key=lambda name: is_rough and name == "direct"):
            if name in fitting and (not turns or BY_STRENGTH.index(name) < BY_STRENGTH.index(turns[-1])):
                turns.append(name)
        return tuple(turns)

    def most_cells(self, cells: int) -> int:
        """The most, up to these, that fit in memory; 1 if none do."""
        return _largest(lambda cells: self._least_memory(cells) <= _SPARE * self._left, cells)

    def fitting(self, cells: int) -> list[str]:
        """The solvers that fit in memory. If none does, the job is refused."""
        if fitting := [name for name in self.names if self.cost(name, cells).memory <= self._left]:
            return fitting
        most = self.most_cells(cells)
        remedy = f"the largest that fits is `cells={most}`" if most > 1 else "no mesh is small enough"
        if self.names == ["direct"]:
            remedy += "; the modal solver needs far less, where the settings allow it"
        raise memory.shortage(
            f"the contraction with {cells} cells", self._least_memory(cells), self._left, remedy
        )

    def require_double_precision(self, cells: int) -> None:
        size, ranks = self._layout.size(cells), self._layout.comm.size
        if (
            needed := direct_cost(size, self.options | {"pc_precision": "double"}, ranks).memory
        ) > self._left:
            raise memory.shortage("the exact factor", needed, self._left, "lower `cells`, or raise `epsilon`")

    def announcement(self, solver: str, cells: int, epsilon: float) -> str | None:
        """What to tell the user, if the run will be long."""
        ranks, seconds = self._layout.comm.size, self._seconds(solver, cells, epsilon)
        if seconds / ranks <= _LONG:
            return None
        quicker = _largest(
            lambda n: self._seconds(self.ranked(n, epsilon)[0], n, epsilon) < seconds / 4, cells
        )
        return (
            f"{cells} cells will take about {_spoken(seconds / ranks)} on {ranks} rank(s), and a few "
            f"times that for a strong F. `cells={quicker}` takes a quarter as long, with less detail."
        )

    def _seconds(self, solver: str, cells: int, epsilon: float) -> float:
        return self.cost(solver, cells, epsilon).seconds(self._recordings)

    def _least_memory(self, cells: int) -> float:
        return min(self.cost(solver, cells).memory for solver in self.names)


def _largest(is_allowed: Callable[[int], bool], most: int) -> int:
    """The largest allowed number from 2 to ``most``, by bisection; 1 if there is none."""
    allowed, too_many = 1, most + 1
    while too_many - allowed > 1:
        middle = (allowed + too_many) // 2
        allowed, too_many = (middle, too_many) if is_allowed(middle) else (allowed, middle)
    return allowed


def _spoken(seconds: float) -> str:
    return f"{10 * round(seconds / 10)} seconds" if seconds < 100 else f"{seconds / 60:.0f} minutes"
