"""Read a map, such as a speed of sound or a source, with its axes."""

import itertools
import os
from pathlib import Path

import numpy as np

from fem_isp.geometry.image import Image
from fem_isp.io.containers.formats import open_variables
from fem_isp.io.containers.variables import Variables
from fem_isp.io.failures import naming
from fem_isp.io.units import LENGTH
from fem_isp.runtime.errors import InputError


def read_image(path: str | os.PathLike[str], name: str) -> Image:
    """Read a map over the vectors x, y and z from an .npz, MATLAB or HDF5 file. Not collective.

    A square array is taken as it stands, with x along its first axis, unless x and y are full grids.

    Args:
        path: The file, such as a result's source.npz.
        name: The array's name, such as "p" or "sound_speed".

    Returns:
        The image, with NaN kept. Its axes are in metres if the file states a ``length_unit``, and otherwise
        in the file's own units.

    Raises:
        InputError: The file cannot be read, or lacks the array or axes that fit it.
    """
    with naming(Path(path)), open_variables(Path(path)) as variables:
        values = variables.numbers(name)
        if values is None:
            raise InputError(f"it has no array named {name}; it holds {variables.listing()}")
        coordinates = _coordinates(variables)
        values = values.squeeze()
        if values.ndim > 1 and all(grid.shape == values.shape for grid in coordinates.values()):
            axes, order = _axes_of_grids(coordinates)
        else:
            axes, order = list(coordinates.values()), _axis_order(name, values.shape, coordinates)
        values = values.transpose(order)
        for index, axis in enumerate(axes):
            if axis[0] > axis[-1]:
                axes[index], values = axis[::-1], np.flip(values, index)
        unit = variables.unit_of(variables.find("x", "x_vec")) or variables.text("length_unit")
        if not (metres := LENGTH.size(unit or "m")):
            raise InputError(f"its unit of length must be one of {LENGTH.choices}, not {unit!r}")
        return Image(tuple(axis * metres for axis in axes), values)


def _coordinates(variables: Variables) -> dict[str, np.ndarray]:
    """The axes that the file has. One of a single position only says where a slice lies."""
    found = {axis: variables.numbers(axis, f"{axis}_vec") for axis in "xyz"}
    coordinates = {axis: v.squeeze() for axis, v in found.items() if v is not None and v.size > 1}
    if not coordinates:
        raise InputError(f"a map needs its axes x, y (and z) beside it; the file holds {variables.listing()}")
    for axis, values in coordinates.items():
        if not np.isfinite(values).all():
            raise InputError(f"the axis {axis} has a position that is not finite")
    return coordinates


def _axis_order(name: str, shape: tuple[int, ...], axes: dict[str, np.ndarray]) -> tuple[int, ...]:
    """Which of the array's axes is x, y and z, judged by their lengths."""
    lengths = tuple(axis.size for axis in axes.values())
    described = f"{name} has shape {shape}, and the axes {', '.join(axes)} have lengths {lengths}"
    if sorted(shape) != sorted(lengths) or any(axis.ndim != 1 for axis in axes.values()):
        raise InputError(f"{described}; each axis must be a vector that matches one side")
    every_order = itertools.permutations(range(len(shape)))
    orders = [order for order in every_order if tuple(shape[i] for i in order) == lengths]
    if shape != lengths and len(orders) > 1:
        raise InputError(f"{described}, which fit in several ways; save it in the order of the axes")
    return orders[0]


def _axes_of_grids(grids: dict[str, np.ndarray]) -> tuple[list[np.ndarray], tuple[int, ...]]:
    """The vectors behind the output of meshgrid or ndgrid, and the array axis along which each runs."""
    axes, order = [], []
    for name, grid in grids.items():
        varying = [side for side in range(grid.ndim) if (grid != grid.take([0], axis=side)).any()]
        if len(varying) != 1 or varying[0] in order or grid.ndim != len(grids):
            raise InputError(f"{name} is neither a vector nor one coordinate of a rectilinear grid")
        order.append(varying[0])
        axes.append(np.moveaxis(grid, varying[0], 0).reshape(grid.shape[varying[0]], -1)[:, 0])
    return axes, tuple(order)
