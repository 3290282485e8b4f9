"""The contraction as a step of the pipeline: run it, and judge its outcome."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

from fem_isp.contraction.discretisation.space_time import Forms
from fem_isp.contraction.quality.diagnosis import Misfits, diagnose
from fem_isp.contraction.quality.hypotheses import hypotheses
from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.solution import Solution
from fem_isp.contraction.stage import Contracted, ContractionStage
from fem_isp.contraction.unit_domain import UnitDomain
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.domain import Domain
from fem_isp.geometry.spline import Spline
from fem_isp.marching.free_space import bounding_box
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
    hypotheses: dict[str, bool]
    doubts: list[str]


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

    def run(
        self, recording: Recording, noise: Sequence[Noise], timings: Timings, *, reaches_boundary: bool
    ) -> FirstStage:
        settings = self._settings
        if self._stage is None:
            with timings.of("set_up"):
                layout = UnitDomain(self._boundary, recording.t, self._wave, settings, self._comm)
                self._stage = ContractionStage(layout, settings, recording)
        stage = self._stage
        detail = stage.layout.scaling.length / stage.cells
        canvas = Canvas(bounding_box(recording.sensors), detail, self._boundary, self._domain, self._comm)

        def monitor(number: int, change: float, source: Spline) -> None:
            assert settings.monitor is not None
            settings.monitor(number, change, canvas.image(source))

        outcome = stage.run(recording, noise, timings, monitor if settings.monitor else None)
        with timings.of("diagnosis"):
            misfits, doubts = diagnose(stage, outcome, reaches_boundary=reaches_boundary)
        doubts += screening.contraction_warnings(recording, self._wave)
        solution = Solution.of(stage.system.product, stage.system.scaling, outcome.u)
        met = hypotheses(stage.layout, outcome.weights)
        return FirstStage(stage, outcome, solution, solution.at(0.0), canvas, misfits, met, doubts)

    @property
    def has_run(self) -> bool:
        return self._stage is not None and self._stage.system.solver is not None

    @property
    def ksp(self) -> PETSc.KSP:
        assert self._stage is not None and self._stage.system.solver is not None
        return self._stage.system.solver.ksp

    @property
    def forms(self) -> Forms:
        assert self._stage is not None
        space_time = self._stage.system.space_time
        space_time.mesh.read(self._stage.last, space_time.forms.iterate)
        return space_time.forms

    def close(self) -> None:
        if self._stage is not None:
            self._stage.system.release()
