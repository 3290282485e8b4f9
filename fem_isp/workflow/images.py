"""From the stages' outcome to a result: the grid on which it is shown, and each image on that grid."""

from typing import Any

import numpy as np
from mpi4py import MPI

from fem_isp.contraction.planning.plan import ContractionPlan
from fem_isp.contraction.uncertainty import standard_deviation
from fem_isp.diagnosis.misfit import Diagnosis
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.domain import Domain
from fem_isp.geometry.visibility import visibility
from fem_isp.planning.outcome import Outcome
from fem_isp.planning.plan import Plan
from fem_isp.runtime.timing import Timings
from fem_isp.workflow.canvas import Canvas
from fem_isp.workflow.deferred import DeferredContraction
from fem_isp.workflow.report import write_report
from fem_isp.workflow.result import Result
from fem_isp.workflow.routes import Route
from fem_isp.workflow.simulation import sample


class Canvases:
    """Makes canvases. The last is used again where it serves, since finding what it shows takes time."""

    def __init__(self, domain: Domain | None, comm: MPI.Comm) -> None:
        self._domain, self._comm = domain, comm
        self._last: tuple[object, Any] = None, None

    def of_mesh(self, plan: ContractionPlan) -> Canvas:
        layout = plan.layout
        return self._of(layout.box, layout.scaling.length / plan.cells, layout.boundary, unknowns=2)

    def of_plan(self, plan: Plan) -> Canvas:
        """The canvas of the plan's last stage."""
        if plan.refinement is None:
            assert plan.contraction is not None
            return self.of_mesh(plan.contraction)
        problem, shown = plan.refinement.problem, plan.job.brief.shown
        return self._of(problem.region if shown is None else shown, problem.resolution, problem.boundary)

    def _of(self, box: np.ndarray, detail: float, boundary: Boundary, unknowns: int = 1) -> Canvas:
        if self._last[0] != (key := (box.tolist(), detail, id(boundary), unknowns)):
            self._last = key, Canvas(box, detail, boundary, self._domain, self._comm, unknowns)
        return self._last[1]


def make_result(
    route: Route,
    outcome: Outcome,
    diagnosis: Diagnosis,
    canvases: Canvases,
    deferred: DeferredContraction | None,
    timings: Timings,
) -> Result:
    """Collective."""
    job, survey, contracted = outcome.plan.job, outcome.plan.survey, outcome.contracted
    canvas, std, velocity, heard = canvases.of_plan(outcome.plan), None, None, None
    if contracted and job.draws:
        with timings.of("uncertainty"):
            std = standard_deviation(contracted, job.draws, canvas.axes)
    if contracted and job.contraction.initial_velocity_weight is not None:
        velocity = contracted.solution.at(0.0, derivative=1).on_axes(canvas.axes)
    with timings.of("survey"):
        stages = {"contraction": contracted, "refinement": outcome.refined}
        sources = {name: stage.source for name, stage in stages.items() if stage} | route.pictures
        if (outcome.plan.enclosure or not survey.surrounds) and len(canvas.axes) > 1:
            travel = survey.speed * survey.recording.t[-1]
            heard = visibility(
                survey.boundary, survey.live, travel, canvas.axes, both_ways=survey.lacks_velocity
            )
    return Result(
        survey.given,
        canvas,
        sources,
        write_report(route, outcome, diagnosis, timings),
        std,
        contracted.solution if contracted else None,
        wave=survey.wave,
        deferred=deferred,
        visibility=heard,
        initial_velocity=velocity,
        sound_speed=sample(route.speeds, canvas.axes).values if route.speeds else None,
    )
