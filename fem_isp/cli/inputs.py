"""From flags to the library's objects."""

import inspect
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_isp.geometry.image import Image, padded
from fem_isp.io.maps import read_image
from fem_isp.io.models import read_model
from fem_isp.io.recordings.read import read
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import together
from fem_isp.traces.conditioning import condition
from fem_isp.traces.recording import Recording

COMM = MPI.COMM_WORLD


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of these flags that the user set."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """Its keyword-only parameters, each of which has a flag of the same name or none."""
    return [name for name, p in inspect.signature(function).parameters.items() if p.kind is p.KEYWORD_ONLY]


def recording_from(path: Path, arguments: Namespace) -> Recording:
    def load() -> Recording:
        recording = read(path, **given(arguments, keywords_of(read)))
        return condition(recording, **given(arguments, keywords_of(condition)))

    return together(COMM, load)


def equation_from(arguments: Namespace) -> dict[str, Any]:
    """``WaveEquation``'s arguments and any ``source``: the model file's, overridden by the flags."""
    flags = given(arguments, ("nonlinearity", "coefficient", "initial_velocity", "cutoff"))
    if arguments.sound_speed is not None:
        flags["sound_speed"] = _sound_speed(arguments.sound_speed)
    model = together(COMM, lambda: read_model(arguments.model)) if getattr(arguments, "model", None) else {}
    for name in ("coefficient", "sound_speed") if flags.keys() & {"coefficient", "sound_speed"} else ():
        model.pop(name, None)
    return model | flags


def formula_or_map(text: str) -> str | Image:
    """A formula as it stands, or the source in a map file, with zero where the map has no value."""
    if Path(text).suffix.lower() not in (".npz", ".mat"):
        return text
    return padded(together(COMM, lambda: read_image(text, "p")))


def _sound_speed(text: str) -> float | str | Image:
    if text == "auto":
        return text
    try:
        return float(text)
    except ValueError:
        if not Path(text).is_file():
            raise InputError(f"--sound-speed {text!r} is not a number, a file or auto") from None
    return together(COMM, lambda: read_image(text, "sound_speed"))
