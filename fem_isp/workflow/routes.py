"""The one place that chooses between the core alone and the scanner toolkit, which is a client of it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from fem_isp.diagnosis.finding import Finding
from fem_isp.diagnosis.misfit import Diagnosis
from fem_isp.equation.wave import asks_for_speed
from fem_isp.geometry.spline import Spline
from fem_isp.planning import checks
from fem_isp.planning.job import Job
from fem_isp.planning.outcome import Outcome
from fem_isp.planning.survey import TraceFacts
from fem_isp.refinement.region import is_linear_pressure
from fem_isp.runtime.errors import InputError
from fem_isp.traces.faults import FEWEST_SAMPLES, FEWEST_SENSORS

if TYPE_CHECKING:
    from fem_isp.scans.route import ScanRoute

#: What counts as a scan, for messages.
SCAN = (
    f"a scan: pressure alone, from {FEWEST_SENSORS} or more sensors, with {FEWEST_SAMPLES} or "
    "more samples of a wave from the region, and no F, `westervelt`, `loss` or initial velocity"
)


@dataclass(frozen=True, eq=False)
class PlainRoute:
    """The core gets the ``facts`` and the ``job`` as they came, and nothing is added afterwards."""

    facts: TraceFacts
    job: Job
    report: None = None
    speeds: None = None
    pictures: dict[str, Spline] = field(default_factory=dict)

    def findings(self, outcome: Outcome | None, diagnosis: Diagnosis) -> list[Finding]:
        return []


type Route = PlainRoute | ScanRoute


def choose_route(facts: TraceFacts, job: Job) -> Route:
    """Collective."""
    if job.domain is not None:
        checks.require_matching_domain(job.domain, facts.recording.sensors)
    if not job.wave.unknowns and is_linear_pressure(facts.recording, job.wave):
        # Imported here, so that a run which cannot be a scan loads none of the toolkit.
        from fem_isp.scans.route import scan_route

        if route := scan_route(facts, job):
            return route
    if job.refinement.phase or asks_for_speed(job.wave):
        keyword = "`phase`" if job.refinement.phase else "`sound_speed='auto'`"
        raise InputError(f"{keyword} needs {SCAN}")
    return PlainRoute(facts, job)
