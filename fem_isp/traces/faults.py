"""Finding what a scanner adds to the wave, or loses of it: a spike, offsets, clipping, dead channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial import KDTree

from fem_isp.traces.filters import bandpass
from fem_isp.traces.noise import bandwidth, bridged, estimate_noise, spans_of
from fem_isp.traces.recording import Recording

#: Of sound in water and soft tissue, in metres a second, to within a tenth.
WATER = 1500.0
#: A record in which sound covers less than this share of the array has its speed or its units wrong.
FEWEST_CROSSINGS = 0.03
#: With fewer sensors or samples than these, what all channels share cannot be told from the wave.
FEWEST_SENSORS, FEWEST_SAMPLES = 8, 48
# A spike comes before sound has covered this share of the array's width. At a straight array a flat
# layer also reaches all channels at once, so there it must come sooner.
_SPIKE_REACH, _SPIKE_REACH_IF_STRAIGHT = 0.15, 0.04
# It is this many times as steep as the quiet that follows it.
_SPIKE_OVER_QUIET = 8
# A later one, up to this share, must be this many times as steep as any wave. The rim of a disc in the middle
# of a ring is heard in all channels at once too, but its far side then follows, and is as steep.
_LATE_REACH, _LATE_OVER_WAVES = 0.35, 3
# Its tail is followed for at most this many times its own duration.
_LONGEST_TAIL = 5
# A record starts quiet if its first twentieth scatters less than this share of what the whole does;
# or less than this share, if it is as rough as white noise.
_QUIET, _QUIET_IF_WHITE = 0.03, 0.3
# An offset shows if it is this many times the scatter: of a quiet start, of a white one, or else this many
# times the level's drift through the record.
_CLEAR_OF_QUIET, _CLEAR_OF_WHITE, _CLEAR_OF_WAVE = 30, 5, 3
# Clipping piles more samples on one value than lie within this share of the range below it.
_NEAR_RAIL = 0.02
# A channel's contrast is the logarithm of its loudest over its quiet power, each in this share of the record.
_STRETCHES = 16
# It is deaf if that is within chance, and below this share of the median among this many neighbours.
_DEAF, _NEIGHBOURS = 0.4, 12
# Straight vessels send little in some directions. So the neighbours' contrasts must also agree well enough to
# rule out such a gap: in logarithm, noise must lie this many standard deviations below them and the nearest.
_SURE = 3
# Or if its noise is this many times the typical channel's, and swells by less than this.
_NOISY, _STEADY = 4, 2.5
# Noise reaches a contrast of this, over the root of the periods in a stretch; and never counts beyond this.
_CHANCE, _MOST_BY_CHANCE = 3.5, 2.3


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
    reach = int(np.searchsorted(t, (_SPIKE_REACH_IF_STRAIGHT if is_straight else _SPIKE_REACH) * crossing))
    moving = spans_of(recording.pressure) > 0
    if not (0 < reach < t.size // 2 and moving.any()):
        return None
    traces = bridged(recording.pressure[moving], t, t)
    steps = np.median(np.abs(np.diff(traces)), axis=0)
    steepness = uniform_filter1d(steps, 5)
    first, peak = 0, int(np.argmax(steepness))
    is_late = not is_straight and peak >= reach and t[peak] < min(_LATE_REACH * crossing, t[t.size // 2])
    others = np.delete(steepness, slice(max(peak - reach // 2, 0), peak + reach // 2 + 1)).max(initial=0)
    if is_late and t[-1] + t[peak] > crossing and steepness[peak] > _LATE_OVER_WAVES * others:
        first = peak - reach // 2
    peak = first + int(np.argmax(steepness[first : first + reach]))
    quiet = np.quantile(steepness[peak : first + 2 * reach], 0.25)
    if steepness[peak] <= max(_SPIKE_OVER_QUIET * quiet, steepness[first + 2 * reach :].max(initial=0) / 4):
        return None
    burst = peak + 1 + int(np.flatnonzero(steepness[peak : first + reach + 1] > 2 * quiet)[-1])
    # A step leads from a sample to the next. One from the very first may be the spike's fall.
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
    # A constant channel rests where it is, and has no say: it may be padding.
    resting, live = np.nan_to_num(np.fmax.reduce(traces, axis=1)), spans_of(traces) > 0
    if not live.any():
        return resting, bool(resting.any())
    rows = [row[~np.isnan(row)] for row in traces[live]]
    whole, whole_scatter = _levels(rows)
    starts = [row[: max(4, row.size // 20)] for row in rows]
    lead, lead_scatter = _levels(starts)
    spans = np.array([np.ptp(row) for row in rows])
    # A wave need not average to zero, so the quiet before it arrives is the better level, where there is one.
    roughness = np.median(np.abs(np.concatenate([*map(np.diff, starts), [0]])))
    is_white = roughness > np.median(lead_scatter)
    if np.median(lead_scatter) <= (_QUIET_IF_WHITE if is_white else _QUIET) * np.median(whole_scatter):
        clearance = _CLEAR_OF_WHITE if is_white else _CLEAR_OF_QUIET
        levels, away = lead, np.abs(lead) > clearance * lead_scatter + 0.01 * spans + step / 2
    else:
        tail = _levels([row[-max(4, row.size // 4) :] for row in rows])[0]
        drift = np.maximum(np.abs(lead - whole), np.abs(tail - whole))
        levels, away = whole, np.abs(whole) > _CLEAR_OF_WAVE * np.maximum(whole_scatter / 4, drift) + step / 2
    resting[live] = levels
    return resting, bool(away.mean() >= 0.5)


def _levels(rows: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's median, and its median distance from it."""
    levels = np.array([np.median(row) for row in rows])
    return levels, np.array([np.median(np.abs(row - level)) for row, level in zip(rows, levels, strict=True)])


def clipped(traces: np.ndarray, line_times: np.ndarray | None = None) -> np.ndarray:
    """Where samples pile up on an extreme, of all channels or of one. Waves in 1D come with their times."""
    spans = spans_of(traces)
    found, moving = np.zeros(traces.shape, dtype=bool), spans > 0
    if not moving.any():
        return found
    traces, levels = traces[moving], np.unique(traces[np.nanargmax(spans)])
    # A coarse digitiser repeats every value, so look at least two of its steps below.
    near = max(_NEAR_RAIL * spans[moving].max(), 2.5 * np.nanmin(np.diff(levels)))
    # On a line a wave can be truly flat, but then nothing is noisy.
    if line_times is not None and estimate_noise(traces, line_times).additive < 1e-3 * near:
        return found
    # Silence, where a record starts or ends, is no rail.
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
    """The channels that show only noise, although those around them hear a wave clearly."""
    present = np.isfinite(recording.pressure)
    live, (first, last) = np.flatnonzero(present.any(axis=1)), np.flatnonzero(present.any(axis=0))[[0, -1]]
    if live.size <= _NEIGHBOURS or last - first < FEWEST_SAMPLES:
        return live[:0]
    t = np.linspace(recording.t[first], recording.t[last], last + 1 - first)
    traces = bridged(recording.pressure[live], recording.t, t)
    is_noisy = _excess_noise(traces)
    top = max(bandwidth(traces[~is_noisy], t, 1e-2), 2 * _STRETCHES / np.ptp(t))
    power = uniform_filter1d(bandpass(traces, t, (top / 8, top)) ** 2, t.size // _STRETCHES)
    quiet, loud = np.quantile(power, [0.25, 1], axis=1)
    contrast = np.log((loud + 1e-300) / (np.abs(quiet) + 1e-12 * loud + 1e-300))
    sensors = recording.sensors[live]
    nearest = KDTree(sensors).query(sensors, _NEIGHBOURS + 1)[1]
    around = np.median(contrast[nearest], axis=1)
    # Noise in few independent samples swells and fades by chance.
    by_chance = _CHANCE / np.sqrt(top * np.ptp(t) / _STRETCHES)
    flat = min(by_chance, _MOST_BY_CHANCE)
    is_flat = (contrast < flat) & (contrast < _DEAF * around) & (np.ptp(traces, axis=1) > 0)
    hearing = np.ma.log(np.ma.array(contrast[nearest], mask=is_flat[nearest]))
    beside = hearing[:, 1 : 2 * recording.dimension - 1].mean(axis=1).filled(np.inf)
    lowest = np.minimum(hearing.mean(axis=1), beside) - _SURE * hearing.std(axis=1)
    is_sure = (lowest > np.log(flat)).filled(False) & (around > 1.5 * by_chance)
    return live[is_noisy | (is_flat & is_sure)]


def _excess_noise(traces: np.ndarray) -> np.ndarray:
    """Which channels are far rougher than most, and as rough at one time as at another."""
    steps = np.abs(np.diff(traces))
    roughness = np.median(steps, axis=1)
    quiet, loud = np.quantile(uniform_filter1d(steps, traces.shape[1] // _STRETCHES), [0.25, 1], axis=1)
    typical = np.median(roughness)
    return (roughness > _NOISY * typical) & (typical > 0) & (loud < _STEADY * quiet)


def faults(recording: Recording) -> dict[str, Any]:
    """The ``dead_channels`` by index, and the count of ``missing_samples`` in the others after the mute."""
    missing = np.isnan(recording.pressure)
    dead = missing.all(axis=1)
    if recording.normal_derivative is not None:
        missing = missing | np.isnan(recording.normal_derivative)
    first_unmuted = np.argmin(missing.all(axis=0))
    count = int(missing[~dead, first_unmuted:].sum())
    return {"dead_channels": np.flatnonzero(dead).tolist(), "missing_samples": count}


def listed(channels: Sequence[int]) -> str:
    return "(counting from 0): " + ", ".join(map(str, channels[:12])) + (", ..." if channels[12:] else "")
