"""From a march's states to traces at the sensors."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse
from mpi4py import MPI

from fem_isp.marching.line import Sparse
from fem_isp.marching.stepper import STENCIL, State


def record(states: Iterable[State], probe: Sparse, comm: MPI.Comm) -> np.ndarray:
    """The probe's values at every step, (rows, steps), on all ranks. Collective."""
    traces = np.stack([probe @ state.u for state in states], axis=1)
    comm.Allreduce(MPI.IN_PLACE, traces)
    return traces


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
