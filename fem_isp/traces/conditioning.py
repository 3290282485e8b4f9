"""Preparing a scanner's traces: muting, offsets, filtering, and finding dead channels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_number
from fem_isp.traces.noise import bridged, recorded
from fem_isp.traces.recording import Recording, checked_band

# Steep enough to part a band from its neighbours, and gentle enough not to ring for long.
_BUTTERWORTH_ORDER = 4
# A record starts quiet if its first twentieth scatters less than this share of what the whole does.
_QUIET = 0.03
# An offset shows if it is this many times the scatter: of a quiet start, or else of the whole trace.
_CLEAR_OF_QUIET, _CLEAR_OF_WAVE = 30, 3
# A wave has arrived once a trace has moved by this share of the loud channels' range.
_ARRIVED = 0.02


def condition(
    recording: Recording,
    *,
    mute: float | None = None,
    band: tuple[float, float] | None = None,
    time_offset: float = 0.0,
    remove_offset: bool | None = None,
) -> Recording:
    """Shift the times, mute, remove each channel's offset, and filter, in that order.

    Args:
        recording: The recording, which is not changed.
        mute: Samples before this time become missing, and have no effect on the later steps.
        band: The edges (low, high) of a zero-phase filter, in cycles per unit of time. Low may be 0.
        time_offset: Added to every time, so that the source fires at t = 0.
        remove_offset: By default, offsets are removed from raw counts that visibly sit on one.
            Once that is decided or the traces are filtered, they no longer count as raw.
    """
    check_number("`time_offset`", time_offset)
    if remove_offset not in (None, True, False):
        raise InputError(f"remove_offset must be True, False or None, not {remove_offset!r}")
    if time_offset:
        recording = _noted(recording, f"{time_offset:g} is added to the times", t=recording.t + time_offset)
    if mute is not None:
        recording = _muted(recording, mute)
    if remove_offset or (remove_offset is None and recording.raw_counts):
        recording = _without_offsets(recording, only_if_visible=not remove_offset)
    elif recording.raw_counts:
        recording = _noted(recording, "the channels' offsets are kept, as asked", raw_counts=False)
    if band is not None and checked_band(band) != recording.band:
        recording = _filtered(recording, checked_band(band))
    return recording


def bandpass(traces: np.ndarray, t: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """The filter of :func:`condition`, along the last axis of finite traces.

    Its gain is that of a Butterworth filter run forwards and backwards: one half at each edge. It is
    applied to the cosine transform, which mirrors the record at its ends. So it is linear, and for evenly
    spaced times it is its own adjoint.
    """
    from scipy.fft import dct, idct

    (low, high), even = band, _even_times(t)
    # Filtering the change from the first sample keeps a stuck channel exactly constant, for screen to find.
    level = traces[..., :1]
    changes = traces - level if even is t else _resampled(traces - level, t, even)
    frequencies = np.arange(even.size) * (even.size - 1) / (2 * even.size * (t[-1] - t[0]))
    with np.errstate(divide="ignore", over="ignore"):
        gain = 1 / (1 + (frequencies / high) ** (2 * _BUTTERWORTH_ORDER))
        if low > 0:
            gain /= 1 + (low / frequencies) ** (2 * _BUTTERWORTH_ORDER)
    filtered = idct(gain * dct(changes))
    return (filtered if even is t else _resampled(filtered, even, t)) + gain[0] * level


def screen(recording: Recording) -> Recording:
    """Mark dead channels as missing: those without a sample, and those stuck while the wave passes them."""
    pressure, derivative = recording.pressure, recording.normal_derivative
    spans = np.fmax.reduce(pressure, axis=1) - np.fmin.reduce(pressure, axis=1)
    stuck = _passed_by_the_wave(recording, np.flatnonzero(spans == 0), spans)
    dead = np.isnan(spans)
    dead[stuck] = True
    if not stuck.size and (derivative is None or np.isnan(derivative[dead]).all()):
        return recording
    changes = {name: np.where(dead[:, None], np.nan, traces) for name, traces in recorded(recording).items()}
    return _noted(recording, f"dead channels are left out {listed(np.flatnonzero(dead).tolist())}", **changes)


def faults(recording: Recording) -> dict[str, Any]:
    """The ``dead_channels`` by index, and the count of ``missing_samples`` in the others after the mute."""
    missing = np.isnan(recording.pressure)
    dead = missing.all(axis=1)
    first_unmuted = np.argmin(missing.all(axis=0))
    return {
        "dead_channels": np.flatnonzero(dead).tolist(),
        "missing_samples": int(missing[~dead, first_unmuted:].sum()),
    }


def listed(channels: Sequence[int]) -> str:
    return "(counting from 0): " + ", ".join(map(str, channels[:12])) + ", ..." * (len(channels) > 12)


def _noted(recording: Recording, note: str, **changes: Any) -> Recording:
    notes = recording.notes if note in recording.notes[-1:] else (*recording.notes, note)
    return replace(recording, notes=notes, **changes)


def _muted(recording: Recording, mute: float) -> Recording:
    check_number("`mute`", mute)
    t = recording.t
    # A sample at the very time of the mute stays, however its time was rounded.
    early = t < mute - 1e-6 * np.diff(t).min()
    if np.count_nonzero(~early) < 2:
        raise InputError(
            f"`mute={mute:g}` leaves nothing of a record that ends at t = {t[-1]:g}; check its unit"
        )
    changes = {name: np.where(early, np.nan, traces) for name, traces in recorded(recording).items()}
    return _noted(recording, f"the {early.sum()} samples before t = {mute:g} are muted", **changes)


def _without_offsets(recording: Recording, *, only_if_visible: bool) -> Recording:
    changes = {}
    for name, traces in recorded(recording).items():
        baselines, visible = _baselines(traces)
        if visible or not only_if_visible:
            changes[name] = traces - baselines[:, None]
    if not changes:
        return recording
    return _noted(
        recording,
        f"each channel's offset is removed from {' and '.join(changes)}",
        raw_counts=False,
        **changes,
    )


def _baselines(traces: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each channel's resting level, and whether the channels clearly rest away from zero."""
    live = ~np.isnan(traces).all(axis=1)
    rows = [row[~np.isnan(row)] for row in traces[live]]
    whole, whole_scatter = _levels(rows)
    lead, lead_scatter = _levels([row[: max(4, row.size // 20)] for row in rows])
    spans = np.array([np.ptp(row) for row in rows])
    # A wave need not average to zero, so the quiet before it arrives is the better level, where there is one.
    if np.median(lead_scatter) <= _QUIET * np.median(whole_scatter):
        levels, away = lead, np.abs(lead) > _CLEAR_OF_QUIET * lead_scatter + 0.01 * spans + 0.5
    else:
        tail = _levels([row[-max(4, row.size // 4) :] for row in rows])[0]
        drift = np.maximum(np.abs(lead - whole), np.abs(tail - whole))
        levels, away = whole, np.abs(whole) > _CLEAR_OF_WAVE * np.maximum(whole_scatter, drift) + 0.5
    baselines = np.zeros(len(traces))
    baselines[live] = levels
    return baselines, bool(away.mean() >= 0.5)


def _levels(rows: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's median, and its median distance from it."""
    levels = np.array([np.median(row) for row in rows])
    return levels, np.array([np.median(np.abs(row - level)) for row, level in zip(rows, levels, strict=True)])


def _filtered(recording: Recording, band: tuple[float, float]) -> Recording:
    t, (low, high) = recording.t, band
    nyquist, slowest = 0.5 / np.median(np.diff(t)), 1 / (t[-1] - t[0])
    if high > 1.001 * nyquist:
        raise InputError(f"`band` reaches {high:g}, but the samples hold frequencies only up to {nyquist:g}")
    if high < slowest:
        raise InputError(
            f"`band` ends at {high:g}, below one cycle in the record ({slowest:g}); give it in Hz"
        )
    earlier_low, earlier_high = recording.band or band
    common = (max(low, earlier_low), min(high, earlier_high))
    if common[0] >= common[1]:
        raise InputError(
            f"`band` lies outside {earlier_low:g} to {earlier_high:g}, to which the traces are filtered"
        )
    changes = {
        name: np.where(np.isnan(traces), np.nan, bandpass(bridged(traces, t, t), t, band))
        for name, traces in recorded(recording).items()
    }
    note = f"the traces are filtered to the band from {low:g} to {high:g}"
    return _noted(recording, note, band=common, raw_counts=False, **changes)


def _even_times(t: np.ndarray) -> np.ndarray:
    """``t`` itself if it is even up to rounding, or else a finer even grid over the same span."""
    steps = np.diff(t)
    if np.abs(t - np.linspace(t[0], t[-1], t.size)).max() <= 0.05 * steps.mean():
        return t
    return np.linspace(t[0], t[-1], min(round(4 * steps.sum() / np.median(steps)), 16 * t.size) + 1)


def _resampled(traces: np.ndarray, t: np.ndarray, new_t: np.ndarray) -> np.ndarray:
    left = np.clip(np.searchsorted(t, new_t) - 1, 0, t.size - 2)
    share = (new_t - t[left]) / (t[left + 1] - t[left])
    return traces[..., left] * (1 - share) + traces[..., left + 1] * share


def _passed_by_the_wave(recording: Recording, constant: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Those constant channels whose neighbours heard the wave in time for it to have reached them too."""
    moving = np.flatnonzero(spans > 0)
    if not constant.size or not moving.size:
        return constant[:0]
    from scipy.spatial import KDTree

    sensors, t, traces = recording.sensors, recording.t, recording.pressure[moving]
    first = traces[np.arange(moving.size), np.argmin(np.isnan(traces), axis=1)]
    loud = np.abs(traces - first[:, None]) > _ARRIVED * np.percentile(spans[moving], 90)
    arrivals = np.where(loud.any(axis=1), t[loud.argmax(axis=1)], np.inf)
    if recording.sound_speed:
        slowness = 1 / recording.sound_speed
    else:
        # As if the first arrival had come from the middle of the array.
        slowness = max(arrivals.min(), 0) / (np.ptp(sensors, axis=0).max() / 2 or 1)
    distances, nearest = KDTree(sensors[moving]).query(sensors[constant], [1, 2][: moving.size])
    due = (arrivals[nearest] + slowness * distances).max(axis=1)
    return constant[due < t[-1] - 0.1 * (t[-1] - t[0])]
