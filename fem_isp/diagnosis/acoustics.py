"""Where Westervelt's term or the loss puts a result in doubt."""

from collections.abc import Iterator

import numpy as np

from fem_isp.diagnosis.finding import Finding
from fem_isp.equation.acoustics import degeneracy, nepers, shock
from fem_isp.geometry.box import bounding_box
from fem_isp.geometry.image import grid_points
from fem_isp.planning.outcome import Outcome
from fem_isp.planning.plan import Plan
from fem_isp.traces.noise import bandwidth

# The loss alone would end the traces' band, at 99% of their energy, where it reaches 1.7 to 2.3 nepers. If it
# reaches this many there, it does more to end the band than the source's own smoothness does.
_NEPERS_AT_BAND_EDGE = 1.0
_UNITS = "Check `westervelt`, whose unit is 1 / pressure."


def of_recording(plan: Plan) -> Iterator[Finding]:
    """Those that the traces show. Collective."""
    survey, comm = plan.survey, plan.job.comm
    wave, pressure, t = survey.wave, survey.recording.pressure, survey.recording.t
    box = bounding_box(survey.recording.sensors)
    if wave.westervelt is not None:
        if words := degeneracy(wave, survey.recording.sensors, pressure.T, comm):
            yield Finding("equation-degenerate", f"At the sensors, {words}.", _UNITS)
        if plan.refinement:
            spacing = plan.refinement.problem.resolution
        else:
            assert plan.contraction is not None
            spacing = plan.contraction.layout.scaling.length / plan.contraction.cells
        if words := shock(wave, box, pressure, t, spacing, comm, survey.noise[0].std(pressure, t)):
            remedy = "A finer mesh may hold a steep front, but a true shock has erased a part of the source."
            yield Finding("shock", f"The traces show that {words}, which the mesh cannot hold.", remedy)
    if finest := survey.finest_wavelength:
        edge = np.array(survey.speed / bandwidth(pressure, t))
        if nepers(wave, box, edge, comm) > _NEPERS_AT_BAND_EDGE:
            evidence = (
                "The loss, more than the source, limits the traces' band. So the source probably has detail "
                f"that is lost: waves shorter than {finest:.2g} fade below the noise on their way from the centre."
            )
            yield Finding("detail-lost", evidence, "Only less noise, or nearer sensors, can bring it back.")


def of_solution(outcome: Outcome) -> Iterator[Finding]:
    """The source, and all of the contraction's wave if that gave it, since a focus may be higher. Collective."""
    plan, contracted = outcome.plan, outcome.contracted
    if plan.survey.wave.westervelt is None:
        return
    if outcome.chosen == "refinement" and outcome.refined:
        splines, box = [outcome.refined.source], outcome.refined.plan.problem.region
    elif contracted:
        splines, box = (
            list(map(contracted.solution.at, contracted.solution.times)),
            contracted.plan.layout.box,
        )
    else:
        return
    axes = tuple(np.linspace(*ends, 200 if len(box) < 3 else 40) for ends in box)
    points, boundary = grid_points(axes), plan.enclosure or plan.survey.boundary
    inside = (boundary.signed_distance(points) <= 0) if boundary.closed else slice(None)
    u = np.array([each.on_axes(axes).ravel()[inside] for each in splines])
    # A coarse mesh blunts the peak, and so can make 1 − 2βu seem twice its limit.
    if words := degeneracy(plan.survey.wave, points[inside], u, plan.job.comm, margin=2):
        yield Finding("equation-degenerate", f"In the result, {words}.", _UNITS)
