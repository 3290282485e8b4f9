"""What a reconstruction returns."""

import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_isp.contraction.solution import Solution
from fem_isp.equation.wave import WaveEquation
from fem_isp.estimation.estimate import summary
from fem_isp.geometry.image import Image, padded
from fem_isp.geometry.spline import Spline
from fem_isp.io.results import COMPANIONS, StoredResult, read_result, write_result
from fem_isp.runtime import communicators
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import fingerprint, on_root, require_same
from fem_isp.runtime.validation import check_number
from fem_isp.traces.recording import Recording
from fem_isp.workflow.canvas import Canvas, StoredCanvas
from fem_isp.workflow.copies import SharesInternals
from fem_isp.workflow.report import headline
from fem_isp.workflow.simulation import trial_values, wave_frames

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A few seconds of smooth play.
_FRAMES = 61
_FUNCTIONS = ("source", "solution", "nodal_source", "nodal_solution")


class Result(SharesInternals):
    """A recovered source, in the units of the recording.

    ``reconstruct`` and ``Solver.solve`` make one, and ``Result.load`` reads one back. Reading the attributes
    below is not collective, and raises nothing. The Functions are made when they are first read.

    A pickled result belongs to the one process that unpickles it. It leaves behind what pickle cannot carry:
    a ``domain``'s mesh, an equation that holds functions, and a ``solution`` that several ranks share.
    A copy keeps them all.

    Attributes:
        image: p on a regular grid, NaN outside the domain. Every rank has it whole.
        std: The standard deviation that noise causes in the contraction's p, on that grid, if asked for.
        visibility: The share of edge directions that the array hears at each point of that grid, if known.
        initial_velocity: u_t at t = 0 on that grid, if it was solved for.
        sound_speed: The sound speed on that grid, if a body was found in a scan.
        stages: The image of each stage that ran, under ``"contraction"``, ``"refinement"`` and, for a scan,
            ``"backprojection"``. If a scan passed over the contraction, asking for it runs it, collectively.
        report: What ``report.json`` holds: the settings and why, the history, misfits, timings, warnings.
    """

    def __init__(
        self,
        recording: Recording | StoredResult,
        canvas: Canvas,
        sources: dict[str, Spline],
        report: dict[str, Any],
        std: np.ndarray | None,
        solution: Solution | None,
        *,
        wave: WaveEquation | None = None,
        deferred: Callable[[], tuple[Solution, Spline]] | None = None,
        visibility: np.ndarray | None = None,
        initial_velocity: np.ndarray | None = None,
        sound_speed: np.ndarray | None = None,
    ) -> None:
        self._sensors, self._axis_names = recording.sensors.copy(), recording.axis_names
        self._duration = float(recording.t[-1]) if isinstance(recording, Recording) else 0.0
        self._canvas, self._chosen, self._source = canvas, report["source"], sources[report["source"]]
        self._equation = equation = _Equation(wave, self._sensors) if wave else None
        self._solution, self._absence = solution, "the contraction did not run"
        # No reference leads back to the result, so it and its meshes are freed as soon as it is dropped.
        self._deferred = functools.partial(equation.if_unchanged, deferred) if equation and deferred else None
        self.stages: dict[str, Image] = {name: canvas.image(source) for name, source in sources.items()}
        if contract := self._deferred:
            self.stages = _Stages(self.stages, lambda: canvas.image(contract()[1]))
        self.image: Image = self.stages[self._chosen]
        self.std, self.visibility, self.initial_velocity, self.sound_speed = (
            None if each is None else canvas.masked(each)
            for each in (std, visibility, initial_velocity, sound_speed)
        )
        self.report = report

    def __repr__(self) -> str:
        lines = [f"<Result: {headline(self.report)}{summary(self.report.get('unknowns') or {})}"]
        lines += [f"image: {repr(self.image).removeprefix('<Image: ')[:-1]}"]
        return "\n  ".join([*lines, *(f"warning: {warning}" for warning in self.warnings)]) + ">"

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in _FUNCTIONS}
        state["_deferred"] = None
        if self._solution and self._canvas.comm.size == 1:
            state["_solution"] = replace(self._solution, comm=MPI.COMM_SELF)
        elif self._solution or self._deferred:
            state |= {"_solution": None, "_absence": "the result was pickled"}
        if self._equation and any(map(callable, vars(self._equation.wave).values())):
            state["_equation"] = None
        return state

    @classmethod
    def load(cls, folder: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> "Result":
        """Read a folder that ``save`` or the command wrote, in this or any earlier release. Collective.

        Args:
            folder: Where ``source.npz`` and ``report.json`` are. Rank 0 reads them.
            comm: The ranks that get the result.

        Returns:
            The result, with its images and report as they were saved, in the recording's units. Its
            ``source`` interpolates the image, on a grid. A folder holds no ``solution`` and no equation.

        Raises:
            InputError: If the folder holds no result, a damaged one, or one in a newer format.
        """
        stored = on_root(comm, lambda: read_result(Path(folder)))
        canvas = StoredCanvas(stored.image, comm)
        result = cls(stored, canvas, {stored.report["source"]: canvas.spline}, stored.report, None, None)
        result.stages, result.image, result._absence = stored.stages, stored.image, "the result was loaded"
        companions = map(stored.companions.get, COMPANIONS)
        result.std, result.visibility, result.initial_velocity, result.sound_speed = companions
        return result

    @property
    def converged(self) -> bool:
        """Whether the stage that gave the source met its test for stopping. Not collective."""
        return self.report["converged"]

    @property
    def iterations(self) -> int:
        """The contraction's iterations; the refinement's where it ran alone. Not collective."""
        return self.report["iterations"]

    @property
    def warnings(self) -> list[str]:
        """Each reason to doubt the source, as a sentence. Not collective."""
        return self.report["warnings"]

    @functools.cached_property
    def source(self) -> fem.Function:
        """p as cubic Lagrange elements, on the ``domain`` if one was given. Collective when first read."""
        return self._kept(lambda: self._canvas.function(self._source))

    @functools.cached_property
    def solution(self) -> fem.Function:
        """The contraction's u as C¹ cubics, on a mesh with time as its last axis. Collective when first read.

        Raises:
            InputError: If the contraction did not run, or in 3D, since DOLFINx has no 4D cell.
        """
        return self._kept(self._contracted().function)

    @functools.cached_property
    def nodal_source(self) -> fem.Function:
        """p at the nodes of a mesh, as ``XDMFFile`` and ``VTXWriter`` need it. Collective when first read.

        The mesh is the ``domain`` if one was given, and otherwise one of linear cells, fine enough to show p.
        """
        return self._kept(lambda: self._canvas.nodal_function(self._source))

    @functools.cached_property
    def nodal_solution(self) -> fem.Function:
        """u at the nodes of finer, linear cells, for DOLFINx's writers. Collective when first read.

        Raises:
            InputError: Where ``solution`` does.
        """
        solution = self._contracted()
        return self._kept(lambda: self._canvas.nodal_history(solution.at, solution.times))

    def plot(self) -> "Figure":
        """Draw what ``source.png`` shows. Not collective; raises nothing.

        Returns:
            A Matplotlib figure, which a notebook shows, and which pyplot knows nothing of.
        """
        return self._stored().draw(None)

    def save(self, folder: str | PathLike[str], *, plot: bool = True, movie: bool | int = False) -> None:
        """Write ``source.npz``, ``report.json``, pictures and files for ParaView. Collective.

        The numbers, in the recording's units, replace an earlier result's all together or not at all. If a
        picture or another file then fails, it is left out, and a warning is logged. Only files that an
        earlier result wrote there, and that are unchanged, are replaced or removed. Its pictures, movie and
        files on a mesh stay if it had the same settings and source, as after ``load``.

        Args:
            folder: Where to write. It is made if need be.
            plot: Whether to draw pictures.
            movie: How many frames of the wave to write, as ``wave.pvd`` for ParaView; True means 61. They
                show the contraction's u if it gave the source. Otherwise the source is marched in free space.

        Raises:
            InputError: If the numbers cannot be written; if another file is in the way; or if a movie must
                be marched, and the result has lost its equation, or that has since changed.
        """
        comm = self._canvas.comm
        require_same(comm, {"`plot`": bool(plot), "`movie`": movie})
        count = _FRAMES if movie is True else movie
        check_number("`movie`", count or None, least=2, whole=True)
        write_result(
            Path(folder),
            self._stored(),
            plot=plot,
            on_domain=(lambda: self.source) if self._canvas.mesh else None,
            frames=self._frames(count) if count else None,
            comm=comm,
        )

    def _stored(self) -> StoredResult:
        images = self.std, self.visibility, self.initial_velocity, self.sound_speed
        companions = {name: image for name, image in zip(COMPANIONS, images, strict=True) if image}
        return StoredResult(self.stages, companions, self.report, self._sensors, self._axis_names)

    def _frames(self, count: int) -> Iterator[tuple[float, Image]]:
        canvas, solution = self._canvas, self._solution
        if self._chosen == "contraction" and solution is not None:
            return ((t, canvas.image(solution.at(t))) for t in np.linspace(0, solution.times[-1], count))
        if self._equation is None:
            raise InputError("this result was loaded or pickled without its equation, so it makes no `movie`")
        wave = self._equation.unchanged()
        if self.initial_velocity is not None:
            wave = replace(wave, initial_velocity=padded(self.initial_velocity))
        return wave_frames(self._source, wave, canvas, self._duration, count)

    def _contracted(self) -> Solution:
        if self._solution is None and self._deferred:
            self._solution = self._deferred()[0]
        if self._solution is None:
            raise InputError(f"{self._absence}, so there is no space-time solution")
        return self._solution

    def _kept(self, make: Callable[[], fem.Function]) -> fem.Function:
        """Make a Function. Once many are kept, it shares the mesh of an equal one, to save communicators."""
        comm, mesh = self._canvas.comm, self._canvas.mesh
        communicators.make_room(comm)
        function = make()
        # Functions share equal meshes, but one on the user's mesh must stay on that very mesh.
        users_mesh = id(mesh)

        def layout(function: fem.Function) -> bytes:
            space = function.function_space
            geometry, is_users = space.mesh.geometry, id(space.mesh) == users_mesh
            return fingerprint([is_users and users_mesh, geometry.x, geometry.dofmaps[0], space.dofmap.list])

        if (twin := communicators.shared(comm, function, layout)) is not function:
            fresh, function = function, twin.copy()
            function.x.array[:], function.name = fresh.x.array, fresh.name
        communicators.release_if_short(comm, self._forget_functions)
        return function

    def _forget_functions(self) -> None:
        for name in _FUNCTIONS:
            vars(self).pop(name, None)


class _Equation:
    """The equation that was solved. Its Constants and Functions are the user's, who may change them."""

    def __init__(self, wave: WaveEquation, sensors: np.ndarray) -> None:
        self.wave, self._sensors, self._solved_with = wave, sensors, fingerprint(trial_values(wave, sensors))

    def unchanged(self) -> WaveEquation:
        if fingerprint(trial_values(self.wave, self._sensors)) != self._solved_with:
            raise InputError("a Constant or Function in the equation has changed since this was solved")
        return self.wave

    def if_unchanged[T](self, task: Callable[[], T]) -> T:
        self.unchanged()
        return task()


class _Stages(dict[str, Image]):
    """The images of a run that passed over the contraction, which runs if its image is asked for."""

    def __init__(self, images: dict[str, Image], contract: Callable[[], Image]) -> None:
        super().__init__(images)
        self._contract = contract

    def __missing__(self, name: str) -> Image:
        if name != "contraction":
            raise KeyError(name)
        return self.setdefault(name, self._contract())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Stages":
        return _Stages(copy.deepcopy(dict(self), memo), self._contract)
