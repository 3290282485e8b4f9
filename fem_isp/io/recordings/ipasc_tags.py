"""The IPASC tags that change what the traces mean. Each is applied, or named in a note."""

import numpy as np

from fem_isp.io.containers.variables import Variables
from fem_isp.io.recordings.contents import Contents, are_counts

_HALF_POWER = 0.896  # Our filter's upper −3 dB frequency over its band's edge. IPASC gives −3 dB points.
_NOT_APPLIED = {
    "element_dependent_gain": "it may be a calibration, so the gain stays in the traces",
    "pulse_energy": "the source is not divided by it",
    "frequency_response": "it gives no phase, so it is no impulse response",
    "angular_response": "the sensors are taken to hear all directions alike",
    "detector_geometry": "the sensors are taken for points",
    "pulse_width": "the pulse is taken to be instant",
}


def tag(file: Variables, *names: str) -> np.ndarray | None:
    """An acquisition tag's numbers, unless they are a placeholder: text, NaN, or nothing but 0 or -1."""
    values = file.numbers(*(f"meta_data/{name}" for name in names))
    if values is None or not np.isfinite(values).any() or np.isin(values, (0, -1)).all():
        return None
    return values


def apply_tags(file: Variables, contents: Contents, rate: float | None) -> None:
    in_time, gain = (tag(file, name) for name in ("time_gain_compensation", "overall_gain"))
    if in_time is not None and (in_time != 1).any():
        _undo_time_gain(in_time, contents)
    if gain is not None and gain.size == 1 and gain.item() != 1:
        contents.pressure = contents.pressure / gain.item()
        contents.notes.append(f"the traces are divided by their overall gain, {gain.item():g}")
    elif gain is not None and (gain != 1).any():
        contents.notes.append("overall_gain is not one number, so the gain stays in the traces")
    if rate and (points := tag(file, "frequency_domain_filter")) is not None:
        _take_filter(points, rate, contents)
    for field, consequence in _NOT_APPLIED.items():
        name = next((name for name in file.names if name.endswith(field)), None)
        values = file.load(name)
        # A mesh describes a detector as text. Elsewhere text is a placeholder, and 0 or 1 changes nothing.
        is_mesh = values.dtype.kind == "U" and "facet" in str(values.flat[0])
        if is_mesh or (values.dtype.kind != "U" and not np.isin(np.nan_to_num(values), (0, 1, -1)).all()):
            contents.notes.append(f"{field} is not applied: {consequence}")


def _undo_time_gain(gain: np.ndarray, contents: Contents) -> None:
    """Divide by the time gain compensation, since the model has no attenuation for it to make up for."""
    from fem_isp.traces.faults import clipped  # SciPy is slow to import.

    pressure, gain = contents.pressure, np.atleast_2d(gain.squeeze())
    count, samples = pressure.shape
    gain = gain if gain.shape[1] == samples else gain.T
    if gain.ndim != 2 or gain.shape[1] != samples or count % len(gain):
        contents.notes.append("time_gain_compensation does not fit the traces, so the gain stays in them")
        return
    # Once the gain is undone, conditioning could no longer see the digitiser's limit as a level.
    if (on_rail := clipped(pressure)).any():
        contents.notes.append(f"{on_rail.sum():,} clipped samples are left out")
        pressure = np.where(on_rail, np.nan, pressure)
    # The digitiser adds its offset after the amplifier. Divided, it would become a drift.
    level = np.nanmedian(pressure, axis=1, keepdims=True)
    if are_counts(pressure) and np.nanmedian(np.abs(level)) > np.nanmedian(np.abs(pressure - level)):
        pressure = pressure - level
        contents.notes.append("each channel's median is subtracted as its offset, before the gain is undone")
    contents.pressure = pressure / np.tile(np.where(gain > 0, gain, np.nan), (count // len(gain), 1))
    contents.notes.append("the time gain compensation is undone")


def _take_filter(points: np.ndarray, rate: float, contents: Contents) -> None:
    # -1 stands for the edge that a low-pass or a high-pass lacks.
    low, high = np.where(points > 0, points, 0).ravel() if points.size == 2 else (np.inf, 0)
    high = high if 0 < high < np.inf else rate
    if low < min(high, rate / 2):
        contents.band = np.array([low * _HALF_POWER, high / _HALF_POWER])
        edges = " to ".join(f"{edge:.3g}" for edge in contents.band)
        contents.notes.append(f"the file's filter is taken for a zero-phase band from {edges} Hz")
    else:
        contents.notes.append("frequency_domain_filter is not a low and a high frequency, and is ignored")
