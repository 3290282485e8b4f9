"""Whether the data contradict what was assumed of an open array's source."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import binary_erosion

from fem_isp.diagnosis.finding import Finding
from fem_isp.geometry.box import longest_side, widened
from fem_isp.geometry.enclosure import Enclosure
from fem_isp.geometry.image import grid_points
from fem_isp.geometry.spline import Spline

# Warn if p at the region's edge exceeds this fraction of its peak: a fit piles a source that lies outside up
# against the edge. Noise and poorly seen directions leave smaller ripples.
_MAX_AT_EDGE = 0.25
_STEPS = {2: 64, 3: 24}  # By dimension, the grid steps across the region. Its edge is the outermost step.


def source_at_edge(source: Spline, enclosure: Enclosure) -> Iterator[Finding]:
    step = longest_side(enclosure.support) / _STEPS[len(enclosure.support)]
    axes = tuple(np.arange(low, high, step) for low, high in widened(enclosure.support, 1.5 * step))
    points, sizes = grid_points(axes), np.abs(source.on_axes(axes))
    inside = (enclosure.signed_distance(points) <= 0).reshape(sizes.shape)
    on_edge, peak = np.where(inside & ~binary_erosion(inside), sizes, 0), sizes[inside].max(initial=0.0)
    if on_edge.max() > _MAX_AT_EDGE * peak:
        place = ", ".join(f"{x:.3g}" for x in points[on_edge.argmax()])
        yield Finding(
            "source-outside-region",
            f"The source was assumed to lie inside {enclosure.description}, but it has "
            f"{on_edge.max() / peak:.0%} of its peak at the edge, near ({place}). It may go on beyond",
            "give a `region` that holds all of it.",
        )
