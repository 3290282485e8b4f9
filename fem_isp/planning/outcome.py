"""What came of a plan."""

from dataclasses import dataclass

from fem_isp.contraction.stage import Contracted
from fem_isp.estimation.estimate import Estimate
from fem_isp.planning.plan import Plan
from fem_isp.refinement.stage import Refined


@dataclass(frozen=True, eq=False)
class Outcome:
    """A stage that did not run, or failed, has None.

    Attributes:
        chosen: The stage whose source is the answer; or the name of the picture that stands in for it.
        converged: Whether that stage met its test for stopping.
        failure: Why the fit failed, if a picture stands in.
        no_start: Why the contraction gave the refinement no start.
        estimate: The equation's unknown constants, if it has any.
    """

    plan: Plan
    contracted: Contracted | None
    refined: Refined | None
    chosen: str
    converged: bool
    failure: str | None
    no_start: str | None
    estimate: Estimate | None
