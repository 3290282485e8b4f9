"""HDF5 files, MATLAB v7.3 among them, read without ever opening another file."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_isp.io.containers.variables import Variables
from fem_isp.io.failures import decoding
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import check_size

if TYPE_CHECKING:
    import h5py


@contextmanager
def open_hdf5(path: Path) -> Iterator["h5py.File"]:
    import h5py

    # Locks fail on read-only and network file systems, where scans often live.
    with decoding("HDF5"), h5py.File(path, "r", locking=False) as file:
        yield file


def member(group: "h5py.Group", name: str) -> Any:
    """The group or dataset at a path below ``group``, or None."""
    import h5py

    node = group
    for step in name.split("/"):
        link = node.get(step, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            return None
        if not isinstance(link, h5py.HardLink):
            raise InputError(f"{name} is a link, and links are not followed; store the data in its place")
        node = node[step]
    return node


def load(dataset: Any, trailing_indices: tuple[int, ...] = ()) -> np.ndarray:
    """A dataset, or its slice at these indices of the last axes. Text comes back as ``str``."""
    import h5py

    name = dataset.name.lstrip("/")
    if not isinstance(dataset, h5py.Dataset):
        raise InputError(f"{name} is a group, not an array")
    if dataset.external or dataset.is_virtual:
        raise InputError(
            f"{name} is stored in other files, which are not followed; store the data in its place"
        )
    if dataset.shape is None:
        return np.empty(0)
    width = () if dataset.dtype.itemsize <= 8 else (dataset.dtype.itemsize // 8,)
    check_size(name, dataset.shape[: dataset.ndim - len(trailing_indices)] + width)
    check_size(f"a chunk of {name}", (dataset.chunks or ()) + width)
    if h5py.check_string_dtype(dataset.dtype):
        return np.asarray(dataset.asstr(errors="replace")[()], dtype=str)
    if dataset.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not complex numbers, cells or records")
    return np.asarray(dataset[(..., *trailing_indices)])


def hdf5_variables(file: "h5py.File") -> Variables:
    """The datasets at the top and one group down, which is where MATLAB keeps a struct's fields."""
    import h5py

    paths: list[str] = []
    for name in file:
        if name.startswith("#"):
            continue
        is_group = isinstance(file.get(name, getlink=True), h5py.HardLink) and isinstance(
            file[name], h5py.Group
        )
        paths += [f"{name}/{field}" for field in file[name]] if is_group else [name]
    return Variables({path.replace("/", "."): partial(_load_variable, file, path) for path in paths})


def _load_variable(file: "h5py.File", path: str) -> np.ndarray:
    dataset = member(file, path)
    values = load(dataset)
    if "MATLAB_class" not in dataset.attrs:
        return values
    if dataset.attrs.get("MATLAB_empty", 0):
        return np.empty(0)
    if "MATLAB_object_decode" in dataset.attrs:
        raise InputError(f"{path} is a MATLAB object; save it as a plain array")
    # MATLAB writes column by column, so HDF5 sees the axes reversed.
    if dataset.attrs["MATLAB_class"] in (b"char", "char"):
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values.T)])
    return values.T
