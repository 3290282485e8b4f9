"""Whether data on a part of the boundary suffice, and whether they contradict what was assumed instead."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import binary_erosion

from fem_isp.contraction.stage import Contracted
from fem_isp.diagnosis.contraction import solved_again
from fem_isp.diagnosis.finding import Finding, is_far_above
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import bounding_box, longest_side, widened
from fem_isp.geometry.enclosure import Enclosure
from fem_isp.geometry.image import grid_points
from fem_isp.geometry.spline import Spline
from fem_isp.geometry.visibility import heard_share
from fem_isp.planning.plan import Plan
from fem_isp.planning.survey import Survey
from fem_isp.traces.noise import rms

# Warn if p at the region's edge exceeds this fraction of its peak: a fit piles a source that lies outside up
# against the edge. Noise and poorly seen directions leave smaller ripples.
_MAX_AT_EDGE = 0.25
# By dimension, the grid steps across the region. Its edge is the outermost step.
_STEPS = {1: 64, 2: 64, 3: 24}
# The data suffice if the sensors hear this share of the source's edges. Below it, errors reach 10% to 25%.
_ENOUGH_HEARD = 0.9
# In 1D the effect of noise on p may lie in a single mode, which one draw can miss. With this many, it is
# found to be under half of its true size in one case in twenty. More sensors make one draw enough.
_DRAWS_IN_1D = 5


def source_at_edge(source: Spline, enclosure: Enclosure) -> Iterator[Finding]:
    points, values, inside = _sampled(source, enclosure, enclosure.support)
    sizes = np.abs(values)
    on_edge, peak = np.where(inside & ~binary_erosion(inside), sizes, 0), sizes[inside].max(initial=0.0)
    if on_edge.max() > _MAX_AT_EDGE * peak:
        place = ", ".join(f"{x:.3g}" for x in points[on_edge.argmax()])
        yield Finding(
            "source-outside-region",
            f"The source was assumed to lie inside {enclosure.description}, but it has "
            f"{on_edge.max() / peak:.0%} of its peak at the edge, near ({place}). It may go on beyond",
            "give a `region` that holds all of it.",
        )


def unheard_edges(source: Spline, plan: Plan) -> Iterator[Finding]:
    """Of waves that walls keep from the sensors, or that an unknown velocity sends past them."""
    survey, region = plan.survey, plan.enclosure or plan.survey.boundary
    lacks_velocity = survey.lacks_velocity and not plan.job.contraction.terms
    if not (region.closed and (survey.needs_echoes or lacks_velocity)):
        return
    box = plan.enclosure.support if plan.enclosure else bounding_box(region.points)
    points, values, inside = _sampled(source, region, box)
    energy = (values**2 * inside).ravel() + np.finfo(float).tiny
    starts = np.random.default_rng(0).choice(points, 1000, p=energy / energy.sum())
    end = plan.contraction.choices["duration"].value if plan.contraction else survey.recording.t[-1]
    hears = survey.present.all(axis=0) if survey.needs_echoes else survey.live
    reflects = survey.present.any(axis=0) & ~hears & survey.needs_echoes
    travel = survey.speed * end
    share = heard_share(survey.boundary, hears, reflects, travel, starts, both_ways=lacks_velocity)
    heard = f"only {share:.0%} of the source's edges are heard by t = {end:.3g}. The rest may be wrong"
    if share < _ENOUGH_HEARD and lacks_velocity:
        evidence = f"With an unknown initial velocity an edge must be heard from both sides, and {heard}"
        yield Finding("velocity-unknown", evidence, "give `initial_velocity`, or record longer, all round.")
    elif share < _ENOUGH_HEARD:
        evidence = f"A part of the walls lacks f or g. Even with their echoes, {heard}"
        yield Finding("walls-unheard", evidence, "record for longer, or on more walls.")


def amplified_noise(contracted: Contracted, survey: Survey) -> Iterator[Finding]:
    """F can slow waves, and keep them from the walls that are heard, which no ray shows. Collective."""
    if not (survey.needs_echoes and contracted.history.converged) or survey.forcing.is_zero:
        return
    data, random, box = contracted.plan.data, np.random.default_rng(0), bounding_box(survey.boundary.points)
    _, values, inside = _sampled(contracted.source, survey.boundary, box)
    draws = random.standard_normal((_DRAWS_IN_1D if len(box) == 1 else 1, *data.recorded_std.shape))
    sources = []
    # Further iterations move the source by themselves, so the traces as they are get as many.
    for traces in (*map(data.noisier, draws), data.traces):
        u = solved_again(contracted, traces)
        # A draw on which the iteration diverges leaves nothing of the source.
        found = 0 * values if u is None else _sampled(contracted.system.source(u), survey.boundary, box)[1]
        sources.append(found[inside])
    spread = rms(np.subtract(sources[:-1], sources[-1])) / (rms(values[inside]) or 1.0)
    if is_far_above(spread, data.relative_noise):
        yield Finding(
            "noise-amplified",
            f"A part of the walls lacks f or g, and under this F the noise, {data.relative_noise:.1%} of the "
            f"traces, changes the source by about {spread:.0%}",
            "record on more walls. `uncertainty` shows where it is least sure.",
        )


def _sampled(source: Spline, region: Boundary, box: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points of a grid round the box; and on that grid, the source's values and the region's inside."""
    step = longest_side(box) / _STEPS[len(box)]
    axes = tuple(np.arange(low, high, step) for low, high in widened(box, 1.5 * step))
    points, values = grid_points(axes), source.on_axes(axes)
    return points, values, (region.signed_distance(points) <= 0).reshape(values.shape)
