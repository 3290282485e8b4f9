"""Recognising by their content the outputs of the first three releases, which kept no ledger."""

import json
import re
import struct
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from fem_isp.io.containers.formats import open_variables
from fem_isp.runtime.atomic import array_names
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import Recording

_IMAGE_KEYS = {"format_version", "axis_names", "x", "p"}
_FRAME = re.compile(rb'<DataSet timestep="[^"]+" file="(wave/frame_\d{4,}\.vti)"/>')
# The header of a figure holds its 130 dots an inch, in dots a metre, and the name of what drew it.
_FIGURE = b"pHYs" + struct.pack(">II", 5118, 5118), b"Software\0Matplotlib"
_VOLUME = (b"IHDR" + struct.pack(">II", 1500, 760),)  # That of the 3D view holds its size in pixels.


def older_companions(report: dict[str, Any]) -> list[str] | None:
    """The images that may accompany p in the source.npz of such a release; None for a later one."""
    if "measures" in report:
        return None
    return ["p_std", "visibility", "initial_velocity"] if "plan" in report else ["p_std"]


def older_result(folder: Path) -> list[str]:
    """The names of its files. Its report says which there can be."""
    if not (report := _report(folder)) or (companions := older_companions(report)) is None:
        return []
    keys, shape = array_names(folder / "source.npz"), _shapes(folder / "source.npz").get("p", ())
    extent = b'WholeExtent="0 %d 0 %d 0 %d"' % tuple(size - 1 for size in (*shape, 1, 1, 1)[:3])
    ours = {"report.json": True, "source.npz": keys - {"y", "z", "sensors", *companions} == _IMAGE_KEYS}
    ours["source.vti"] = _header_has(folder / "source.vti", b'Scalars="p"', extent if shape else b"")
    stages = [name for name in ("contraction", "refinement") if report.get(name)]
    stages += ["backprojection"] * bool(report.get("scan"))
    for path in (folder / f"{stage}.npz" for stage in stages if len(stages) > 1):
        ours[path.name] = is_image(path) and shape in ((), _shapes(path).get("p"))
    if frames := _FRAME.findall(_start(folder / "wave.pvd", -1)):
        ours["wave.pvd"] = True
        ours |= {name: _header_has(folder / name, b'Scalars="u"') for name in map(bytes.decode, frames)}
    if report["settings"].get("domain"):
        # A user's file from DOLFINx has https in its namespace. Ours has http, except from the first release.
        text, names = _start(folder / "source.xdmf", -1), _shapes(folder / "source.h5")
        is_xdmf = b"source.h5:/Function/p/0" in text and (b'"http://www.w3' in text or "sensors" not in keys)
        holds_only_p = bool(names) and all(name.startswith(("Mesh/", "Function/p/")) for name in names)
        ours |= {"source.xdmf": is_xdmf, "source.h5": is_xdmf and holds_only_p}
    marks = {"source.png": _FIGURE, "source_std.png": _FIGURE, "source_3d.png": _VOLUME}
    if "plan" in report:  # The third release put each picture's name into it.
        marks = {name: (f"\0fem_isp: {name};".encode(),) for name in (*marks, "unknowns.png")}
    ours |= {name: _header_has(folder / name, *parts) for name, parts in marks.items()}
    return [name for name, is_ours in ours.items() if is_ours]


def is_older_inspection(path: Path) -> bool:
    """Such a figure is 832 pixels high, and 676 wide for the sensors and 728 for each further column."""
    sizes = (b"IHDR" + struct.pack(">II", 676 + 728 * columns, 832) for columns in range(1, 5))
    return any(_header_has(path, size, *_FIGURE) for size in sizes)


def is_older_simulation(path: Path) -> bool:
    names = array_names(path)
    if not {"format_version", "pressure", "notes"} <= names <= {"format_version", *Recording.__annotations__}:
        return False
    with zipfile.ZipFile(path) as archive:
        writer = archive.comment
    # The first two releases signed nothing. No scanner records ∂u/∂ν, and reading a file leaves notes.
    is_unsigned = not writer and "normal_derivative" in names and _shapes(path).get("notes") == (0,)
    return is_unsigned or writer == b"fem-isp simulate"


def is_image(path: Path) -> bool:
    return array_names(path) - {"y", "z"} == _IMAGE_KEYS


def _report(folder: Path) -> dict[str, Any]:
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        report = json.loads(_start(folder / "report.json", -1))
        if report["fem_isp_version"] and report["format_version"] and report["settings"].keys():
            return report
    return {}


def _start(path: Path, count: int = 1024) -> bytes:
    """A file's first bytes. There are none if it cannot be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return stream.read(count)
    return b""


def _header_has(path: Path, *parts: bytes) -> bool:
    return all(part in _start(path) for part in parts)


def _shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """Those of a file's arrays, by name. There are none if it cannot be read."""
    with suppress(InputError, OSError), open_variables(path) as variables:
        return {name: array.shape for name, array in variables.arrays.items()}
    return {}
