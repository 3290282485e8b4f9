"""Sensor positions, from an array or from a file of their own."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fem_isp.geometry.sensors import MAX_SENSORS, as_points, unit_normals
from fem_isp.io.containers.formats import container_of, open_variables
from fem_isp.io.containers.variables import Variables
from fem_isp.io.failures import naming
from fem_isp.io.options import FileOrArray, ReadOptions
from fem_isp.io.tables.table import Table, read_table
from fem_isp.io.units import LENGTH, split_unit
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import real_array

POSITION_NAMES: tuple[str, ...] = ("sensors", "positions", "sensor_positions", "detector_positions")
POSITION_NAMES += ("sensor.mask", "sensor_mask", "cart_sensor_mask")  # k-Wave's
_FILLER = re.compile(r"[(\[]1[)\]]|position|pos|coordinate|coord|sensor|detector|element|[\W_]")
_NUMERIC_ROLES = ("x", "y", "z", "nx", "ny", "nz")
_NAME_HEADINGS = ("", "name", "id", "label", "channel", "ch", "index", "number", "no", "nr")
_HEADER_ADVICE = "head the columns x, y, z, and optionally name, nx, ny, nz"


@dataclass(frozen=True)
class Positions:
    """Coordinates (n, d) in ``unit``, which is None where the file states none."""

    coordinates: np.ndarray
    normals: np.ndarray | None = None
    names: list[str] | None = None
    unit: str | None = None
    axis_names: tuple[str, ...] = ()
    grid: tuple[int, ...] = ()  # The grid's shape, if they were given as one. They run through it row by row.

    def __len__(self) -> int:
        return len(self.coordinates)

    def selected(self, rows: list[int]) -> "Positions":
        normals = None if self.normals is None else self.normals[rows]
        return replace(self, coordinates=self.coordinates[rows], normals=normals, names=None, grid=())


NO_POSITIONS = Positions(np.empty((0, 0)))


def read_positions(source: FileOrArray, options: ReadOptions, notes: list[str]) -> Positions:
    if not isinstance(source, str | os.PathLike):
        return positions_from_array(real_array("sensors", source))
    with naming(path := Path(source)):
        if container_of(path):
            with open_variables(path) as variables:
                positions = positions_in(variables)
                if not positions and len(variables.names) == 1:
                    positions = positions_in(variables, variables.names[0])
                if not positions:
                    raise InputError(f"no array is named sensors or positions, only {variables.listing()}")
                with variables.optional():
                    positions = replace(positions, names=list(variables.strings("names", "sensor_names")))
        else:
            positions = _from_table(read_table(path, options, notes), notes)
        # Checked here, a fault is blamed on this file and not on the traces'.
        as_points(positions.coordinates, "sensor")
        if positions.normals is not None:
            unit_normals(positions.normals, positions.coordinates)
        if positions.unit and not options.length_unit:
            LENGTH.settle(positions.unit, None)
        return positions


def positions_in(variables: Variables, *spellings: str) -> Positions:
    """The positions among a file's arrays, if there are any: one matrix, or else the vectors x, y and z."""
    name, axis_names = variables.find(*spellings or POSITION_NAMES), ""
    if (coordinates := variables.numbers_at(name)) is None:
        spelt = {axis: (f"sensor_{axis}", f"sensors.{axis}", f"sensor.{axis}", axis) for axis in "xyz"}
        names = {axis: found for axis in "xyz" if (found := variables.find(*spelt[axis]))}
        vectors = {a: v.squeeze() for a in names if (v := variables.numbers_at(names[a])) is not None}
        if (coordinates := _from_components(list(vectors.values()))) is None:
            return NO_POSITIONS
        axis_names = "".join(vectors)
        name = names[axis_names[0]]
    positions = positions_from_array(coordinates, variables.numbers("normals"))
    unit = variables.unit_of(name) or variables.text("length_unit")
    return replace(positions, unit=unit, axis_names=tuple(axis_names))


def _from_components(vectors: list[np.ndarray]) -> np.ndarray | None:
    """From x, y and perhaps z: each of the same shape, or the two ticks of a grid, or one number for all."""
    varying = [vector for vector in vectors if vector.ndim]
    if len(varying) < 2 or varying[0].ndim > 2:
        return None
    if len({vector.shape for vector in varying}) > 1:
        if [vector.ndim for vector in varying] != [1, 1] or varying[0].size * varying[1].size > MAX_SENSORS:
            return None
        vectors = [vector[:, None] if vector is varying[0] else vector for vector in vectors]
    return np.stack(np.broadcast_arrays(*vectors), axis=-1)


def positions_from_array(array: np.ndarray, normals: np.ndarray | None = None) -> Positions:
    """Positions from a row or a column a sensor, perhaps followed by unit normals; or from a grid."""
    array = array.squeeze() if array.ndim > 2 else array
    if array.ndim == 3 and array.size and {2, 3} & {array.shape[0], array.shape[2]}:
        axis = 2 if array.shape[2] in (2, 3) else 0
        grid = np.moveaxis(array, axis, 2)
        if normals is not None and normals.shape == array.shape:
            normals = np.moveaxis(normals, axis, 2).reshape(-1, grid.shape[2])
        return Positions(grid.reshape(-1, grid.shape[2]), normals, grid=grid.shape[:2])
    if array.ndim > 2 or array.size == 0:
        raise InputError(f"the positions have shape {array.shape}; they must be a list of coordinates")
    array = array.reshape(len(np.atleast_1d(array)), -1)
    array = array.T if array.shape[1] > max(array.shape[0], 3) else array
    columns = array.shape[1]
    if columns in (4, 6) and are_unit_vectors(array[:, columns // 2 :]):
        return Positions(array[:, : columns // 2], array[:, columns // 2 :])
    if columns > 3:
        is_mask = np.isin(array, (0, 1)).all()
        advice = "convert a k-Wave binary mask with grid2cart" if is_mask else "each has 1 to 3 coordinates"
        raise InputError(f"the positions have shape {array.shape}; {advice}")
    if normals is not None and normals.shape != array.shape and normals.ndim <= 2:
        normals = normals.reshape(-1, 1) if normals.ndim < 2 else normals.T
    return Positions(array, normals)


def are_unit_vectors(vectors: np.ndarray) -> bool:
    """Whether each row has length 1, to the two decimals that people type."""
    return bool(np.allclose(np.hypot.reduce(vectors, axis=1), 1, atol=0.02))


def _counts_rows(column: np.ndarray) -> bool:
    return column.size > 2 and any(np.array_equal(column, np.arange(column.size) + first) for first in (0, 1))


def _role(heading: str) -> str:
    """x, y, z, nx, ny or nz for the usual spellings of these headings."""
    plain = _FILLER.sub("", split_unit(heading)[0].lower())
    normal = re.fullmatch(r"(?:normal|nu|n)([xyz])|([xyz])normal", plain)
    return "n" + (normal[1] or normal[2]) if normal else plain


def _from_table(table: Table, notes: list[str]) -> Positions:
    if table.labels and {"x", "y"} <= set(map(_role, table.labels)):
        table = table.transposed()
    for heading in table.text_headings:
        if _role(heading) in _NUMERIC_ROLES:
            raise InputError(f"the column {heading!r} holds text; put any unit in the header instead")
    if table.headings is None:
        return _from_bare_table(table)
    headings, roles = table.headings, [_role(heading) for heading in table.headings]
    axes = [axis for axis in "xyz" if axis in roles]
    if not axes:
        raise InputError(f"no column is headed x, y or z, only {', '.join(headings[:8])}; {_HEADER_ADVICE}")
    for role in _NUMERIC_ROLES:
        if roles.count(role) > 1:
            raise InputError(f"{roles.count(role)} columns are headed {role}")
    normal_columns = [roles.index("n" + axis) for axis in axes if "n" + axis in roles]
    if 0 < len(normal_columns) < len(axes):
        raise InputError(f"the normals need a column for each axis: {', '.join('n' + axis for axis in axes)}")
    columns = [roles.index(axis) for axis in axes]
    name_columns = [column for column, role in enumerate(roles) if role in _NAME_HEADINGS]
    understood = columns + normal_columns + name_columns
    ignored = [heading for column, heading in enumerate(headings) if column not in understood]
    if ignored and len(axes) == 1:
        raise InputError(f"the column {ignored[0]!r} is not understood; {_HEADER_ADVICE}")
    if ignored:
        notes.append(f"these columns of the positions are ignored: {', '.join(ignored)}")
    names = table.labels
    if name_columns and len(set(names or ())) < len(table.values):
        names = [f"{number:.15g}" for number in table.values[:, name_columns[-1]]]
    coordinates, unit = _in_one_unit(table.values[:, columns], [split_unit(headings[i])[1] for i in columns])
    normals = table.values[:, normal_columns] if normal_columns else None
    return Positions(coordinates, normals, names, unit, tuple(axes))


def _from_bare_table(table: Table) -> Positions:
    values = table.values
    if table.labels and re.match(r"[+-]?\d*[.,]\d|[+-]?\d+ \D", table.labels[0]):
        raise InputError(f"{table.labels[0][:40]!r} is neither a name nor a plain number; {_HEADER_ADVICE}")
    if values.shape[1] > 1 and _counts_rows(values[:, 0]):
        if values.shape[1] <= 3:
            raise InputError(f"the first column could be the sensors' numbers or their x; {_HEADER_ADVICE}")
        values = values[:, 1:]
    positions = positions_from_array(values)
    return replace(positions, names=table.labels) if len(positions.coordinates) == len(values) else positions


def _in_one_unit(coordinates: np.ndarray, units: list[str | None]) -> tuple[np.ndarray, str | None]:
    """A unit in one heading serves for all. Differing units become metres."""
    stated = {unit for unit in units if unit}
    if len(stated) <= 1:
        return coordinates, next(iter(stated), None)
    sizes = [LENGTH.size(unit or "") for unit in units]
    if None in sizes:
        raise InputError(f"the axes have the units {', '.join(map(str, units))}; use one for all")
    return coordinates * np.array(sizes), "m"
