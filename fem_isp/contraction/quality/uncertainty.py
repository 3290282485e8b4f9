"""The spread that noise causes in the contraction's source."""

import logging

import numpy as np

from fem_isp.contraction.stage import Contracted, ContractionStage
from fem_isp.traces.noise import rms

logger = logging.getLogger(__name__)


def standard_deviation(
    stage: ContractionStage, outcome: Contracted, draws: int, axes: tuple[np.ndarray, ...]
) -> np.ndarray:
    """Of p on a grid, over draws of noise like the recording's own, added to its traces. Collective."""
    traces, random, u = outcome.traces, np.random.default_rng(0), outcome.u.duplicate()
    # The iteration's own error must stay well below the noise's effect.
    tolerance = float(np.clip(0.01 * rms(outcome.noise[0]) / max(rms(traces[0]), 1e-300), 1e-6, 1e-3))
    mean, squares = np.zeros((2, *(axis.size for axis in axes)))
    for draw in range(1, draws + 1):
        f, g = traces + outcome.noise * random.standard_normal(traces.shape)
        outcome.u.copy(u)
        stage.settle(np.stack([f, g]) if outcome.has_derivative else stage.traces(f, None), u, tolerance)
        deviation = stage.system.source(u).on_axes(axes) - mean
        mean, squares = mean + deviation / draw, squares + deviation**2 * (draw - 1) / draw
        if draw % 8 == 0:
            logger.info("  noise draw %d of %d", draw, draws)
    return np.sqrt(squares / (draws - 1))
