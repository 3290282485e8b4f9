"""Finding what a scanner adds to the wave, or loses of it: a spike, offsets, clipping, dead channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial import KDTree

from fem_isp.traces.filters import bandpass
from fem_isp.traces.noise import bandwidth, bridged, estimate_noise, evenly_sampled, recorded, spans_of
from fem_isp.traces.recording import WATER, Recording
from fem_isp.traces.walls import along_a_wall, silent_stretches

FEWEST_CROSSINGS = 0.03  #: Array widths that sound must cover in a record, or its speed or units are wrong.
FEWEST_SENSORS = 8  #: Channels needed to tell a fault that they all share from the wave itself.
FEWEST_SAMPLES = 48  #: Samples needed in a trace to tell a fault that all channels share from the wave.
_SPIKE_WINDOW = 0.15  # A laser's spike is sought until sound has covered this fraction of the array's width.
# At a straight array, a flat layer also reaches all channels at once. So there a laser's spike is sought only
# until sound has covered this fraction of the array's width.
_SPIKE_WINDOW_IF_STRAIGHT = 0.04
_SPIKE_OVER_QUIET = 8  # A laser's spike is at least this many times as steep as the quiet samples after it.
_LATE_SPIKE_WINDOW = 0.35  # A very steep spike is sought until sound has covered this fraction of the array.
# A late spike must be this many times as steep as any wave in the record. The rim of a disc at the centre of
# a ring also reaches all channels at once, but its far side follows and is equally steep.
_LATE_SPIKE_OVER_WAVES = 3
_LONGEST_TAIL = 5  # The mute that covers a spike's tail lasts at most this many times the spike's duration.
_QUIET_START = 0.03  # A record starts quiet if its first 5% has under this fraction of the whole's scatter.
_QUIET_WHITE_START = 0.3  # A start of white noise is quiet with under this fraction of the record's scatter.
_OFFSET_OVER_QUIET = 30  # A channel has an offset if it rests this many times a quiet start's scatter from 0.
_OFFSET_OVER_WHITE = 5  # A start of white noise shows an offset if it lies this many scatters from 0.
_OFFSET_OVER_DRIFT = 3  # With no quiet start, an offset must be this many times the drift of the median.
_CLIPPING_MARGIN = 0.02  # A clipped level holds more samples than this fraction of the range just below it.
_STRETCHES = 16  # A channel's power is averaged over windows of which this many fill the record.
_NEIGHBOURS = 12  # A channel is compared with this many nearest sensors, to judge whether it is deaf.
_DEAF_CONTRAST = 0.4  # A deaf channel's log(loudest / quiet power) is under this fraction of its neighbours'.
# A channel is called deaf only if its neighbours all hear well: their log contrasts must lie this many
# standard deviations above that of noise. Otherwise it may just face away from straight vessels' sound.
_DEAF_SIGMAS = 3
_EXCESS_NOISE = 4  # A channel is faulty if its steady noise is this many times the median channel's.
_STEADY_NOISE = 2.5  # Noise is steady if its loudest window is under this many times as rough as a quiet one.
_NOISE_CONTRAST = 3.5  # Noise alone gives log(loudest / quiet power) up to this / √(periods in a window).
_MAX_NOISE_CONTRAST = 2.3  # A log(loudest / quiet power) above this is never put down to noise.


def is_array(recording: Recording) -> bool:
    """Whether it is pressure alone, from enough sensors to be a scanner's."""
    count, samples = recording.pressure.shape
    return recording.normal_derivative is None and count >= FEWEST_SENSORS and samples >= FEWEST_SAMPLES


def likely_speed(recording: Recording) -> float:
    """The recording's sound speed; or 1; or that of water, if the record is far too short for 1."""
    too_short = recording.t[-1] < FEWEST_CROSSINGS * np.ptp(recording.sensors, axis=0).max()
    return recording.sound_speed or (WATER if too_short else 1.0)


def spike(recording: Recording) -> tuple[float, float] | None:
    """When a laser's spike begins, and when its tail is over: a burst in most channels, before any wave."""
    t, sensors = recording.t, recording.sensors
    extents = np.linalg.svd(sensors - sensors.mean(axis=0), compute_uv=False)
    crossing = np.ptp(sensors, axis=0).max() / likely_speed(recording)
    is_straight = extents[-1] < 0.01 * extents[0]
    reach = int(np.searchsorted(t, (_SPIKE_WINDOW_IF_STRAIGHT if is_straight else _SPIKE_WINDOW) * crossing))
    moving = spans_of(recording.pressure) > 0
    if not (0 < reach < t.size // 2 and moving.any()):
        return None
    traces = bridged(recording.pressure[moving], t, t)
    steps = np.median(np.abs(np.diff(traces)), axis=0)
    steepness = uniform_filter1d(steps, 5)
    first, peak = 0, int(np.argmax(steepness))
    latest = min(_LATE_SPIKE_WINDOW * crossing, t[t.size // 2])
    is_late = not is_straight and peak >= reach and t[peak] < latest
    others = np.delete(steepness, slice(max(peak - reach // 2, 0), peak + reach // 2 + 1)).max(initial=0)
    if is_late and t[-1] + t[peak] > crossing and steepness[peak] > _LATE_SPIKE_OVER_WAVES * others:
        first = peak - reach // 2
    peak = first + int(np.argmax(steepness[first : first + reach]))
    quiet = np.quantile(steepness[peak : first + 2 * reach], 0.25)
    if steepness[peak] <= max(_SPIKE_OVER_QUIET * quiet, steepness[first + 2 * reach :].max(initial=0) / 4):
        return None
    burst = peak + 1 + int(np.flatnonzero(steepness[peak : first + reach + 1] > 2 * quiet)[-1])
    # steps[i] leads from sample i to i + 1. If steps[0] is large, the record may begin within the spike.
    rise = int(np.argmax(steps[:burst] > steps[:burst].max() / _SPIKE_OVER_QUIET))
    start = float(t[rise + 1 if rise else 0])
    # The tail is over once the channels' common level has settled to within the noise.
    duration = burst - (rise if first else int(np.searchsorted(t, 0)))
    last = min(first + min(_LONGEST_TAIL * duration, 2 * reach), t.size - 1)
    if last <= burst:
        return start, float(t[burst])
    common = np.median(traces[:, burst : last + 1] - traces[:, [last]], axis=0)
    return start, float(t[burst + np.argmax(np.abs(common) <= quiet / 2)])


def baselines(traces: np.ndarray, step: float) -> tuple[np.ndarray, bool]:
    """Each channel's resting level, and whether the channels clearly rest away from zero.

    ``step`` is the digitiser's: 1 for counts, and 0 if it is not known.
    """
    # A constant channel may be padding, so it does not vote on whether there are offsets.
    resting, live = np.nan_to_num(np.fmax.reduce(traces, axis=1)), spans_of(traces) > 0
    if not live.any():
        return resting, bool(resting.any())
    rows = traces[live]
    present = ~np.isnan(rows)
    counts, places = present.sum(axis=1, keepdims=True), np.cumsum(present, axis=1)
    starts = np.where(places <= np.maximum(4, counts // 20), rows, np.nan)
    (whole, whole_scatter), (lead, lead_scatter), spans = _levels(rows), _levels(starts), spans_of(rows)
    # A wave need not average to zero, so the quiet before it arrives is the better level, where there is one.
    steps = [np.diff(row[~np.isnan(row)]) for row in starts]
    roughness = np.median(np.abs(np.concatenate([*steps, [0]])))
    is_white = roughness > np.median(lead_scatter)
    quiet = _QUIET_WHITE_START if is_white else _QUIET_START
    if np.median(lead_scatter) <= quiet * np.median(whole_scatter):
        clearance = _OFFSET_OVER_WHITE if is_white else _OFFSET_OVER_QUIET
        levels, away = lead, np.abs(lead) > clearance * lead_scatter + 0.01 * spans + step / 2
    else:
        tail = _medians(np.where(places > counts - np.maximum(4, counts // 4), rows, np.nan))
        drift = np.maximum.reduce([np.abs(lead - whole), np.abs(tail - whole), whole_scatter / 4])
        levels, away = whole, np.abs(whole) > _OFFSET_OVER_DRIFT * drift + step / 2
    resting[live] = levels
    return resting, bool(away.mean() >= 0.5)


def _levels(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's median, and its median distance from it."""
    levels = _medians(rows)
    return levels, _medians(np.abs(rows - levels[:, None]))


def _medians(rows: np.ndarray) -> np.ndarray:
    """As ``np.nanmedian`` along each row, which is several times slower. NaN sorts last."""
    last = np.count_nonzero(~np.isnan(rows), axis=1, keepdims=True) - 1
    return np.take_along_axis(np.sort(rows), (last + np.arange(2)) // 2, axis=1).mean(axis=1)


def clipped(traces: np.ndarray, line_times: np.ndarray | None = None) -> np.ndarray:
    """Mask the samples that pile up at the extreme of all channels or of one. Give ``line_times`` in 1D."""
    spans = spans_of(traces)
    found, moving = np.zeros(traces.shape, dtype=bool), spans > 0
    if not moving.any():
        return found
    traces, levels = traces[moving], np.unique(traces[np.nanargmax(spans)])
    # A coarse digitiser repeats every value, so look at least two of its steps below.
    near = max(_CLIPPING_MARGIN * spans[moving].max(), 2.5 * np.nanmin(np.diff(levels)))
    # In 1D a simulated wave can have a flat top, so traces without noise are never called clipped.
    if line_times is not None and estimate_noise(traces, line_times).additive < 1e-3 * near:
        return found
    # The silence at either end of a record is also constant, but is not clipping.
    rest = np.nanmedian(traces, axis=1, keepdims=True)
    for sign in (1, -1):
        values = sign * traces
        for axis in (None, 1):
            rail = np.nanmax(values, axis=axis, keepdims=True)
            on = (values == rail) & (rail - sign * rest > 5 * near) & (np.abs(rail) > near)
            on &= ~on[:, :1] | ~np.logical_and.accumulate(on, axis=1)
            below = (values < rail) & (values > rail - near)
            piled = on.sum(axis=axis, keepdims=True) > np.maximum(below.sum(axis=axis, keepdims=True), 3)
            found[moving] |= on & piled & (on[:, 1:] & on[:, :-1]).any(axis=axis, keepdims=True)
    return found


def deaf(recording: Recording) -> np.ndarray:
    """The channels that show only noise, although those around them hear a wave clearly.

    A channel's *contrast* is log(loudest power / quiet power), over windows of the record.
    """
    is_live, t, traces = evenly_sampled(recording)
    if (live := np.flatnonzero(is_live)).size <= _NEIGHBOURS or t.size <= FEWEST_SAMPLES:
        return live[:0]
    is_noisy = _excess_noise(traces)
    top = max(bandwidth(traces[~is_noisy], t), 2 * _STRETCHES / np.ptp(t))
    power = uniform_filter1d(bandpass(traces, t, (top / 8, top)) ** 2, t.size // _STRETCHES)
    quiet, loud = np.quantile(power, [0.25, 1], axis=1)
    contrast = np.log((loud + 1e-300) / (np.abs(quiet) + 1e-12 * loud + 1e-300))
    sensors = recording.sensors[live]
    nearest = KDTree(sensors).query(sensors, _NEIGHBOURS + 1)[1]
    around = np.median(contrast[nearest], axis=1)
    # The contrast that noise alone can show. It is larger where a window holds few periods.
    by_chance = _NOISE_CONTRAST / np.sqrt(top * np.ptp(t) / _STRETCHES)
    flat = min(by_chance, _MAX_NOISE_CONTRAST)
    is_flat = (contrast < flat) & (contrast < _DEAF_CONTRAST * around) & (np.ptp(traces, axis=1) > 0)
    hearing = np.ma.log(np.ma.array(contrast[nearest], mask=is_flat[nearest]))
    beside = hearing[:, 1 : 2 * recording.dimension - 1].mean(axis=1).filled(np.inf)
    lowest = np.minimum(hearing.mean(axis=1), beside) - _DEAF_SIGMAS * hearing.std(axis=1)
    is_sure = (lowest > np.log(flat)).filled(False) & (around > 1.5 * by_chance)
    return live[is_noisy | (is_flat & is_sure)]


def _excess_noise(traces: np.ndarray) -> np.ndarray:
    """Which channels are far rougher than most, and as rough at one time as at another."""
    steps = np.abs(np.diff(traces))
    roughness = np.median(steps, axis=1)
    quiet, loud = np.quantile(uniform_filter1d(steps, traces.shape[1] // _STRETCHES), [0.25, 1], axis=1)
    typical = np.median(roughness)
    return (roughness > _EXCESS_NOISE * typical) & (typical > 0) & (loud < _STEADY_NOISE * quiet)


def faults(recording: Recording) -> dict[str, Any]:
    """The ``dead_channels`` by index, and the count of ``missing_samples`` in the others after the mute.

    A channel is dead if it has no f. On a wall, it is dead if it lacks the part that is not the wall's zero,
    unless a whole stretch does: that is how a wall that was not heard is given.
    """
    parts = np.isnan([*recorded(recording).values()])
    missing, is_empty = parts.any(axis=0), parts.all(axis=2)
    on_wall = silent_stretches(recording)[0].any(axis=0)
    is_unheard = on_wall & is_empty.any(axis=0)
    dead = np.where(on_wall, is_unheard & ~along_a_wall(recording.sensors, is_unheard), is_empty[0])
    first_unmuted = np.argmin(missing.all(axis=0))
    count = int(missing[~dead, first_unmuted:].sum())
    return {"dead_channels": np.flatnonzero(dead).tolist(), "missing_samples": count}


def listed(channels: Sequence[int]) -> str:
    return "(counting from 0): " + ", ".join(map(str, channels[:12])) + (", ..." if channels[12:] else "")
