"""The data terms of the functional: least squares at every sample."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
import ufl
from mpi4py import MPI

from fem_isp.contraction import functional
from fem_isp.contraction.discretisation.problem import Weights
from fem_isp.contraction.discretisation.product import ProductSpace, Sparse
from fem_isp.equation.fields import sample


class Observation:
    """Takes a function to its traces (f, g) at the sensors, on the unit domain.

    Each rank handles the sensors in its own cells. Traces are arrays (2, sensors, times), and
    ``present`` says which of their samples exist.
    """

    def __init__(
        self,
        product: ProductSpace,
        sensors: np.ndarray,
        cells: np.ndarray,
        normals: np.ndarray,
        shares: np.ndarray,
        times: np.ndarray,
    ) -> None:
        space = product.space
        self._comm, self._times, self._sensor_count = product.comm, times, len(sensors)
        self._mine = mine = np.flatnonzero(space.owns(cells))
        self._sensors, self._shares = sensors[mine], shares[mine]
        slopes = [
            scipy.sparse.diags_array(normals[mine, k])
            @ space.tabulate(self._sensors, cells[mine], tuple(order))
            for k, order in enumerate(np.eye(sensors.shape[1], dtype=int))
        ]
        self._in_space = (space.tabulate(self._sensors, cells[mine]), sum(slopes[1:], slopes[0]).tocsr())
        self._in_time = product.time.tabulate(times[:, None])

    def set_weights(self, weights: Weights, present: np.ndarray) -> None:
        """Weight each sample by W² and by its share of the boundary and of the record."""
        x0, strength = np.array(weights.x0), weights.strength
        by_sensor = self._shares * sample(
            lambda x: functional.space_weight(x, ufl.as_vector(x0), strength), self._sensors, "the weight"
        )
        by_time = np.gradient(self._times) * sample(
            lambda t: functional.time_weight(t[0], weights.eta, strength), self._times[:, None], "the weight"
        )
        self._by_sensor = np.outer([weights.pressure, weights.normal_derivative], by_sensor)
        self._by_time, self._present = by_time, present[:, self._mine]

    def terms(self) -> Iterator[tuple[Sparse, Sparse]]:
        """The matrix as Kronecker products: one for each pattern of missing samples."""
        for in_space, by_sensor, present in zip(self._in_space, self._by_sensor, self._present, strict=True):
            patterns: dict[bytes, list[int]] = {}
            for sensor, pattern in enumerate(present):
                patterns.setdefault(pattern.tobytes(), []).append(sensor)
            for group in patterns.values():
                yield (
                    _gram(in_space[group], by_sensor[group]),
                    _gram(self._in_time, self._by_time * present[group[0]]),
                )

    def load(self, traces: np.ndarray) -> np.ndarray:
        """This rank's contribution to the right-hand side, as a table."""
        weighted = (
            np.where(self._present, traces[:, self._mine], 0.0) * self._by_sensor[:, :, None] * self._by_time
        )
        f, g = (s.T @ (part @ self._in_time) for s, part in zip(self._in_space, weighted, strict=True))
        return f + g

    def traces(self, table: np.ndarray) -> np.ndarray:
        """A function's traces at all the sensors. Collective."""
        traces = np.zeros((2, self._sensor_count, self._times.size))
        traces[:, self._mine] = [(s @ table) @ self._in_time.T for s in self._in_space]
        self._comm.Allreduce(MPI.IN_PLACE, traces)
        return traces


def _gram(matrix: Sparse, weights: np.ndarray) -> Sparse:
    return (matrix.T @ scipy.sparse.diags_array(weights) @ matrix).tocsr()
