"""HDF5 files, MATLAB v7.3 among them, read without ever opening another file."""

import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import h5py
import numpy as np

from fem_isp.io.containers.variables import MAX_CELLS, Listing, Stored
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import check_size


@contextmanager
def open_hdf5(stream: IO[bytes]) -> Iterator[Listing]:
    # Given a stream, HDF5 takes no lock. Locks fail on network file systems, and on a file open elsewhere.
    with h5py.File(stream, "r") as file:
        yield _walk("", file, set())


def _walk(name: str, node: Any, seen: set[Any]) -> Listing:
    """The datasets and attributes at and below a node. None stands for a link that leaves the file."""
    if node is None:
        yield name, Stored((), partial(_load, name, None))
        return
    keys = list(node.attrs) if h5py.h5a.get_num_attrs(node.id) else []
    for key in keys:
        if not key.startswith("MATLAB_"):
            about = node.attrs.get_id(key)
            shape, is_numeric = about.shape or (), about.dtype.kind in "iuf"
            yield f"{name}@{key}", Stored(shape, partial(_attribute, node, key), is_numeric)
    if isinstance(node, h5py.Dataset) and not _is_cell(node):
        kind = _matlab_class(node) if "MATLAB_class" in keys else ""
        # MATLAB writes column by column, so HDF5 sees the axes reversed.
        shape = (node.shape or ())[:: -1 if kind else 1]
        is_numeric = node.dtype.kind in "iufc" and kind not in ("char", "logical")
        yield name, Stored(shape, partial(_load, name, node), is_numeric)
    elif node.id not in seen and not isinstance(node, h5py.Datatype):
        seen.add(node.id)
        for path, member in _members(name, node):
            yield from _walk(path, member, seen)


def _members(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(node, h5py.Group):
        prefix = name and name + ("." if _matlab_class(node) else "/")
        # MATLAB keeps the contents of its cells under these names.
        keys = (key for key in node if key not in ("#refs#", "#subsystem#"))
        yield from ((prefix + key, _member(node, key)) for key in keys)
        return
    struct, _, field = name.rpartition(".")
    is_cell = _matlab_class(node) or not struct
    for number, reference in enumerate(node[...].ravel(), 1):
        if reference:
            yield f"{name}{{{number}}}" if is_cell else f"{struct}({number}).{field}", node.file[reference]


def _member(group: h5py.Group, key: str) -> Any:
    """The member of this name, if hard links alone lead to it or to the place that it points at."""
    link = group.get(key, getlink=True)
    if not isinstance(link, h5py.SoftLink):
        return group[key] if isinstance(link, h5py.HardLink) else None
    node = group.file
    for step in filter(None, posixpath.normpath(posixpath.join(group.name, link.path)).split("/")):
        if not (isinstance(node, h5py.Group) and isinstance(node.get(step, getlink=True), h5py.HardLink)):
            return None
        node = node[step]
    return node


def _matlab_class(node: Any) -> str:
    return str(np.asarray(node.attrs.get("MATLAB_class", ""), dtype=str))


def _is_cell(dataset: h5py.Dataset) -> bool:
    is_list = h5py.check_ref_dtype(dataset.dtype) is h5py.Reference and 0 < (dataset.size or 0) <= MAX_CELLS
    return is_list and not (dataset.external or dataset.is_virtual)


def _attribute(node: Any, key: str, index: Any) -> np.ndarray:
    value = node.attrs[key]
    values = np.empty(0) if isinstance(value, h5py.Empty) else np.asarray(value)
    return values.astype(str) if values.dtype == object else values


def _load(name: str, dataset: h5py.Dataset | None, index: Any) -> np.ndarray:
    if dataset is None or dataset.external or dataset.is_virtual:
        raise InputError(f"{name} is a broken link or is stored in other files; store the data in its place")
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty", 0):
        return np.empty(0)
    if "MATLAB_object_decode" in dataset.attrs:
        raise InputError(f"{name} is a MATLAB object; save it as a plain array")
    storage = dataset.id.get_create_plist()
    filters = [storage.get_filter(number)[0] for number in range(storage.get_nfilters())]
    if lacking := [code for code in filters if not h5py.h5z.filter_avail(code)]:
        raise InputError(f"{name} is packed by HDF5's plugin filter {lacking[0]}; save it again with gzip")
    matlab_class = _matlab_class(dataset)
    index = index[::-1] if matlab_class and index is not ... else index
    check_size(name, np.broadcast_to(False, dataset.shape)[index].shape, dataset.dtype.itemsize)
    check_size(f"a chunk of {name}", dataset.chunks or (), dataset.dtype.itemsize)
    if h5py.check_string_dtype(dataset.dtype):
        return np.asarray(dataset.asstr("utf-8", errors="replace")[()], dtype=str)
    if dataset.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not complex numbers, cells or records")
    values = np.asarray(dataset[index])
    if matlab_class == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values.T)])
    return values.T if matlab_class else values
