"""Sums over all pairs of a point and a sensor, by their distance, in a compiled loop that stores none."""

import ctypes
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_isp.geometry.box import gap_to_box
from fem_isp.runtime.native import load_once, load_together

_CODE = Path(__file__).with_suffix(".c").read_text(encoding="utf-8")


class _Layout(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_ssize_t) for name in ("count", "sensors", "bins")),
        *((name, ctypes.c_void_p) for name in ("points", "positions", "facing")),
        ("first", ctypes.c_float),
    )


def load_loops(comm: MPI.Comm) -> None:
    """Compile them once for all ranks. Collective."""
    load_together("distance_sums", _CODE, comm)


def distance_range(sensors: np.ndarray, box: np.ndarray) -> tuple[float, float]:
    """The shortest and the longest way from a box to a sensor."""
    farthest = np.linalg.norm(np.maximum(sensors - box[:, 0], box[:, 1] - sensors), axis=1).max()
    return gap_to_box(sensors, box), float(farthest)


class DistanceSums:
    """For points (m, d) and sensors (n, d). Each sensor has a row, with an entry for each of ``radii``.

    The radii are evenly spaced. A distance beyond them counts as the nearer end. Not collective.
    """

    def __init__(self, points: np.ndarray, sensors: np.ndarray, radii: np.ndarray) -> None:
        # Single precision places a point to a thousandth of an entry, once the origin is near.
        origin, step = points[len(points) // 2], (radii[-1] - radii[0]) / (radii.size - 1)
        self._points = _in_3d((points - origin) / step).T.copy()
        self._sensors = _in_3d((sensors - origin) / step)
        self._first, self._shape = radii[0] / step, (len(sensors), radii.size)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The rows in which each point's value is shared between the two entries about its distance."""
        # A non-negative source is zero in most places.
        kept = np.flatnonzero(values)
        moments = np.zeros((*self._shape, 2))
        self._run("spread", self._points.take(kept, axis=1), moments, values.take(kept).astype(float))
        rows = moments[..., 0] - moments[..., 1]
        rows[:, 1:] += moments[:, :-1, 1]
        return rows

    def collect(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of ``spread``: at each point, the sum of the rows interpolated at its distances."""
        lines, values = np.zeros((*self._shape, 2)), np.zeros(self._points.shape[1])
        lines[..., 0], lines[:, :-1, 1] = rows, np.diff(rows)
        self._run("collect", self._points, lines, values)
        return values

    def backproject(self, rows: np.ndarray, facing: np.ndarray) -> np.ndarray:
        """The sum of the nearest complex entries, each times |facing (n, d) · the direction to the point|."""
        rows = np.ascontiguousarray(np.broadcast_to(rows, self._shape), dtype=complex)
        values = np.zeros(self._points.shape[1], dtype=complex)
        self._run("backproject", self._points, rows, values, _in_3d(facing))
        return values

    def _run(
        self,
        task: str,
        points: np.ndarray,
        rows: np.ndarray,
        values: np.ndarray,
        facing: np.ndarray | None = None,
    ) -> None:
        first = self._first - (0.0 if facing is None else 0.5)
        arrays = (points, self._sensors, self._sensors if facing is None else facing)
        layout = _Layout(points.shape[1], *self._shape, *(array.ctypes.data for array in arrays), first)
        addresses = (ctypes.c_void_p(array.ctypes.data) for array in (rows, values))
        getattr(load_once("distance_sums", _CODE, ()), task)(ctypes.byref(layout), *addresses)


def _in_3d(vectors: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(vectors), 3), dtype=np.float32)
    padded[:, : vectors.shape[1]] = vectors
    return padded
