"""Sums over all pairs of a point and a sensor, by their distance, in a compiled loop that stores none."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_isp.geometry.box import gap_to_box
from fem_isp.runtime.native import Struct, load_once, load_together

_CODE = Path(__file__).with_suffix(".c").read_text(encoding="utf-8")


def load_loops(comm: MPI.Comm) -> None:
    """Compile them once for all ranks. Collective."""
    load_together("distance_sums", _CODE, comm)


def distance_range(sensors: np.ndarray, box: np.ndarray) -> tuple[float, float]:
    """The shortest and the longest way from a box to a sensor."""
    farthest = np.linalg.norm(np.maximum(sensors - box[:, 0], box[:, 1] - sensors), axis=1).max()
    return gap_to_box(sensors, box), float(farthest)


@dataclass(frozen=True, eq=False)
class Delays:
    """Sound takes (distance + detour) / ``speed`` from a point to a sensor.

    ``detours[sensor, i, j, ...]`` are lengths at the nodes of an even grid over ``box``. They are
    interpolated linearly between the nodes, and keep their last value beyond.
    """

    speed: float
    box: np.ndarray
    detours: np.ndarray

    def of(self, sensors: np.ndarray) -> "Delays":
        return replace(self, detours=self.detours[sensors])

    def stencil(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the nodes around each point, and its share in each."""
        nodes, shares = np.zeros((1, len(points)), np.int32), np.ones((1, len(points)), np.float32)
        for x, bounds, count in zip(points.T, self.box, self.detours.shape[1:], strict=True):
            place = np.interp(x, bounds, (0, count - 1)).astype(np.float32)
            below = np.minimum(place.astype(np.int32), count - 2)
            nodes, beyond = count * nodes + below, shares * np.subtract(place, below, dtype=np.float32)
            nodes, shares = np.vstack([nodes, nodes + 1]), np.vstack([shares - beyond, beyond])
        return nodes.T.copy(), shares.T.copy()


class DistanceSums:
    """For points (m, d) and sensors (n, d). Each sensor has a row, with an entry for each of ``radii``.

    The radii are evenly spaced. A distance beyond them counts as the nearer end. With ``delays``, each
    distance includes its detour. Not collective.
    """

    def __init__(
        self, points: np.ndarray, sensors: np.ndarray, radii: np.ndarray, delays: Delays | None = None
    ) -> None:
        # Single precision places a point to a thousandth of an entry, once the origin is near.
        origin, step = points[len(points) // 2], (radii[-1] - radii[0]) / (radii.size - 1)
        self._points = _in_3d((points - origin) / step).T.copy()
        self._sensors = _in_3d((sensors - origin) / step)
        self._first, self._step, self._shape = radii[0] / step, step, (len(sensors), radii.size)
        self._nodes, self._shares = delays.stencil(points) if delays else (points[:, :0], points[:, :0])
        self.set_detours(delays.detours if delays else np.empty((0, 0)))

    def set_detours(self, detours: np.ndarray) -> None:
        """Others, on the same nodes."""
        self._detours = np.ascontiguousarray(np.moveaxis(detours / self._step, 0, -1), dtype=np.float32)
        self._pulls = np.zeros_like(self._detours)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The rows in which each point's value is shared between the two entries about its distance."""
        moments = np.zeros((*self._shape, 2))
        self._run("spread", moments, values.astype(float))
        rows = moments[..., 0] - moments[..., 1]
        rows[:, 1:] += moments[:, :-1, 1]
        return rows

    def collect(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of ``spread``: at each point, the sum of the rows interpolated at its distances."""
        lines, values = np.zeros((*self._shape, 2)), np.zeros(self._points.shape[1])
        lines[..., 0], lines[:, :-1, 1] = rows, np.diff(rows)
        self._run("collect", lines, values)
        return values

    def backproject(self, rows: np.ndarray, facing: np.ndarray) -> np.ndarray:
        """The sum of the nearest complex entries, each times |facing (n, d) · the direction to the point|."""
        rows = np.ascontiguousarray(np.broadcast_to(rows, self._shape), dtype=complex)
        values = np.zeros(self._points.shape[1], dtype=complex)
        self._run("backproject", rows, values, _in_3d(facing))
        return values

    def pull(self, slopes: np.ndarray, facing: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of Re(weights · ``backproject``) in the detours, given the rows' ``slopes``."""
        self._pulls[:] = 0
        slopes, weights = (np.ascontiguousarray(each, dtype=complex) for each in (slopes, weights))
        self._run("pull", slopes, weights, _in_3d(facing))
        return np.moveaxis(self._pulls, -1, 0).copy()

    def _run(self, task: str, rows: np.ndarray, values: np.ndarray, facing: np.ndarray | None = None) -> None:
        points, shares, nodes = self._points, self._shares, self._nodes
        if task == "spread":
            # A non-negative source is zero in most places.
            kept = np.flatnonzero(values)
            points, shares, nodes, values = points.take(kept, 1), shares[kept], nodes[kept], values[kept]
        # The loop rounds down, so half an entry less makes ``backproject`` and ``pull`` take the nearest.
        first, facing = (self._first, self._sensors) if facing is None else (self._first - 0.5, facing)
        arrays = (points, self._sensors, facing, self._detours, shares, nodes, self._pulls, rows, values)
        sizes = (points.shape[1], *self._shape, nodes.shape[1])
        layout = Struct(*sizes, *(array.ctypes.data for array in arrays), float(first))
        getattr(load_once("distance_sums", _CODE, ()), task)(layout.pointer)


def _in_3d(vectors: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(vectors), 3), dtype=np.float32)
    padded[:, : vectors.shape[1]] = vectors
    return padded
