"""The contraction as a step of the pipeline: run it, and judge its outcome."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

from fem_isp.contraction.forms import Forms
from fem_isp.contraction.quality.diagnosis import Misfits, diagnose
from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.solution import Solution
from fem_isp.contraction.stage import Contracted, ContractionStage
from fem_isp.contraction.theorem import Hypotheses, hypotheses
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import bounding_box
from fem_isp.geometry.domain import Domain
from fem_isp.geometry.spline import Spline
from fem_isp.runtime.timing import Timings
from fem_isp.traces.noise import Noise
from fem_isp.traces.recording import Recording
from fem_isp.workflow import screening
from fem_isp.workflow.canvas import Canvas


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The contraction's outcome, judged. Its ``doubts`` matter only if its source is the answer."""

    stage: ContractionStage
    outcome: Contracted
    solution: Solution
    source: Spline
    canvas: Canvas
    misfits: Misfits
    hypotheses: Hypotheses
    doubts: list[str]

    @property
    def warnings(self) -> list[str]:
        """Those that hold whichever source is the answer."""
        unused = sorted(self.stage.solver.unused if self.stage.solver else ())
        return [
            f"PETSc did not use the option -{name}: check its spelling in `petsc_options`." for name in unused
        ]


class Contractor:
    """Runs the contraction on recordings of one geometry, and keeps what they can share. Collective."""

    def __init__(
        self,
        boundary: Boundary,
        wave: WaveEquation,
        settings: Contraction,
        domain: Domain | None,
        draws: int,
        comm: MPI.Comm,
    ) -> None:
        self._boundary, self._wave, self._settings = boundary, wave, settings
        self._domain, self._draws, self._comm = domain, draws, comm
        self._stage: ContractionStage | None = None
        self._solved: Contracted | None = None
        self._forms: Forms | None = None

    def run(
        self, recording: Recording, noise: Sequence[Noise], timings: Timings, *, reaches_boundary: bool
    ) -> FirstStage:
        stage, settings = self.prepare(recording, noise, timings), self._settings

        def monitor(number: int, change: float, source: Spline) -> None:
            assert settings.monitor is not None
            settings.monitor(number, change, self._canvas.image(source))

        self._solved = outcome = stage.run(timings, monitor if settings.monitor else None)
        with timings.of("diagnosis"):
            misfits, doubts = diagnose(stage, outcome, reaches_boundary=reaches_boundary)
            shape = stage.shape._replace(strength=stage.system.problem.weights.strength)
            met = hypotheses(stage.layout, shape, settings)
        doubts += screening.contraction_warnings(recording, self._wave)
        solution = Solution.of(stage.system.product, stage.system.scaling, outcome.u)
        return FirstStage(stage, outcome, solution, solution.at(0.0), self._canvas, misfits, met, doubts)

    def prepare(self, recording: Recording, noise: Sequence[Noise], timings: Timings) -> ContractionStage:
        """Define the linear problem, so that ``forms`` gives it."""
        self._solved = self._forms = None
        if self._stage is None:
            self._stage = ContractionStage(
                self._boundary, self._wave, self._settings, self._draws, self._comm
            )
        self._stage.prepare(recording, noise, timings)
        detail = self._stage.layout.scaling.length / self._stage.cells
        self._canvas = Canvas(
            bounding_box(recording.sensors), detail, self._boundary, self._domain, self._comm
        )
        return self._stage

    @property
    def has_run(self) -> bool:
        return self._stage is not None and self._stage.solver is not None

    @property
    def ksp(self) -> PETSc.KSP:
        assert self._stage is not None and self._stage.solver is not None
        return self._stage.solver.ksp

    @property
    def forms(self) -> Forms:
        """At the last solution, if there is one."""
        assert self._stage is not None
        system = self._stage.system
        self._forms = self._forms or Forms(system, self._stage.data.traces, self._canvas.image)
        if self._solved is not None:
            system.space_time_mesh.read(self._solved.u, self._forms.iterate)
        return self._forms

    def close(self) -> None:
        if self._stage is not None:
            self._stage.release()
