"""What the stages found, and which of their answers stands."""

from dataclasses import dataclass

from fem_isp.contraction.stage import Contracted
from fem_isp.estimation.estimate import Estimate
from fem_isp.geometry.spline import Spline
from fem_isp.planning.plan import Plan
from fem_isp.refinement.stage import Refined, Start


@dataclass(frozen=True, eq=False)
class Outcome:
    """A stage that did not run, or failed, has None.

    Attributes:
        failure: Why a scan's fit failed, which leaves its backprojection.
        no_start: Why an open array's contraction gave the refinement no start.
        estimate: The equation's unknown constants, if it has any.
    """

    plan: Plan
    contracted: Contracted | None = None
    refined: Refined | None = None
    failure: str | None = None
    no_start: str | None = None
    estimate: Estimate | None = None

    @property
    def start(self) -> Start | None:
        """That of the refinement."""
        return (
            Start(self.contracted.source, self.contracted.fitted[0])
            if self.contracted and not self.no_start
            else None
        )

    @property
    def sources(self) -> dict[str, Spline]:
        """Collective."""
        stages, scan = {"contraction": self.contracted, "refinement": self.refined}, self.plan.survey.scan
        sources = {name: stage.source for name, stage in stages.items() if stage}
        return sources | ({"backprojection": scan.backprojection} if scan else {})

    @property
    def chosen(self) -> str:
        if self.refined and self.refined.improved:
            return "refinement"
        return "contraction" if self.contracted else "backprojection"

    @property
    def converged(self) -> bool:
        if self.refined and (self.refined.improved or self.refined.gave_up):
            return self.refined.progress.is_settled and not self.refined.gave_up
        return self.contracted is not None and self.contracted.history.converged
