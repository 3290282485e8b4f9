"""The spread that noise causes in the contraction's source."""

import logging

import numpy as np

from fem_isp.contraction.iteration import MOST_ITERATIONS, iterate
from fem_isp.contraction.stage import Contracted
from fem_isp.runtime.progress import progress_of

logger = logging.getLogger(__name__)


def standard_deviation(outcome: Contracted, draws: int, axes: tuple[np.ndarray, ...]) -> np.ndarray:
    """Of p on a grid, over draws of noise like the recording's own, added to its traces. Collective."""
    data, random, u = outcome.plan.data, np.random.default_rng(0), outcome.u.duplicate()
    mean, squares = np.zeros((2, *(axis.size for axis in axes)))
    with progress_of("drawing noise") as progress:
        for draw in range(1, draws + 1):
            outcome.u.copy(u)
            traces = data.noisier(random.standard_normal(data.recorded_std.shape))
            iterate(outcome.system, traces, u, outcome.plan.draw_tolerance, MOST_ITERATIONS)
            deviation = outcome.system.source(u).on_axes(axes) - mean
            mean, squares = mean + deviation / draw, squares + deviation**2 * (draw - 1) / draw
            progress(draw, draws)
            if draw % 8 == 0:
                logger.info("  noise draw %d of %d", draw, draws)
    return np.sqrt(squares / (draws - 1))
