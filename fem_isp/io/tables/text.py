"""Decoding a text file, whichever program saved it."""

import codecs
import re
from pathlib import Path

from fem_isp.io.containers.formats import SUPPORTED
from fem_isp.runtime.errors import InputError

MAX_TEXT_BYTES = 2**28  #: The largest text file read, since parsing takes many times its size in memory.

# The little-endian mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
# Invisible marks go; the typeset minus and East Asian full-width forms become ASCII.
_PLAIN = (
    dict.fromkeys((0xFEFF, 0x200B, 0x200E, 0x200F), "")
    | {0x2212: "-"}
    | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
)


def read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"it is beyond the limit of {MAX_TEXT_BYTES >> 20} MiB for text; save it as .npz")
    text, assumed = decode(path.read_bytes(), encoding)
    if assumed:
        notes.append(f"{path.name} is not Unicode and was read as Windows-1252; `encoding` overrides that")
    return text


def decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, with plain newlines, digits and signs; and whether its code page was a guess."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(data)
    assumed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not a known text encoding; check `encoding`") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"it is not {encoding} text, or is truncated; check `encoding`") from None
        # Code pages agree on digits. They differ only in names and units, which are refused if garbled.
        text, assumed = data.decode("cp1252", errors="replace"), True
    text = text.rstrip("\x1a")  # DOS's end-of-file mark
    if _CONTROL.search(text):
        raise InputError(f"it is a binary file of an unknown kind; {SUPPORTED}")
    return text.translate(_PLAIN).replace("\r\n", "\n").replace("\r", "\n"), assumed


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in every other byte."""
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.8 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    return None
