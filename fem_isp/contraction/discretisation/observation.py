"""The data terms of the functional: least squares at every sample."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from mpi4py import MPI

from fem_isp.contraction.discretisation.product import Kronecker, ProductSpace, Sparse
from fem_isp.contraction.terms.problem import Problem
from fem_isp.geometry.vectors import equal_rows

_ROUNDING = 1e-13  # A basis function's value at a sensor counts as zero below this fraction of the largest.


class SensorWeights(NamedTuple):
    """The data terms on this rank, as if all sensors had the same gaps.

    Attributes:
        weights: Of each sensor's whole record, in f and in g.
        in_time: The matrices in time, for a record of weight 1.
    """

    points: np.ndarray
    normals: np.ndarray
    weights: np.ndarray
    in_time: np.ndarray


class DataOperator(NamedTuple):
    """The data terms' matrix, on those ``entries`` of space that the sensors see. Any gaps cost the same."""

    entries: np.ndarray
    in_space: Sparse
    in_time: Sparse

    def apply(self, table: np.ndarray) -> np.ndarray:
        traces = self.in_space @ table
        return self.in_space.T @ (self.in_time @ traces.ravel()).reshape(traces.shape)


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
        self._sensors, self._normals, self._shares = sensors[mine], normals[mine], shares[mine]
        slopes = [
            scipy.sparse.diags_array(normals[mine, k])
            @ space.tabulate(self._sensors, cells[mine], tuple(order))
            for k, order in enumerate(np.eye(sensors.shape[1], dtype=int))
        ]
        self._in_space = (space.tabulate(self._sensors, cells[mine]), sum(slopes[1:], slopes[0]).tocsr())
        self._in_time = product.time.tabulate(times[:, None])

    def set_weights(self, problem: Problem, present: np.ndarray) -> None:
        """Weight each sample by W² and by its share of the boundary and of the record. Collective."""
        squares = problem.symbols.tabulate(problem.weight, self._sensors, self._times).T ** 2
        largest = np.maximum(squares.max(axis=1), np.finfo(float).tiny)
        profiles = squares / largest[:, None]
        if np.allclose(profiles, profiles[:1], rtol=1e-10, atol=0):
            # Use one profile in time for all sensors, so that rounding does not split them into groups.
            profiles = profiles[:1]
        weights, self.share_present = problem.weights, float(present.mean())
        self._by_sensor = np.outer([weights.pressure, weights.normal_derivative], self._shares * largest)
        self._by_time = np.gradient(self._times) * profiles * present[:, self._mine]
        self.fingerprint = hashlib.sha256(self._by_sensor.tobytes() + self._by_time.tobytes()).digest()

    def terms(self) -> Iterator[Kronecker]:
        """The matrix: one product for each group of sensors whose samples are weighted alike."""
        if not self._mine.size:
            # So that a rank without sensors still has a term to assemble.
            yield Kronecker(_gram(self._in_space[0], np.zeros(0)), _gram(self._in_time, 0 * self._times), 0)
        for in_space, by_sensor, by_time in zip(self._in_space, self._by_sensor, self._by_time, strict=True):
            for group in equal_rows(by_time):
                in_time = _gram(self._in_time, by_time[group[0]])
                yield Kronecker(_gram(in_space[group], by_sensor[group]), in_time, 0)

    def operator(self) -> DataOperator:
        """The matrix of ``terms`` as an operator, with a block in time for each trace."""
        floors = (_ROUNDING * np.abs(part.data).max(initial=0) for part in self._in_space)
        parts = [part.multiply(abs(part) > floor) for part, floor in zip(self._in_space, floors, strict=True)]
        in_space = scipy.sparse.vstack(parts, "csr")
        entries, count = np.unique(in_space.indices), in_space.shape[0]
        pattern = _gram(abs(self._in_time), np.ones(self._times.size)).tocoo()
        weights = (self._by_sensor[:, :, None] * self._by_time).reshape(count, self._times.size)
        values = weights @ (self._in_time[:, pattern.row] * self._in_time[:, pattern.col])
        starts = np.arange(count)[:, None] * pattern.shape[0]
        places = tuple((starts + index).ravel() for index in pattern.coords)
        in_time = scipy.sparse.csr_array((values.ravel(), places), shape=(count * pattern.shape[0],) * 2)
        return DataOperator(entries, in_space[:, entries], in_time)

    def mean_weights(self) -> SensorWeights:
        """The weights, with one profile in time that is the mean over all sensors. Collective."""
        profiles = self._comm.allreduce(np.einsum("ks,kst->kt", self._by_sensor, self._by_time))
        in_time = [_gram(self._in_time, each / (each.sum() or 1.0)).toarray() for each in profiles]
        weights = self._by_sensor * self._by_time.sum(axis=2)
        return SensorWeights(self._sensors, self._normals, weights, np.array(in_time))

    def load(self, traces: np.ndarray) -> np.ndarray:
        """This rank's contribution to the right-hand side, as a table."""
        weighted = np.nan_to_num(traces[:, self._mine]) * self._by_sensor[:, :, None] * self._by_time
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
