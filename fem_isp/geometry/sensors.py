"""Regular layouts of sensors. Each function returns positions (n, d) and outward unit normals (n, d)."""

from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from fem_isp.geometry.image import grid_points
from fem_isp.runtime.errors import InputError

#: Far beyond any real array, so that a mistyped count is refused before it fills the memory.
MAX_SENSORS = 2**20


def box_sensors(lower: ArrayLike, upper: ArrayLike, per_side: int) -> tuple[np.ndarray, np.ndarray]:
    """Sensors on the box with these opposite corners, one side after another.

    In 1D they are the two ends. In 2D each side has ``per_side`` sensors from corner to corner, so a
    corner stands twice, with two normals. In 3D they are the centres of ``per_side``² cells a face.
    """
    low, high = _position(lower, "the box's lower corner"), _position(upper, "the box's upper corner")
    if low.shape != high.shape or not (low < high).all():
        raise InputError(f"the box's lower corner {low} must be below its upper corner {high} on every axis")
    dimension = low.size
    check_count(per_side, "the number of sensors a side", least=2 if dimension == 2 else 1)
    check_count(2 * dimension * int(per_side) ** (dimension - 1), "the number of sensors")
    fractions = np.linspace(0, 1, per_side) if dimension == 2 else (np.arange(per_side) + 0.5) / per_side
    ticks = [(1 - fractions) * start + fractions * end for start, end in zip(low, high, strict=True)]

    sensors, normals = [], []
    for axis in range(dimension):
        for level, sign in ((low[axis], -1.0), (high[axis], 1.0)):
            side = grid_points((*ticks[:axis], np.array([level]), *ticks[axis + 1 :]))
            normal = np.zeros_like(side)
            normal[:, axis] = sign
            sensors.append(side)
            normals.append(normal)
    return np.concatenate(sensors), np.concatenate(normals)


def ring_sensors(
    count: int, radius: float = 1.0, centre: ArrayLike | None = None, degrees: float = 360.0
) -> tuple[np.ndarray, np.ndarray]:
    """Sensors evenly spaced on a circle, anticlockwise from the +x axis. An arc includes both its ends."""
    check_count(count, "the number of sensors")
    if not (isinstance(degrees, Real) and 0 < degrees <= 360):
        raise InputError(f"an arc must span more than 0 and at most 360 degrees, not {degrees!r}")
    angles = np.linspace(0, np.radians(degrees), count, endpoint=degrees < 360)
    return _around(np.column_stack([np.cos(angles), np.sin(angles)]), radius, centre)


def sphere_sensors(
    count: int, radius: float = 1.0, centre: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Sensors on a sphere along a Fibonacci spiral, which gives each nearly the same area."""
    check_count(count, "the number of sensors")
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    widths = np.sqrt(1 - heights**2)
    directions = np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights])
    return _around(directions, radius, centre)


def check_count(count: int, name: str, *, least: int = 1) -> None:
    """Refuse a number of sensors that is not a whole number from ``least`` to ``MAX_SENSORS``."""
    if isinstance(count, bool) or not isinstance(count, Integral) or not least <= count <= MAX_SENSORS:
        raise InputError(f"{name} must be a whole number from {least} to {MAX_SENSORS:,}, not {count!r}")


def _around(normals: np.ndarray, radius: float, centre: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    dimension = normals.shape[1]
    if not (isinstance(radius, Real) and 0 < radius < np.inf):
        raise InputError(f"the radius must be a positive number, not {radius!r}")
    middle = np.zeros(dimension) if centre is None else _position(centre, "the centre")
    if middle.size != dimension:
        raise InputError(f"the centre must have {dimension} coordinates, not {middle.size}")
    return middle + radius * normals, normals


def _position(value: ArrayLike, name: str) -> np.ndarray:
    fault = InputError(f"{name} must be one to three finite coordinates, not {value!r}")
    try:
        position = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        raise fault from None
    if position.ndim != 1 or not 1 <= position.size <= 3 or not np.isfinite(position).all():
        raise fault
    return position
