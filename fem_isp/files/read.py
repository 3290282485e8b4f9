"""Read a recording from a file."""

import os
from pathlib import Path

from fem_isp.files.npz import open_npz
from fem_isp.recording import Recording


def read(path: str | os.PathLike[str], **options: object) -> Recording:
    with open_npz(Path(path)) as variables:
        names = ("sensors", "t", "pressure", "normal_derivative", "normals", "sound_speed")
        return Recording(**{name: variables.numbers(name) for name in names})  # type: ignore[arg-type]
