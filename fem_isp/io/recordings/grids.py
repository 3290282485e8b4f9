"""Traces that have two axes of sensors, as a planar array's often do."""

import math
from dataclasses import replace

import numpy as np

from fem_isp.geometry.image import grid_points
from fem_isp.io.recordings.contents import Contents
from fem_isp.io.recordings.stacks import Shape

# Positions are taken to be listed by row, or by column, if that order gives a mean step between neighbours
# of under this fraction of the other order's.
_SHORTER = 0.99


def grid_axis(contents: Contents, shape: Shape, column_major: bool) -> int | None:
    """The first of two axes that together count the sensors. The positions are put in the traces' order."""
    _expand_ticks(contents, shape)
    positions, notes = contents.positions, contents.notes
    count = len(positions)
    pairs = [axis for axis in range(len(shape) - 1) if 1 not in shape[axis : axis + 2]]
    pairs = [axis for axis in pairs if math.prod(shape[axis : axis + 2]) == count < math.prod(shape)]
    # The record's length may equal the count by chance.
    is_listed = shape.count(count) > (contents.t is not None and contents.t.size == count)
    way = "column by column" if column_major else "row by row"
    if not pairs or (is_listed and not positions.grid):
        if positions.grid:
            rows = np.arange(count).reshape(positions.grid).ravel("F" if column_major else "C")
            contents.positions = positions.selected(rows.tolist())
            notes.append(f"the traces are taken to run through the grid of positions {way}")
        return None
    grid = shape[pairs[0] : pairs[0] + 2]
    by_row, by_column = np.arange(count).reshape(grid), np.arange(count).reshape(grid, order="F")
    along_rows, along_columns = (_mean_step(positions.coordinates[rows]) for rows in (by_row, by_column))
    note = f"the traces are read as a grid of {grid[0]} by {grid[1]} sensors"
    if positions.grid == grid or along_rows < _SHORTER * along_columns:
        order = by_row
    elif along_columns < _SHORTER * along_rows:
        order = by_column
    else:
        order, note = by_column if column_major else by_row, f"{note}, whose positions are listed {way}"
    contents.positions = positions.selected(order.ravel().tolist())
    notes.append(note)
    return pairs[0]


def _expand_ticks(contents: Contents, shape: Shape) -> None:
    """Vectors x and y of one length list the sensors, unless the traces have two axes of that length."""
    positions, count = contents.positions, len(contents.positions)
    if count < 2 or len(positions.axis_names) != 2 or positions.grid:
        return
    sensor_axes = shape.count(count) - (contents.t is not None and contents.t.size == count)
    steps = np.diff(positions.coordinates, axis=0)
    is_square = sensor_axes == 2 < len(shape) or (not sensor_axes and count**2 in shape)
    if is_square and ((steps > 0).all(axis=0) | (steps < 0).all(axis=0)).all():
        points = grid_points(tuple(positions.coordinates.T))
        contents.positions = replace(positions, coordinates=points, grid=(count, count))


def _mean_step(points: np.ndarray) -> float:
    return sum(np.linalg.norm(np.diff(points, axis=axis), axis=-1).mean() for axis in (0, 1))
