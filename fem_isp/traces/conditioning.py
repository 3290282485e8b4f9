"""Preparing a scanner's traces: muting, clipping, padding, offsets and filtering."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_number
from fem_isp.traces import faults
from fem_isp.traces.filters import bandpass
from fem_isp.traces.noise import bridged, recorded
from fem_isp.traces.padding import padded_channels, padded_samples
from fem_isp.traces.recording import Recording, checked_band
from fem_isp.traces.walls import in_corners, silent_stretches

# Traces beyond this size, or below its inverse, have sums of squares that no float holds.
_LARGEST = 1e140


def condition(
    recording: Recording,
    *,
    mute: float | None = None,
    band: tuple[float, float] | None = None,
    time_offset: float = 0.0,
    remove_offset: bool | None = None,
) -> Recording:
    """In this order: shift the times, leave out padding, mute, leave out clipping, remove offsets, filter.

    ``reconstruct`` calls this with its defaults, so call it yourself only to override them. Times and
    frequencies are in the recording's units. Not collective.

    Args:
        recording: The recording, which is not changed.
        mute: Samples before this time become missing, and have no effect on the later steps. By default,
            those of a laser's spike, if the traces show one. 0 keeps them.
        band: The edges (low, high) of a zero-phase filter, in cycles per unit of time. Low may be 0.
        time_offset: Added to every time, so that the source fires at t = 0.
        remove_offset: By default, offsets are removed from raw counts, and from a scanner's pressure, that
            visibly sit on one. Once that is decided or the traces are filtered, they no longer count as raw.

    Returns:
        The conditioned recording, with a note on each step that changed it.

    Raises:
        InputError: If a setting does not suit the record, as with a band beyond its sampling rate; or
            if the traces are too large or too small to square.
    """
    check_number("`time_offset`", time_offset)
    if remove_offset not in (None, True, False):
        raise InputError(f"remove_offset must be True, False or None, not {remove_offset!r}")
    peak = max(np.nanmax(np.abs(part)) for part in recorded(recording).values())
    if peak and not 1 / _LARGEST < peak < _LARGEST:
        raise InputError(f"the traces' peak is {peak:.1g}: check how the file was read, or rescale them")
    if time_offset:
        spike_time = None if recording.spike_time is None else recording.spike_time + time_offset
        note = f"{time_offset:g} is added to the times"
        recording = _noted(recording, note, t=recording.t + time_offset, spike_time=spike_time)
    settled, is_array = recording.conditioned, faults.is_array(recording)
    if "padding" not in settled:
        recording = _left_out(recording, "padding", "samples of constant padding", padded_samples)
    if spike := faults.spike(recording) if is_array and "mute" not in settled else None:
        recording = replace(recording, spike_time=spike[0])
    if mute is not None:
        recording = _muted(recording, mute, "are muted")
    elif spike:
        recording = _muted(recording, spike[1], "hold the laser's spike, and are muted (`mute` overrides)")
    if "clipping" not in settled:
        t = recording.t if recording.dimension == 1 else None
        recording = _left_out(recording, "clipping", "clipped samples", lambda part: faults.clipped(part, t))
    if remove_offset is False:
        recording = _noted(recording, "the channels' offsets are kept, as asked", "offset", raw_counts=False)
    elif remove_offset or recording.raw_counts or (is_array and "offset" not in settled):
        recording = _without_offsets(recording, only_if_visible=not remove_offset)
    if band is not None and checked_band(band) != recording.band:
        recording = _filtered(recording, checked_band(band))
    return recording


def screen(recording: Recording) -> Recording:
    """Mark channels that are stuck, padded or deaf as missing, in f and in g separately."""
    (walls, fillers), changes = silent_stretches(recording), {}
    # In the corner of a soft wall, g is zero as well.
    is_right = walls | (walls[0] & in_corners(recording.sensors)) if walls[0].any() else walls
    for k, (name, traces) in enumerate(recorded(recording).items()):
        others = np.where((is_right[k] | fillers[k])[:, None], np.nan, traces)
        stuck = fillers[k] | padded_channels(recording, others)
        if faults.is_array(recording):
            stuck[faults.deaf(recording)] = True
        if stuck.any():
            changes[name] = np.where(stuck[:, None], np.nan, traces)
    if not changes:
        return recording
    dead = np.flatnonzero(np.isnan([*changes.values()]).all(axis=2).any(axis=0)).tolist()
    return _noted(recording, f"dead channels are left out {faults.listed(dead)}", **changes)


def _noted(recording: Recording, note: str, *settled: str, **changes: Any) -> Recording:
    notes = recording.notes if note in recording.notes[-1:] else (*recording.notes, note)
    steps = tuple(sorted({*recording.conditioned, *settled}))
    return replace(recording, notes=notes, conditioned=steps, **changes)


def _left_out(recording: Recording, step: str, what: str, find: Callable[..., np.ndarray]) -> Recording:
    parts = recorded(recording)
    found = np.array([find(part) for part in parts.values()])
    if not found.any():
        return recording
    note = f"{found.sum()} {what} ({found.mean():.2%} of all) are left out"
    kept = np.where(found, np.nan, list(parts.values()))
    return _noted(recording, note, step, **dict(zip(parts, kept, strict=True)))


def _muted(recording: Recording, mute: float, why: str) -> Recording:
    check_number("`mute`", mute)
    t = recording.t
    # A sample at the very time of the mute stays, however its time was rounded.
    early = t < mute - 1e-6 * np.diff(t).min()
    if np.count_nonzero(~early) < 2:
        raise InputError(f"`mute={mute:g}` leaves nothing of a record that ends at {t[-1]:g}; check its unit")
    changes = {name: np.where(early, np.nan, traces) for name, traces in recorded(recording).items()}
    return _noted(recording, f"the {early.sum()} samples before t = {mute:.4g} {why}", "mute", **changes)


def _without_offsets(recording: Recording, *, only_if_visible: bool) -> Recording:
    changes = {}
    for name, traces in recorded(recording).items():
        baselines, visible = faults.baselines(traces, float(recording.raw_counts))
        if visible or not only_if_visible:
            changes[name] = traces - baselines[:, None]
    if not changes:
        return recording
    note = f"each channel's offset is removed from {' and '.join(changes)}"
    note += " (`remove_offset=False` keeps it)" if only_if_visible else ""
    return _noted(recording, note, "offset", raw_counts=False, **changes)


def _filtered(recording: Recording, band: tuple[float, float]) -> Recording:
    t, (low, high) = recording.t, band
    nyquist, slowest = 0.5 / np.median(np.diff(t)), 1 / (t[-1] - t[0])
    if high > 1.001 * nyquist:
        raise InputError(f"`band` reaches {high:g}, but the samples hold frequencies only up to {nyquist:g}")
    if high < slowest:
        raise InputError(f"`band` ends at {high:g}, below a cycle in the record ({slowest:g}); give it in Hz")
    earlier = recording.band or band
    common = (max(low, earlier[0]), min(high, earlier[1]))
    if common[0] >= common[1]:
        raise InputError(f"`band` lies outside {earlier[0]:g} to {earlier[1]:g}, the traces' earlier filter")
    changes = {
        name: np.where(np.isnan(traces), np.nan, bandpass(bridged(traces, t, t), t, band))
        for name, traces in recorded(recording).items()
    }
    note = f"the traces are filtered to the band from {low:g} to {high:g}"
    # Filtering hides or imitates the faults that the other steps look for, so mark those steps as settled.
    settled = ("padding", "mute", "clipping", "offset")
    return _noted(recording, note, *settled, band=common, raw_counts=False, **changes)
