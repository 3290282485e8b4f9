"""Where Westervelt's term or the loss puts a result in doubt."""

from collections.abc import Iterator

import numpy as np

from fem_isp.diagnosis.finding import Finding
from fem_isp.equation.acoustics import degeneracy, least_inertia, nepers, shock
from fem_isp.geometry.box import bounding_box
from fem_isp.geometry.image import grid_points
from fem_isp.planning.outcome import Outcome
from fem_isp.planning.plan import Plan
from fem_isp.traces.noise import bandwidth

# The traces' band holds 99% of their energy. The loss alone would end it at 1.7 to 2.7 nepers. With more than
# this many there, a source of Gaussian shape has lost a tenth or so of its spectrum's height to the noise.
_NEPERS_AT_BAND_EDGE = 1.4
_UNITS = "Check `westervelt`, whose unit is 1 / pressure."


def of_recording(plan: Plan) -> Iterator[Finding]:
    """Those that the traces show. Collective."""
    survey, comm, mesh = plan.survey, plan.job.comm, plan.contraction
    wave, sensors, f, t = survey.wave, survey.recording.sensors, survey.recording.pressure, survey.recording.t
    box, finest = bounding_box(sensors), survey.finest_wavelength
    if wave.westervelt is not None:
        if words := degeneracy(least_inertia(wave, sensors, f.T, comm)):
            yield Finding("equation-degenerate", f"At the sensors, {words}.", _UNITS)
        spacing = mesh.layout.scaling.length / mesh.cells if mesh else 0.0
        spacing = plan.refinement.problem.resolution if plan.refinement else spacing
        if words := shock(wave, box, f, t, spacing, comm, survey.noise[0].std(f, t)):
            remedy = "A finer mesh may hold a steep front, but a true shock has erased a part of the source."
            yield Finding("shock", f"The traces show that {words}, which the mesh cannot hold.", remedy)
    if finest and nepers(wave, box, survey.speed / bandwidth(f, t), comm) > _NEPERS_AT_BAND_EDGE:
        evidence = "The loss limits the traces' band, so the source probably has detail that is lost"
        remedy = f"waves shorter than {finest:.2g} fade below the noise. Only less noise can bring it back."
        yield Finding("detail-lost", evidence, remedy)


def of_solution(outcome: Outcome) -> Iterator[Finding]:
    """At all times, since a focus may be higher than the source. Collective."""
    plan, contracted, fit = outcome.plan, outcome.contracted, outcome.refined
    if plan.survey.wave.westervelt is None:
        return
    if fit and outcome.chosen == "refinement":
        least = fit.least_inertia
    else:
        assert contracted is not None
        solution, box = contracted.solution, contracted.plan.layout.box
        axes = tuple(np.linspace(low, high, 200 if len(box) < 3 else 40) for low, high in box)
        points, boundary = grid_points(axes), plan.enclosure or plan.survey.boundary
        inside = (boundary.signed_distance(points) <= 0) | (not boundary.closed)
        u = np.array([solution.at(t).on_axes(axes).ravel()[inside] for t in solution.times])
        least = least_inertia(plan.survey.wave, points[inside], u, plan.job.comm)
    # A coarse mesh blunts the peak, and so can make 1 − 2βu seem twice its limit.
    if words := degeneracy(least, margin=2):
        yield Finding("equation-degenerate", f"In the result, {words}.", _UNITS)
