"""Sensors' positions (n, d) and outward unit normals (n, d): regular layouts, and checks on any."""

import numpy as np
from numpy.typing import ArrayLike

from fem_isp.geometry.image import grid_points
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_number

MAX_SENSORS = 2**20  #: More sensors than any real array has: a mistyped count must not fill the memory.


def box_sensors(lower: ArrayLike, upper: ArrayLike, per_side: int) -> tuple[np.ndarray, np.ndarray]:
    """Sensors on the box with these opposite corners, one side after another. Not collective.

    In 1D they are the two ends. In 2D each side has ``per_side`` sensors from corner to corner, so a
    corner stands twice, with two normals. In 3D they are the centres of ``per_side`` × ``per_side``
    cells a face.

    Args:
        lower: The corner with the least coordinates.
        upper: The opposite corner.
        per_side: The number of sensors along each side.

    Returns:
        Positions (n, d), in the units of the arguments, and outward unit normals (n, d).

    Raises:
        InputError: An argument is out of range.
    """
    low, high = (as_points(np.atleast_2d(corner), "corner").ravel() for corner in (lower, upper))
    if low.shape != high.shape or not (low < high).all():
        raise InputError(f"the box's lower corner {low} must be below its upper corner {high} on every axis")
    dimension = low.size
    check_number("the number of sensors a side", per_side, least=2 if dimension == 2 else 1, whole=True)
    check_sensor_count(2 * dimension * int(per_side) ** (dimension - 1))
    fractions = np.linspace(0, 1, per_side) if dimension == 2 else (np.arange(per_side) + 0.5) / per_side
    ticks = [(1 - fractions) * start + fractions * end for start, end in zip(low, high, strict=True)]

    sides = [
        grid_points((*ticks[:axis], np.array([corner[axis]]), *ticks[axis + 1 :]))
        for axis in range(dimension)
        for corner in (low, high)
    ]
    normals = np.kron(np.eye(dimension, dtype=int), [[-1], [1]]).repeat(len(sides[0]), axis=0)
    return np.concatenate(sides), normals.astype(float)


def ring_sensors(
    count: int, radius: float = 1.0, centre: ArrayLike | None = None, degrees: float = 360.0
) -> tuple[np.ndarray, np.ndarray]:
    """Sensors evenly spaced on a circle, anticlockwise from the +x axis. Not collective.

    Args:
        count: The number of sensors.
        radius: The circle's radius.
        centre: Its centre, by default the origin.
        degrees: The angle that the sensors span. An arc includes both its ends.

    Returns:
        Positions (n, d), in the units of the arguments, and outward unit normals (n, d).

    Raises:
        InputError: An argument is out of range.
    """
    check_sensor_count(count)
    check_number("the arc's angle", degrees)
    if not 0 < degrees <= 360:
        raise InputError(f"an arc must span more than 0 and at most 360 degrees, not {degrees!r}")
    angles = np.linspace(0, np.radians(degrees), count, endpoint=degrees < 360)
    return _around(np.column_stack([np.cos(angles), np.sin(angles)]), radius, centre)


def sphere_sensors(
    count: int, radius: float = 1.0, centre: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Sensors on a sphere along a Fibonacci spiral, which gives each nearly the same area. Not collective.

    Args:
        count: The number of sensors.
        radius: The sphere's radius.
        centre: Its centre, by default the origin.

    Returns:
        Positions (n, d), in the units of the arguments, and outward unit normals (n, d).

    Raises:
        InputError: An argument is out of range.
    """
    check_sensor_count(count)
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    widths = np.sqrt(1 - heights**2)
    directions = np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights])
    return _around(directions, radius, centre)


def check_sensor_count(count: int) -> None:
    check_number("the number of sensors", count, least=1, whole=True)
    if count > MAX_SENSORS:
        raise InputError(f"there are {count:,} sensors, beyond the limit of {MAX_SENSORS:,}")


def as_points(values: ArrayLike, name: str, dimension: int | None = None) -> np.ndarray:
    """A copy of the values as a finite (n, d) array. ``name`` is what an error calls one row."""
    try:
        points = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"each {name} must be a row of numbers") from None
    if points.ndim != 2 or points.shape[1] not in ((dimension,) if dimension else (1, 2, 3)):
        width = dimension or "1, 2 or 3"
        raise InputError(f"each {name} must be a row of {width} coordinates, but the shape is {points.shape}")
    if (unusable := np.flatnonzero(~np.isfinite(points).all(axis=1))).size:
        raise InputError(f"{name} {unusable[0]} (counting from 0) has a missing or non-finite coordinate")
    return points


def unit_normals(values: ArrayLike, sensors: np.ndarray) -> np.ndarray:
    normals = as_points(values, "normal", sensors.shape[1])
    if len(normals) != len(sensors):
        raise InputError(f"there are {len(sensors)} sensors, but {len(normals)} normals")
    lengths = np.hypot.reduce(np.abs(normals), axis=1, keepdims=True)
    if not lengths.all():
        raise InputError(f"the normal of sensor {lengths.argmin()} is zero")
    # Dividing again would change the last digit each time a recording is copied or saved.
    return normals if np.allclose(lengths, 1, rtol=0, atol=1e-14) else normals / lengths


def _around(normals: np.ndarray, radius: float, centre: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    check_number("the radius", radius, above=0)
    middle = 0.0 if centre is None else as_points(np.atleast_2d(centre), "centre", normals.shape[1])
    return middle + radius * normals, normals
