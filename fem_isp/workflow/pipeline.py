"""From a recording to its result: survey, plan, stages, diagnosis."""

import logging
import time
from dataclasses import replace

from fem_isp.contraction.forms import Forms
from fem_isp.diagnosis.diagnose import diagnose, with_known_faults
from fem_isp.planning.job import Job
from fem_isp.planning.plan import make_plan, plan_linear_problem
from fem_isp.planning.survey import TraceFacts, survey, trace_facts
from fem_isp.runtime import memory
from fem_isp.runtime.timing import Timings
from fem_isp.traces.recording import Recording
from fem_isp.workflow.images import Canvases, make_result
from fem_isp.workflow.result import Result
from fem_isp.workflow.routes import Route, choose_route
from fem_isp.workflow.runner import Folder, Runner

logger = logging.getLogger(__name__)


class Pipeline:
    """Runs a job on recordings of one geometry, and keeps what they can share. Collective.

    Attributes:
        geometry: The fingerprint of their sensors, normals and times.
    """

    def __init__(self, job: Job, geometry: bytes) -> None:
        self._job, self.geometry = job, geometry
        # Measured once, since factors that are kept must not count against the next recording.
        self._free_memory = memory.available(job.comm)
        self._canvases = Canvases(job.domain, job.comm)
        self._facts: TraceFacts | None = None
        self.runner = Runner(self._canvases)

    def run(self, recording: Recording, timings: Timings, checkpoint: Folder | None) -> Result:
        started = time.thread_time()
        with timings.of("survey"):
            route = self._route(recording)
            facts = survey(route.facts, route.job)
        with timings.of("set_up"):
            plan = make_plan(facts, route.job, self._free_memory)
        for name, choice in plan.choices.items():
            logger.info("  %s: %s", name, choice)
        with with_known_faults(plan):
            outcome = self.runner.run(plan, timings, checkpoint)
        with timings.of("diagnosis"):
            diagnosis = diagnose(outcome, time.thread_time() - started)
            findings = [*diagnosis.findings, *route.findings(outcome, diagnosis)]
        diagnosis = replace(diagnosis, findings=findings)
        return make_result(route, outcome, diagnosis, self._canvases, self.runner.deferred, timings)

    def linear_problem(self, recording: Recording) -> Forms:
        """Define the contraction's problem, as ``run`` would, without solving it."""
        route = self._route(recording)
        plan = plan_linear_problem(survey(route.facts, route.job), route.job, self._free_memory)
        return self.runner.linear_problem(plan)

    def _route(self, recording: Recording) -> Route:
        self._facts = trace_facts(recording, self._facts)
        return choose_route(self._facts, self._job)
