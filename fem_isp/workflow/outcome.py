"""What was asked for, what the stages found, and which of their answers stands."""

from dataclasses import dataclass

from mpi4py import MPI

from fem_isp.contraction.settings import Contraction
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.domain import Domain
from fem_isp.geometry.spline import Spline
from fem_isp.refinement.settings import Refinement
from fem_isp.refinement.stage import Refined
from fem_isp.traces.recording import Recording
from fem_isp.workflow.first_stage import FirstStage


@dataclass(frozen=True, eq=False)
class Job:
    """What the user asked for."""

    wave: WaveEquation
    contraction: Contraction
    refinement: Refinement | None
    domain: Domain | None
    draws: int
    comm: MPI.Comm


@dataclass(frozen=True, eq=False)
class Outcome:
    """One recording's run. ``skipped`` says why the contraction did not run."""

    job: Job
    wave: WaveEquation
    recording: Recording
    first: FirstStage | None
    skipped: str | None
    refined: Refined | None
    recording_warnings: list[str]

    @property
    def sources(self) -> dict[str, Spline]:
        stages = {"contraction": self.first, "refinement": self.refined}
        return {name: stage.source for name, stage in stages.items() if stage}

    @property
    def chosen(self) -> str:
        return "refinement" if self.refined and self.refined.improved else "contraction"

    @property
    def converged(self) -> bool:
        if self.refined and self.refined.improved:
            return self.refined.progress.is_settled
        return self.first is not None and self.first.outcome.history.converged

    @property
    def warnings(self) -> list[str]:
        warnings = [*self.recording_warnings, *(self.refined.warnings if self.refined else ())]
        if self.job.draws and self.recording.band:
            warnings.append("The band filter hides the noise from its estimate, so p_std is too small.")
        if self.first and self.chosen == "contraction":
            warnings += self.first.doubts
        if not self.converged:
            warnings.append(f"The {self.chosen} reached its limit of iterations before it converged.")
        return warnings
