"""Samples that were filled in, and not recorded: the rest of a buffer, or channels that an array lacks."""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.spatial import KDTree

from fem_isp.traces.faults import FEWEST_SENSORS
from fem_isp.traces.noise import estimate_noise, spans_of
from fem_isp.traces.recording import Recording
from fem_isp.traces.walls import groups, in_stretches

_WINDOW = 16  # A run of constant samples is judged by this many recorded samples next to it.
_FALSE_ALARM_RATE = 1e-9  # A constant run is padding only if noise would give it with less probability.
_ABRUPT_STEP = 0.2  # Next to padding, steps keep this fraction of their usual size; a wave would fade out.
_SHORTEST_GAP = 33  # Zeros in the middle of a record count as a gap only in runs of this many samples.
_OVER_ONSET = 10  # The jump into a gap is this many times the step with which the wave first left zero.
_OVER_ROUNDING = 2.5  # The jump into a gap exceeds this many of the digitiser's smallest steps.
_NOISE_TURNS = 0.45  # Samples are noise if this fraction are local extrema, as 2/3 of white noise's are.
_COMMON_END = 0.9  # At the end of a buffer, this fraction of the channels turn constant at the same sample.
# A wave from the centre of an array also ends in all channels at once, but is the same in each. So next to
# a buffer's end the channels must differ from their mean by this fraction of their standard deviation.
_MIN_ASYMMETRY = 0.4
_MIN_NOISE = 1e-4  # Noise under this fraction of the traces' range is taken for a simulation's rounding.
_ARRIVAL_LEVEL = 0.02  # A wave has arrived once a trace has moved by this fraction of a loud channel's range.
_FADED_NOISE = 0.7  # Next to padded channels, one with under this fraction of the usual noise was tapered.
_FADED_RANGE = 0.25  # Next to padded channels, a clean one under this fraction of the usual range is tapered.


def padded_samples(traces: np.ndarray) -> np.ndarray:
    """Where the traces hold zeros, or end on a constant, that is not the silence of a clean wave."""
    ends = _padded_start(traces, traces[:, :1] == 0) | _padded_start(traces[:, ::-1], True)[:, ::-1]
    return ends | _gaps(traces)


def _gaps(traces: np.ndarray) -> np.ndarray:
    """Long runs of zeros after the start, in any channels. A wave falls silent as gently as it came."""
    is_zero = traces == 0
    before = np.logical_and.accumulate(is_zero, axis=1)
    later = is_zero & ~before
    if len(traces) < FEWEST_SENSORS or later.sum(axis=1).max() < _SHORTEST_GAP:
        return np.zeros_like(later)
    gaps = maximum_filter1d(minimum_filter1d(later, _SHORTEST_GAP, mode="constant"), _SHORTEST_GAP)
    rows = gaps.any(axis=1)
    steps = np.nan_to_num(np.abs(np.diff(traces[rows])))
    if not (moves := steps[steps > 0]).size:
        return np.zeros_like(later)
    jump = np.median(steps[np.diff(gaps[rows])])
    # The steps by which traces first leave zero. A shorter run of zeros at the start may be chance.
    onsets = steps[np.diff(before[rows]) & before[rows, _WINDOW // 4, None]]
    onset = np.median(onsets) if onsets.size else 0.0
    least = max(_ABRUPT_STEP * np.median(moves), _OVER_ONSET * onset, _OVER_ROUNDING * moves.min())
    return gaps & (jump > least)


def _padded_start(traces: np.ndarray, may_be: np.ndarray | bool) -> np.ndarray:
    runs = np.logical_and.accumulate((traces == traces[:, :1]) & may_be, axis=1)
    lengths, samples = runs.sum(axis=1), traces.shape[1]
    is_candidate = (lengths >= _WINDOW // 2) & (lengths <= samples - _WINDOW)
    rows = np.flatnonzero(is_candidate)
    beside = traces[rows[:, None], lengths[rows, None] + np.arange(_WINDOW)] - traces[rows, :1]
    if not len(beside := beside[np.isfinite(beside).all(axis=1)]):
        return np.zeros_like(runs)
    steps = np.diff(beside)
    rest = np.where(runs, np.nan, traces)[rows]
    is_abrupt = np.median(np.abs(steps[:, :4])) > _ABRUPT_STEP * np.nanmedian(np.abs(np.diff(rest)))
    # Noise that is in proportion to a wave lies on that wave, and not about the constant.
    is_centred = np.median(np.abs(beside.mean(axis=1)) - beside.std(axis=1)) < 0
    is_noise = is_centred and np.mean(steps[:, 1:] * steps[:, :-1] < 0) > _NOISE_TURNS
    alike = np.bincount(lengths[rows]).max()
    moving = np.count_nonzero(spans_of(traces) > 0)
    is_together = alike >= max(_COMMON_END * moving, FEWEST_SENSORS)
    varying = beside - beside.mean(axis=1, keepdims=True)
    is_buffer = is_together and np.std(varying - varying.mean(axis=0)) > _MIN_ASYMMETRY * np.std(varying)
    # A record may have been faded out before it was padded. Real noise never fades.
    is_sure = (is_noise or is_buffer) if is_abrupt else is_buffer and _is_noisy(rest, np.arange(samples))
    # The run must be too long for chance, given how often the digitiser repeats a value.
    is_long = max(np.mean(steps == 0), 1 / _WINDOW) ** lengths < _FALSE_ALARM_RATE
    return runs & (is_candidate & is_long & is_sure)[:, None]


def padded_channels(recording: Recording, traces: np.ndarray) -> np.ndarray:
    """Of its f or g, mask the channels that should not be constant, and tapered ones beside them."""
    sensors, spans = recording.sensors, spans_of(traces)
    constant, moving = spans == 0, spans > 0
    if not constant.any() or not moving.any():
        return np.zeros_like(constant)
    if _is_noisy(traces[moving], recording.t):
        # Among noisy channels a constant one is dead, since a working one would show noise too.
        sizes = np.ma.median(np.ma.masked_invalid(np.abs(np.diff(traces, 2))), axis=1).filled(np.nan)
        dead, share = constant, _FADED_NOISE
    else:
        group = groups(sensors, constant)
        dead = constant & np.isin(group, group[constant & _passed_by_the_wave(recording, traces)])
        sizes, share = spans, _FADED_RANGE
    group = groups(sensors, dead | (moving & (sizes < share * np.nanmedian(sizes[moving]))))
    return dead | np.isin(group, group[dead & in_stretches(sensors, constant)])


def _is_noisy(traces: np.ndarray, t: np.ndarray) -> bool:
    return bool(estimate_noise(traces, t).additive > _MIN_NOISE * np.median(spans_of(traces)))


def _passed_by_the_wave(recording: Recording, traces: np.ndarray) -> np.ndarray:
    """The channels whose neighbours heard the wave in time for it to have reached them too."""
    sensors, t, spans = recording.sensors, recording.t, spans_of(traces)
    first = traces[np.arange(len(traces)), np.argmin(np.isnan(traces), axis=1)]
    loud = np.abs(traces - first[:, None]) > _ARRIVAL_LEVEL * np.percentile(spans[spans > 0], 90)
    heard = np.flatnonzero(loud.any(axis=1))
    arrivals = t[loud[heard].argmax(axis=1)]
    if recording.sound_speed:
        slowness = 1 / recording.sound_speed
    else:
        # With no speed given, assume that the first arrival came from the middle of the array.
        slowness = max(arrivals.min(), 0) / (np.ptp(sensors, axis=0).max() / 2 or 1)
    distances, nearest = KDTree(sensors[heard]).query(sensors, [1, 2][: heard.size])
    return (arrivals[nearest] + slowness * distances).max(axis=1) < t[-1] - 0.1 * (t[-1] - t[0])
