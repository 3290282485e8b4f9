"""What the sensors heard."""

import math
import os
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_isp.geometry.sensors import as_points, check_sensor_count, unit_normals
from fem_isp.runtime.atomic import atomic_file
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 3  #: Of ``Recording.save``: 2 added impulse_response and conditioned, and 3 spike_time.
MAX_VALUES = 2**28  #: The most values in one array (2 GiB of doubles), whatever a file's header claims.
WATER = 1500.0  #: The speed of sound in water and soft tissue, in m/s, to within a tenth.


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """Traces at n sensors in d = 1, 2 or 3 dimensions, in any consistent units.

    It keeps copies of the arrays. Not collective: each rank holds all of it.

    Attributes:
        sensors: Positions (n, d), in any order.
        t: Increasing sample times (nt,), evenly spaced or not. The source fires at t = 0.
        pressure: u at the sensors (n, nt). NaN marks a missing sample.
        normal_derivative: ∂u/∂ν at the sensors (n, nt), if it was recorded.
        normals: Outward normals ν (n, d), scaled to unit length here.
        sound_speed: The speed of sound, if it is known and uniform.
        field_of_view: The lower and upper bound (d, 2) of the region that the scanner images.
        band: The edges (low, high) of the filter that the traces have passed through.
        axis_names: The user's name for each axis, such as ("x", "z") for a plane taken from 3D.
        raw_counts: Whether the file held a digitiser's integer counts.
        impulse_response: What a sensor records of one short pulse (m,), at the recording's sampling rate.
            Its scale is arbitrary. Zero delay is at its middle sample if its largest magnitude lies within 1%
            of its length of there, as in PATATO's files; otherwise it is at that largest magnitude.
        spike_time: When a laser's spike began, if ``condition`` found one.
        conditioned: The steps of ``condition`` that are settled, and are not chosen from the data again.
        notes: What was understood or assumed on the way here, one line each.

    Raises:
        InputError: A shape does not fit the others, or a value is out of range.
    """

    sensors: np.ndarray
    t: np.ndarray
    pressure: np.ndarray
    normal_derivative: np.ndarray | None = None
    normals: np.ndarray | None = None
    sound_speed: float | None = None
    field_of_view: np.ndarray | None = None
    band: tuple[float, float] | None = None
    axis_names: tuple[str, ...] = ()
    raw_counts: bool = False
    impulse_response: np.ndarray | None = None
    spike_time: float | None = None
    conditioned: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        sensors, t = as_points(real_array("sensors", self.sensors), "sensor"), _checked_times(self.t)
        count, dimension = sensors.shape
        check_sensor_count(count)
        check_number("spike_time", self.spike_time)
        notes, shape = list(map(str, self.notes)), (count, t.size)
        names = tuple(map(str, self.axis_names)) or ("x", "y", "z")[:dimension]
        if len(names) != dimension:
            raise InputError(f"axis_names is {names}, but the sensors are {dimension}D")
        fields = vars(self)
        fields["pressure"] = _checked_traces("pressure", self.pressure, shape, notes)
        optional: dict[str, Callable[[Any], Any]] = {
            "normal_derivative": lambda values: _checked_traces("normal_derivative", values, shape, notes),
            "normals": lambda values: unit_normals(real_array("normals", values), sensors),
            "sound_speed": _checked_speed,
            "field_of_view": lambda values: _checked_field_of_view(values, dimension),
            "band": checked_band,
            "impulse_response": checked_response,
        }
        fields |= {name: check(fields[name]) for name, check in optional.items() if fields[name] is not None}
        fields.update(sensors=sensors, t=t, axis_names=names, raw_counts=bool(self.raw_counts))
        fields.update(conditioned=tuple(map(str, self.conditioned)), notes=tuple(notes))

    def __repr__(self) -> str:
        held = "pressure" if self.normal_derivative is None else "pressure and its normal derivative"
        speed = f", sound speed {self.sound_speed:.6g}" if self.sound_speed else ""
        missing = f", {share:.2%} missing" if (share := np.isnan(self.pressure).mean()) else ""
        return (
            f"<Recording: {held} at {len(self.sensors)} sensors in {self.dimension}D, "
            f"{self.t.size} samples from t = {self.t[0]:.4g} to {self.t[-1]:.4g}{missing}{speed}>"
        )

    @property
    def dimension(self) -> int:
        """The number of coordinates of a sensor. Not collective."""
        return self.sensors.shape[1]

    def plot(self) -> "Figure":
        """Draw the sensors and their traces. Not collective; raises nothing.

        Returns:
            A Matplotlib figure, which a notebook shows, and which pyplot knows nothing of.
        """
        from fem_isp.io.pictures.recording import Units, draw_recording

        return draw_recording(None, self, units=Units.at_speed(self.sound_speed))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every field to an .npz file, atomically. ``fem_isp.read`` gives the same recording back.

        Not collective: call it on one rank.

        Args:
            path: The file. Like ``numpy.savez``, this replaces the one file that it is told to write.

        Raises:
            InputError: The file cannot be written.
        """
        # The oldest version that holds all the fields, so that older releases read what they can read whole.
        version = 1 if self.impulse_response is None and not self.conditioned else 2
        version = version if self.spike_time is None else 3
        arrays = {name: value for name, value in vars(self).items() if value is not None}
        arrays |= {name: np.array(arrays[name], dtype=str) for name in ("conditioned", "notes")}
        with atomic_file(path) as temporary:
            with temporary.open("wb") as stream:
                np.savez(stream, format_version=version, **arrays)
            # The comment, which readers pass over, tells it from a simulation by the first releases.
            with zipfile.ZipFile(temporary, "a") as archive:
                archive.comment = b"Recording.save"


def check_size(name: str, shape: tuple[int, ...], item_bytes: int = 8) -> None:
    """Refuse an array beyond the limit. Readers call this with a file's declared shape, before loading."""
    # A wide element, such as a long string, counts for as many numbers as would fill it.
    if math.prod(shape) * max(item_bytes, 8) > 8 * MAX_VALUES:
        raise InputError(
            f"{name} has shape {shape}, beyond the limit of {MAX_VALUES:,} values an array; "
            "save fewer samples or frames in one file"
        )


def real_array(name: str, values: Any) -> np.ndarray:
    """A copy in float64. Text and complex numbers are refused, where NumPy would convert them."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype.name}")
    check_size(name, array.shape)
    with np.errstate(all="ignore"):
        converted = array.astype(np.float64, order="C")
    return np.where(values.mask, np.nan, converted) if np.ma.isMA(values) else converted


def checked_band(band: Any) -> tuple[float, float]:
    """The edges of a pass band as two floats."""
    edges = real_array("the band", band)
    if edges.shape != (2,) or not 0 <= edges[0] < edges[1] < np.inf:
        raise InputError(f"the band must be two frequencies with 0 <= LOW < HIGH, not {edges.tolist()}")
    return float(edges[0]), float(edges[1])


def _checked_times(values: Any) -> np.ndarray:
    t = real_array("t", values)
    if t.ndim != 1 or t.size < 2:
        raise InputError(f"t has shape {t.shape}; it must be a vector of at least two times")
    if not np.isfinite(t).all():
        raise InputError(f"the time t[{np.argmin(np.isfinite(t))}] is missing or not finite")
    unsorted = np.flatnonzero(t[1:] <= t[:-1])
    if unsorted.size:
        i = unsorted[0]
        raise InputError(f"the times must increase, but t[{i + 1}] = {t[i + 1]:g} follows t[{i}] = {t[i]:g}")
    return t


def _checked_traces(name: str, values: Any, shape: tuple[int, int], notes: list[str]) -> np.ndarray:
    traces = real_array(name, values)
    if traces.shape != shape:
        expected = f"{shape[0]} sensors and {shape[1]} times"
        raise InputError(f"{name} has shape {traces.shape}, but there are {expected}")
    if (infinite := np.isinf(traces)).any():
        notes.append(f"{infinite.sum()} infinite samples of {name} are treated as missing")
        traces = np.where(infinite, np.nan, traces)
    if np.isnan(traces).all():
        raise InputError(f"{name} has no usable sample: every one is missing or not finite")
    return traces


def checked_response(values: Any) -> np.ndarray:
    response = real_array("impulse_response", values)
    if response.ndim != 1 or not (np.isfinite(response).all() and response.any()):
        raise InputError("impulse_response must be a vector of finite samples that are not all zero")
    return response


def _checked_speed(value: Any) -> float:
    speed = real_array("sound_speed", value)
    if speed.size != 1:
        raise InputError(f"sound_speed has shape {speed.shape}; give one number, or a map with `sound_speed`")
    check_number("the sound speed", speed.item(), above=0)
    return speed.item()


def _checked_field_of_view(values: Any, dimension: int) -> np.ndarray:
    bounds = real_array("field_of_view", values)
    if bounds.shape != (dimension, 2) or not (np.isfinite(bounds) & (np.diff(bounds) > 0)).all():
        raise InputError(f"field_of_view must hold a lower and a higher bound for each of {dimension} axes")
    return bounds
