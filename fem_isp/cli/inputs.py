"""From flags to the library's objects."""

import inspect
import os
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_isp.equation.unknowns import checked_ranges
from fem_isp.geometry.image import Image
from fem_isp.io.containers.formats import BINARY_SUFFIXES
from fem_isp.io.maps import read_image
from fem_isp.io.models import read_model
from fem_isp.io.recordings.read import read
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import together
from fem_isp.traces.conditioning import condition
from fem_isp.traces.recording import Recording

COMM = MPI.COMM_WORLD


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The values of the named flags that the user set."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """A function's keyword-only parameters. Where one has a flag, that has the same name."""
    return [name for name, p in inspect.signature(function).parameters.items() if p.kind is p.KEYWORD_ONLY]


def recording_from(path: Path, arguments: Namespace) -> Recording:
    def load() -> Recording:
        recording = read(path, **given(arguments, keywords_of(read)))
        return condition(recording, **given(arguments, keywords_of(condition)))

    return together(COMM, load)


def equation_from(arguments: Namespace) -> dict[str, Any]:
    """``WaveEquation``'s arguments and any ``source``: the model file's, overridden by the flags."""
    flags = given(arguments, ("nonlinearity", "coefficient", "initial_velocity", "cutoff"))
    model = together(COMM, lambda: read_model(arguments.model)) if arguments.model else {}
    if ranges := _ranges(getattr(arguments, "unknown", [])):
        flags["unknowns"] = checked_ranges(model.get("unknowns", {})) | ranges
    if arguments.sound_speed is not None:
        flags["sound_speed"] = _sound_speed(arguments.sound_speed, "unknowns" in model | flags)
    if arguments.westervelt is not None:
        flags["westervelt"] = _field(arguments.westervelt, "westervelt")
    if arguments.loss:
        flags["loss"], *order = (_field(word, "loss") for word in arguments.loss)
        if len(order) > 1:
            raise InputError(f"--loss takes B and perhaps ORDER, not {len(arguments.loss)} values")
        flags |= {"loss_order": order[0]} if order else {}
    for name in ("coefficient", "sound_speed") if flags.keys() & {"coefficient", "sound_speed"} else ():
        model.pop(name, None)
    return model | flags


def formula_or_map(text: str, name: str = "p") -> str | Image:
    """A formula as it stands, or the array of this name in a map file."""
    if not text.lower().endswith(BINARY_SUFFIXES):
        return text
    return together(COMM, lambda: read_image(text, name))


def _field(text: str, name: str) -> float | str | Image:
    try:
        return float(text)
    except ValueError:
        return formula_or_map(text, name)


def _ranges(triples: list[list[str]]) -> dict[str, list[str]]:
    names = [name for name, *_ in triples]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--unknown {twice[0]} is given twice")
    return {name: [end.strip() for end in ends] for name, *ends in triples}


def _sound_speed(text: str, has_unknowns: bool) -> float | str | Image:
    """It is a formula only in unknowns. Any other text names a map file, whatever its suffix."""
    speed = _field(text, "sound_speed")
    if not isinstance(speed, str) or speed == "auto" or has_unknowns:
        return speed
    if not os.path.isfile(text):
        raise InputError(f"--sound-speed {text!r} is not a number, a file or auto")
    return together(COMM, lambda: read_image(text, "sound_speed"))
