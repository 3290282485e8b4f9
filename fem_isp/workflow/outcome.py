"""What was asked for, what the stages found, and which of their answers stands."""

from dataclasses import dataclass, field

from mpi4py import MPI

from fem_isp.contraction.settings import Contraction
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.domain import Domain
from fem_isp.geometry.spline import Spline
from fem_isp.refinement.settings import Refinement
from fem_isp.refinement.stage import Refined
from fem_isp.scans import summary
from fem_isp.scans.scan import Scan
from fem_isp.traces.recording import Recording
from fem_isp.workflow.doubts import Verdict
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
    """One recording's run. ``skipped`` says why no contraction ran; ``failure``, why the fit failed."""

    job: Job
    wave: WaveEquation
    recording: Recording
    scan: Scan | None
    skipped: str | None
    recording_warnings: list[str]
    first: FirstStage | None = None
    refined: Refined | None = None
    failure: str | None = None
    verdict: Verdict = field(default_factory=Verdict)

    @property
    def sources(self) -> dict[str, Spline]:
        """Collective."""
        stages = {"contraction": self.first, "refinement": self.refined}
        sources = {name: stage.source for name, stage in stages.items() if stage}
        return sources | ({"backprojection": self.scan.backprojection} if self.scan else {})

    @property
    def chosen(self) -> str:
        if self.refined and self.refined.improved:
            return "refinement"
        return "contraction" if self.first else "backprojection"

    @property
    def converged(self) -> bool:
        if self.refined and (self.refined.improved or self.refined.gave_up):
            return self.refined.progress.is_settled and not self.refined.gave_up
        return self.first is not None and self.first.outcome.history.converged

    @property
    def warnings(self) -> list[str]:
        warnings = [*self.recording_warnings, *self.verdict.warnings]
        if self.scan and (self.scan.guess or not self.verdict.is_explained):
            warnings += summary.doubts(self.scan)
        for stage in (self.first, self.refined):
            warnings += stage.warnings if stage else ()
        if self.job.draws and self.recording.band:
            warnings.append("The band filter hides the noise from its estimate, so p_std is too small.")
        if self.first and self.chosen == "contraction":
            warnings += () if self.verdict.is_explained else self.first.doubts
            if self.scan and (self.scan.sensors.in_3d or self.scan.sensors.phase % 180):
                warnings.append(
                    "The contraction allows neither for the sensors' phase nor for waves that spread in 3D, "
                    "and these traces show one or the other: add `refinement`."
                )
        if self.failure:
            warnings.append(f"The source is only a backprojection, since the fit failed: {self.failure}.")
        elif not self.converged and not (self.refined and self.refined.gave_up):
            warnings.append(f"The {self.chosen} reached its limit of iterations before it converged.")
        return warnings
