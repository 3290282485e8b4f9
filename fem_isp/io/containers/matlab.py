"""MATLAB files up to v7: numeric arrays and text, also within structs and cells.

scipy.io.loadmat reads only v4 for us, since from v5 on it trusts the file. In SciPy 1.18 one damaged type tag
is a segmentation fault, and a struct is inflated whole before the size of its fields can be checked.
"""

import math
import struct
import zlib
from collections.abc import Callable, Generator
from functools import partial
from typing import IO, Any

import numpy as np

from fem_isp.io.containers.variables import MAX_CELLS, Listing, Stored
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import check_size

_COMPRESSED, _UTF8 = 15, 16  # The format's codes for two ways in which an element may be stored.
# NumPy's type for each of the format's storage codes.
_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STORAGE[17] = "u2"  # UTF-16
_CELL, _STRUCT, _TEXT, _OPAQUE = 1, 2, 4, 17  # The format's codes for the classes of arrays without numbers.
# NumPy's type for each of the format's numeric classes.
_NUMERIC = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800  # Bits in an array's flags.
_PIECE_BYTES = 2**20  # The most bytes read or inflated at once, so that skipped data never fill the memory.

type _Reopen = Callable[[], _Cursor]


class _Cursor:
    """One variable of the file, read forwards. What it skips is never held in memory."""

    def __init__(self, stream: IO[bytes], offset: int, order: str) -> None:
        stream.seek(offset)
        kind, length = struct.unpack(order + "II", stream.read(8))
        self.order, self.position, self.file_end = order, 0, offset + 8 + length
        self._stream, self._inflater = stream, zlib.decompressobj() if kind == _COMPRESSED else None
        if not self._inflater:
            stream.seek(offset)

    def read(self, count: int) -> bytearray:
        data = bytearray()
        while len(data) < count:
            if not (piece := self._piece(min(count - len(data), _PIECE_BYTES))):
                raise EOFError("a variable is incomplete")
            data += piece
        return data

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(position - self.position, _PIECE_BYTES))

    def element(self, most: int = _PIECE_BYTES) -> tuple[int, bytearray]:
        """The next element's storage code and bytes."""
        self.read(-self.position % 8)
        (word,) = struct.unpack(self.order + "I", self.read(4))
        # Up to four bytes of data share the eight bytes of their tag.
        length = word >> 16 or struct.unpack(self.order + "I", self.read(4))[0]
        if length > most:
            raise ValueError("an element is longer than its array")
        return word & 0xFFFF, self.read(length)

    def verify(self) -> None:
        """Inflate to the end, where the checksum is."""
        while self._inflater and not self._inflater.eof:
            if not self._piece(_PIECE_BYTES) and not self._inflater.eof:
                raise EOFError("a compressed variable is incomplete")

    def _piece(self, most: int) -> bytes:
        left = self.file_end - self._stream.tell()
        if inflater := self._inflater:
            packed = inflater.unconsumed_tail or self._stream.read(min(left, _PIECE_BYTES // 64))
            if not (piece := inflater.decompress(packed, most)) and packed and not inflater.eof:
                return self._piece(most)
        else:
            piece = self._stream.read(min(left, most))
        self.position += len(piece)
        return piece


def list_matlab(stream: IO[bytes]) -> Listing:
    order = "<" if stream.read(128).endswith(b"IM") else ">"
    offset, file_size = 128, stream.seek(0, 2)
    while offset < file_size:
        cursor = (reopen := partial(_Cursor, stream, offset, order))()
        if (offset := cursor.file_end) > file_size:
            raise EOFError("it ends inside a variable")
        yield from _walk("", cursor, reopen)


def _walk(path: str, cursor: _Cursor, reopen: _Reopen) -> Generator[tuple[str, Stored], None, int]:
    """List the arrays in the matrix at the cursor, and return where it ends."""
    _, length = struct.unpack(cursor.order + "II", cursor.read(8))
    end = cursor.position + length
    if not length:
        return end
    (flags,) = struct.unpack_from(cursor.order + "I", cursor.element()[1])
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else tuple(np.frombuffer(cursor.element()[1], cursor.order + "u4").tolist())
    name, count = path + cursor.element()[1].decode(), math.prod(shape)
    if kind in (_CELL, _STRUCT) and count <= MAX_CELLS:
        members = (f"{name}{{{number}}}" for number in range(1, count + 1))
        if kind == _STRUCT:
            (width,) = struct.unpack(cursor.order + "i", cursor.element()[1])
            packed = bytes(cursor.element()[1])
            fields = [field.split(b"\0")[0].decode() for field in np.frombuffer(packed, f"S{width or 1}")]
            holders = [name] if count == 1 else [f"{name}({number})" for number in range(1, count + 1)]
            members = (f"{holder}.{field}" for holder in holders for field in fields)
        start = cursor.position
        for member in members:
            cursor.skip_to(start + -start % 8)
            start = yield from _walk(member, cursor, reopen)
    elif name:
        load = partial(_load, name, flags, shape, reopen, cursor.position)
        yield name, Stored(shape, load, kind in _NUMERIC and not flags & _LOGICAL_FLAG)
    return end


def _load(name: str, flags: int, shape: tuple[int, ...], reopen: _Reopen, start: int, index: Any) -> Any:
    kind = flags & 0xFF
    if flags & _COMPLEX_FLAG or kind not in (_TEXT, *_NUMERIC):
        raise InputError(f"{name} must be a plain array of real numbers: not complex, sparse or an object")
    check_size(name, shape)
    cursor = reopen()
    cursor.skip_to(start)
    storage, stored = cursor.element(8 * math.prod(shape))
    cursor.verify()
    if kind == _TEXT and not stored:
        return np.empty(0, str)
    if storage == _UTF8:
        values = np.array([ord(character) for character in stored.decode(errors="replace")])
    else:
        values = np.frombuffer(stored, cursor.order + _STORAGE[storage])
    values = values.reshape(shape, order="F")
    if kind == _TEXT:
        return np.array(["".join(map(chr, row)) for row in values])
    # MATLAB stores whole-valued doubles in the smallest type that holds them.
    with np.errstate(all="ignore"):
        return values[index].astype(_NUMERIC[kind])


def is_matlab_4(start: bytes) -> bool:
    """v4 has no signature, but starts with a type, a shape, a flag, and the length of the next name."""
    for order in "<>" if len(start) > 20 else "":
        code, _, _, is_complex, length = struct.unpack_from(order + "5I", start)
        if code < 2000 and is_complex < 2 and start[20:].find(0) + 1 == length > 1:
            return True
    return False


def list_matlab_4(stream: IO[bytes]) -> Listing:
    from scipy.io import loadmat, whosmat

    def load(name: str, shape: tuple[int, ...], index: Any) -> np.ndarray:
        check_size(name, shape)
        values = loadmat(stream, variable_names=[name])[name]
        if not isinstance(values, np.ndarray):
            raise InputError(f"{name} must be a plain array of real numbers, not a sparse one")
        return values[index]

    return [(n, Stored(size, partial(load, n, size), kind == "double")) for n, size, kind in whosmat(stream)]
