"""From the model's traces to what an instrument stores: 3D spreading, its sample times, its filters."""

import numpy as np
import scipy.fft

from fem_isp.marching.line import Sparse
from fem_isp.marching.sampling import resampling
from fem_isp.traces.filters import Gain, bandpass, filtered


def readout(
    steps: np.ndarray,
    t: np.ndarray,
    band: tuple[float, float] | None,
    speed_3d: float | None,
    response: Gain | None = None,
) -> Sparse | np.ndarray:
    """The matrix (steps, samples) that turns a march's traces into samples.

    ``speed_3d`` asks for the waves of a thin slab of source, which spread in three dimensions. A few
    wavelengths away they are the 2D waves differentiated by a half, and divided by speed · √(2πt).
    """
    matrix = resampling(steps, t).T
    if speed_3d is not None:
        size = scipy.fft.next_fast_len(8 * steps.size)
        kernel = scipy.fft.irfft(np.sqrt(2j * np.pi * scipy.fft.rfftfreq(size, steps[1])), size)
        half_derivative = kernel[np.arange(steps.size) - np.arange(steps.size)[:, None]]
        matrix = half_derivative / (speed_3d * np.sqrt(2 * np.pi * np.maximum(steps, steps[1]))) @ matrix
    if band is None and response is None:
        return matrix
    dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    dense = dense if response is None else filtered(dense, t, response)
    return dense if band is None else bandpass(dense, t, band)
