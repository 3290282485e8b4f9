"""A grid that stands for all of space, as the sensors hear it."""

import numpy as np
from mpi4py import MPI

from fem_isp.equation.local import require_local
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation, is_acoustic, medium_at, speeds
from fem_isp.geometry.box import bounding_box, longest_side, points_over, widened
from fem_isp.marching.line import Line
from fem_isp.marching.nodes import Nodes
from fem_isp.runtime import memory
from fem_isp.runtime.errors import InputError

# The widest margin, by dimension, in units of the box's longest side.
_WIDEST_MARGIN = {1: 20.0, 2: 1.0, 3: 0.15}
# The nodes across an absorbing layer, by dimension.
_LAYER_NODES = {1: 24, 2: 12, 3: 8}
# The nodes in a grid that still marches in a fraction of a second.
_SMALL_GRID = {1: 1_000, 2: 28_000, 3: 40_000}
# A march's peak bytes for each node, without its tape, by dimension.
_BYTES_PER_NODE = {1: 2000, 2: 300, 3: 500}
# Speeds within this ratio echo a quarter of a percent at most, which is not worth a margin.
_UNIFORM = 1.005
# The margin suits the fastest speed inside. Sound that is faster outside by this ratio needs layers too.
_FASTER_OUTSIDE = 1.02


def free_space_nodes(
    wave: WaveEquation,
    sensors: np.ndarray,
    box: np.ndarray,
    duration: float,
    spacing: float,
    comm: MPI.Comm,
    *,
    degree: int = 4,
    finest: float | None = None,
    echoes: bool = True,
) -> Nodes:
    """Nodes about ``spacing`` apart on a box that holds the sensors and all sources. Collective.

    Outside the box, F, β and a varying medium send waves back, so a margin is kept as far as an echo can
    come from in time. Where that is too far, or nothing echoes, absorbing layers end the grid.

    Args:
        finest: The spacing may go down to this, for accuracy, while the grid stays small.
        echoes: False does without the margin.
    """
    require_local(wave, len(box))
    dimension, around = len(box), bounding_box(sensors)
    travel = speeds(wave, points_over(box), comm)[1] * duration
    # An echo needs the way out from the box, and the way back to the sensors.
    needed = max(0.0, (travel - np.abs(box - around).min()) / 2)
    margin = min(needed, _WIDEST_MARGIN[dimension] * longest_side(box))
    outside = points_over(widened(box, max(margin, spacing)))
    outside = outside[((outside < box[:, 0]) | (outside > box[:, 1])).any(axis=1)]
    try:
        slowest, fastest = speeds(wave, outside, comm)
        varies = any(np.ptp(medium_at(wave, part, outside, comm)) for part in ("westervelt", "loss"))
    except InputError as error:
        raise InputError(f"{error}. Marching needs it outside the sensors too.") from None
    is_uniform = NodalForcing(wave, outside[:1]).vanishes and fastest < _UNIFORM * slowest and not varies
    if not echoes or (is_uniform and wave.westervelt is None):
        margin = 0.0
    elif is_uniform and dimension > 1:
        # Westervelt's term echoes as the square of a wave that spreads, so the narrowest margin will do.
        margin = min(margin, _WIDEST_MARGIN[3] * longest_side(box))
    # β and the loss make some waves faster than sound, so they may outrun the margin.
    absorbs = margin < needed or is_acoustic(wave) or fastest * duration > _FASTER_OUTSIDE * travel
    layer = _LAYER_NODES[dimension] // degree if absorbs else 0

    box = widened(box, margin)
    affordable = (np.prod(np.ptp(box, axis=1)) / _SMALL_GRID[dimension]) ** (1 / dimension)
    spacing = float(np.clip(affordable, finest or spacing, spacing))
    count = np.prod(np.ptp(box, axis=1) / spacing + 2 * layer * degree)
    memory.require(
        count * _BYTES_PER_NODE[dimension], comm, f"marching on {count:.2g} nodes", "raise `resolution`"
    )
    return Nodes([Line.around(a, b, degree * spacing, degree, layer) for a, b in box], comm)
