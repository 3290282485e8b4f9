"""From flags to the library's objects."""

from argparse import Namespace
from collections.abc import Iterable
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

_READING = "sensors wavelength frame sampling_rate layout length_unit time_unit encoding decimal variable"


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of these flags that the user set."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def recording_from(path: Path, arguments: Namespace) -> Recording:
    def load() -> Recording:
        recording = read(path, **given(arguments, _READING.split()))
        return condition(recording, **given(arguments, ("mute", "band", "time_offset", "remove_offset")))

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


def _sound_speed(text: str) -> float | Image:
    try:
        return float(text)
    except ValueError:
        if not Path(text).is_file():
            raise InputError(f"--sound-speed {text!r} is neither a number nor a file") from None
    return together(COMM, lambda: read_image(text, "sound_speed"))
