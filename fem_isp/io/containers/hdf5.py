"""HDF5 files, MATLAB v7.3 among them, read without ever opening another file."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fem_isp.io.containers.variables import Stored
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import check_size


@contextmanager
def open_hdf5(path: Path) -> Iterator[dict[str, Stored]]:
    arrays: dict[str, Stored] = {}

    def add(name: str, link: Any) -> None:
        if not isinstance(link, h5py.HardLink):
            arrays[name] = Stored((), partial(_load, name, None))
        elif not name.startswith("#") and isinstance(node := file[name], h5py.Dataset):
            # MATLAB writes column by column, so HDF5 sees the axes reversed.
            shape = (node.shape or ())[:: -1 if "MATLAB_class" in node.attrs else 1]
            arrays[name] = Stored(shape, partial(_load, name, node))

    # Locks fail on read-only and network file systems, where scans often live.
    with h5py.File(path, "r", locking=False) as file:
        file.visititems_links(add)
        yield arrays


def _load(name: str, dataset: h5py.Dataset | None, index: Any) -> np.ndarray:
    if dataset is None or dataset.external or dataset.is_virtual:
        raise InputError(f"{name} is a link or is stored in other files; store the data in its place")
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty", 0):
        return np.empty(0)
    if "MATLAB_object_decode" in dataset.attrs:
        raise InputError(f"{name} is a MATLAB object; save it as a plain array")
    matlab_class = dataset.attrs.get("MATLAB_class")
    index = index[::-1] if matlab_class and index is not ... else index
    check_size(name, np.broadcast_to(0, dataset.shape)[index].shape, dataset.dtype.itemsize)
    check_size(f"a chunk of {name}", dataset.chunks or (), dataset.dtype.itemsize)
    if h5py.check_string_dtype(dataset.dtype):
        return np.asarray(dataset.asstr(errors="replace")[()], dtype=str)
    if dataset.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not complex numbers, cells or records")
    values = np.asarray(dataset[index])
    if matlab_class in (b"char", "char"):
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values.T)])
    return values.T if matlab_class else values
