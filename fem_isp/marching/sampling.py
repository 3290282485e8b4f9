"""From a march's states to traces at the sensors."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse
from mpi4py import MPI

from fem_isp.marching.line import Sparse
from fem_isp.marching.stepper import Signals, Stepper
from fem_isp.marching.timing import STENCIL


def record(
    stepper: Stepper, state: np.ndarray, probe: Sparse, stretches: Iterable[tuple[int, int]] | None = None
) -> np.ndarray:
    """The probe's values at every step, (rows, steps), on all ranks. Collective.

    Args:
        stretches: The first and last step of each part of the march, for a caller who looks in between.
    """
    sensors = Signals(stepper.on_state(probe), np.zeros((stepper.steps + 1, probe.shape[0])))
    for first, last in stretches or [(0, stepper.steps)]:
        stepper.advance(state, first, last, sensors=sensors)
    stepper.nodes.comm.Allreduce(MPI.IN_PLACE, sensors.values)
    return sensors.values.T


def resampling(steps: np.ndarray, times: np.ndarray) -> Sparse:
    """The matrix that interpolates from evenly spaced ``steps`` to ``times``. Before the first it gives 0."""
    position = (times - steps[0]) / (steps[1] - steps[0])
    first = np.clip(np.floor(position).astype(int) - STENCIL // 2 + 1, 0, steps.size - STENCIL)
    offsets = np.arange(STENCIL)
    weights = np.ones((times.size, STENCIL)) * (position > -1e-9)[:, None]
    for k in offsets:
        others = offsets != k
        weights[:, others] *= (position - first - k)[:, None] / (offsets[others] - k)
    starts = np.arange(times.size + 1) * STENCIL
    columns = (first[:, None] + offsets).ravel()
    return scipy.sparse.csr_array((weights.ravel(), columns, starts), shape=(times.size, steps.size))
