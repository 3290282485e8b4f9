"""MATLAB files up to v7: numeric arrays, text, and the fields of structs.

scipy.io.loadmat is not used because it trusts the file. In SciPy 1.18 one damaged type tag is a segmentation
fault, and a struct is inflated whole before the size of its fields can be checked.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from fem_isp.io.containers.variables import Stored
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import MAX_VALUES, check_size

_COMPRESSED, _UTF8 = 15, 16
_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STORAGE[17] = "u2"  # UTF-16
_STRUCT, _TEXT, _OPAQUE = 2, 4, 17
_NUMERIC = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 1024
_MAX_BYTES = 8 * MAX_VALUES + _HEADER_BYTES

type _Elements = Iterator[tuple[int, memoryview]]


class _Matrix(NamedTuple):
    name: str
    matlab_class: int
    is_complex: bool
    shape: tuple[int, ...]
    contents: _Elements


@contextmanager
def open_matlab(path: Path) -> Iterator[dict[str, Stored]]:
    arrays: dict[str, Stored] = {}
    with path.open("rb") as stream:
        order = "<" if stream.read(128).endswith(b"IM") else ">"
        offset, file_size = 128, path.stat().st_size
        while offset < file_size:
            stream.seek(offset)
            kind, length = struct.unpack(order + "II", stream.read(8))
            fetch = partial(_fetch, stream, offset + 8, length, kind == _COMPRESSED)
            offset += 8 + length
            if offset > file_size:
                raise EOFError("it ends inside a variable")
            arrays |= _arrays(fetch, order)
        yield arrays


def _fetch(stream: IO[bytes], offset: int, length: int, compressed: bool, limit: int) -> memoryview:
    """The bytes of one variable, cut off at ``limit``."""
    stream.seek(offset)
    stored = stream.read(min(length, 2 * limit))
    if not compressed:
        return memoryview(stored)
    inflater = zlib.decompressobj()
    inflated = inflater.decompress(stored, limit)
    if len(inflated) < limit and not inflater.eof:
        raise EOFError("a compressed variable is incomplete")
    return memoryview(inflated)[8:]


def _arrays(fetch: Callable[[int], memoryview], order: str) -> dict[str, Stored]:
    header = _matrix(fetch(_HEADER_BYTES), order)
    if header.matlab_class == _STRUCT and math.prod(header.shape) == 1:
        contents = _matrix(fetch(_MAX_BYTES), order).contents
        (width,) = struct.unpack(order + "i", next(contents)[1])
        packed = bytes(next(contents)[1])
        fields = [packed[i : i + width].split(b"\0")[0].decode() for i in range(0, len(packed), width or 1)]
        return {
            f"{header.name}.{field}": Stored((), partial(_values, f"{header.name}.{field}", data, order))
            for field, (_, data) in zip(fields, contents, strict=False)
        }

    def load(index: Any) -> np.ndarray:
        check_size(header.name, header.shape)
        return _values(header.name, fetch(_MAX_BYTES), order, index)

    return {header.name: Stored(header.shape, load)} if header.name else {}


def _elements(data: memoryview, order: str) -> _Elements:
    offset = 0
    while offset + 8 <= len(data):
        kind, length = struct.unpack_from(order + "II", data, offset)
        if kind >> 16:
            # Up to four bytes of data share the eight bytes of their tag.
            yield kind & 0xFFFF, data[offset + 4 : offset + 4 + (kind >> 16)]
            offset += 8
        else:
            yield kind, data[offset + 8 : offset + 8 + length]
            offset += 8 + 8 * math.ceil(length / 8)
    raise EOFError("a variable is incomplete")


def _matrix(data: memoryview, order: str) -> _Matrix:
    elements = _elements(data, order)
    (flags,) = struct.unpack_from(order + "I", next(elements)[1])
    matlab_class = flags & 0xFF
    shape = () if matlab_class == _OPAQUE else tuple(np.frombuffer(next(elements)[1], order + "u4").tolist())
    name = bytes(next(elements)[1]).decode()
    return _Matrix(name, matlab_class, bool(flags & _COMPLEX_FLAG), shape, elements)


def _values(name: str, data: memoryview, order: str, index: Any) -> np.ndarray:
    if not data:
        return np.empty(0)
    matrix = _matrix(data, order)
    check_size(name, matrix.shape)
    if matrix.is_complex or matrix.matlab_class not in (_TEXT, *_NUMERIC):
        raise InputError(f"{name} must be a plain array of real numbers: not complex, sparse or a cell")
    storage, stored = next(matrix.contents)
    if storage == _UTF8:
        values = np.array([ord(character) for character in bytes(stored).decode()])
    else:
        values = np.frombuffer(stored, order + _STORAGE[storage])
    values = values.reshape(matrix.shape, order="F")
    if matrix.matlab_class == _TEXT:
        return np.array(["".join(map(chr, row)) for row in values])
    # MATLAB stores whole-valued doubles in the smallest type that holds them.
    with np.errstate(all="ignore"):
        return values[index].astype(_NUMERIC[matrix.matlab_class])
