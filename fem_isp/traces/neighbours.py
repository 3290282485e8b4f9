"""What the traces of neighbouring sensors say of each other. No model is needed."""

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial import KDTree

from fem_isp.traces.faults import FEWEST_SENSORS
from fem_isp.traces.filters import bandpass
from fem_isp.traces.noise import bandwidth, evenly_sampled
from fem_isp.traces.recording import Recording

_SHORTEST_WAVE = 6  # Neighbours are compared in waves at least this many sensor spacings long.
_BAND_RATIO = 6  # The highest frequency over the lowest, in the band in which neighbours are compared.
_MIN_CORRELATION = 0.8  # Two sensors hear the same wave if their traces correlate at least this well.
_MIN_AMPLITUDE = 0.05  # A trace under this fraction of the median amplitude is too quiet to compare.
_OVER_BEST_MATCH = 5  # Misplaced channels match a neighbour this many times worse than some other channel.
_OVER_WAVE = 1.5  # Misplaced neighbours differ this many times as much as a passing wave could make them.
_MISMATCH_MARGIN = 0.02  # The 1 − |correlation| that neighbours are allowed beyond what a wave explains.
_MOST_SEARCHED = 2000  # A channel's best match is sought among at most this many sensors, to save time.
_FEWEST_PERIODS = 1.2  # In a record of fewer periods of the compared waves, traces correlate by chance.
_MAX_NOISE_MISMATCH = 0.05  # Traces are too noisy to compare if best matches leave this 1 − |correlation|.
_FEWEST_SAMPLES = 16  # Neighbours are not compared in a record with fewer samples after t = 0.


class Neighbours:
    """Compares each working channel's pressure with that of the sensors next to it."""

    @classmethod
    def of(cls, recording: Recording, speed: float, lowest: float = 0.0) -> "Neighbours | None":
        """None if there are too few sensors or samples. Below the frequency ``lowest`` there is no signal."""
        present = np.isfinite(recording.pressure) & (recording.t >= 0)
        live, heard = np.flatnonzero(present.any(axis=1)), np.flatnonzero(present.any(axis=0))
        is_enough = recording.dimension > 1 and live.size >= FEWEST_SENSORS and heard.size >= _FEWEST_SAMPLES
        moves = (np.abs(np.diff(recording.pressure)) > 0).any()
        return cls(recording, speed, lowest) if is_enough and moves else None

    def __init__(self, recording: Recording, speed: float, lowest: float) -> None:
        is_live, t, self._traces = evenly_sampled(recording, since=0.0)
        self._live, self._t = np.flatnonzero(is_live), t
        sensors, count = recording.sensors[self._live], 2 * (recording.dimension - 1)
        distances, self._near = KDTree(sensors).query(sensors, range(2, count + 2))
        self._delays = distances / speed
        self._highest = bandwidth(self._traces, t)
        top = min(self._highest, 1 / max(_SHORTEST_WAVE * np.median(self._delays), 1e-300))
        broad = bandpass(self._traces, t, (top / _BAND_RATIO, top))
        self._sizes = np.linalg.norm(broad, axis=1) + 1e-300
        self._shapes = broad / self._sizes[:, None]
        self._likeness = self._with_neighbours(self._shapes)
        loud = self._sizes > _MIN_AMPLITUDE * np.median(self._sizes)
        likeness = np.abs(self._shapes @ self._shapes[:: 1 + len(sensors) // _MOST_SEARCHED].T)
        # The closest is the channel itself, and the next may be its mirror image.
        self._unlikeness = 1 - np.partition(likeness, -3, axis=1)[:, -3]
        loud &= np.ptp(t) > _FEWEST_PERIODS * _SHORTEST_WAVE * np.median(self._delays)
        # Below the signal's band, traces hold only drift and a filter's ringing.
        loud &= top > 2 * max(lowest, recording.band[0] if recording.band else 0.0)
        loud &= np.median(self._unlikeness) < _MAX_NOISE_MISMATCH
        self._loud = loud[:, None] & loud[self._near]

    @cached_property
    def out_of_order(self) -> np.ndarray:
        """The channels that differ from a neighbour more than any wave could make them."""
        elsewhere = np.maximum(self._unlikeness[:, None], self._unlikeness[self._near])
        rates = np.sum(np.gradient(self._shapes, self._t, axis=1) ** 2, axis=1)
        by_wave = self._delays**2 * np.maximum(rates[:, None], rates[self._near]) / 2
        # Where the record cuts a wave short, a neighbour hears a part of it that this channel never does.
        ends = np.sum(self._shapes[:, [0, -1]] ** 2, axis=1) / (self._t[1] - self._t[0])
        by_wave += self._delays * np.maximum(ends[:, None], ends[self._near])
        most = np.maximum(_OVER_WAVE * by_wave + _MISMATCH_MARGIN, _OVER_BEST_MATCH * elsewhere)
        return self._live[((1 - np.abs(self._likeness) > most) & self._loud).any(axis=1)]

    @cached_property
    def inverted(self) -> np.ndarray:
        """The channels whose polarity is opposite to the majority's, traced from neighbour to neighbour."""
        count, sure = len(self._live), (np.abs(self._likeness) > _MIN_CORRELATION) & self._loud
        if not (self._likeness[sure] < 0).any():
            return self._live[:0]
        links = np.array([np.nonzero(sure)[0], self._near[sure]], np.int32)  # As older SciPy needs them.
        tree = minimum_spanning_tree(
            scipy.sparse.csr_array((2 - np.abs(self._likeness[sure]), links), shape=(count, count))
        )
        signs = np.zeros(count)
        while not signs.all():
            group, parents = breadth_first_order(tree, int(np.argmin(np.abs(signs))), directed=False)
            signs[group[0]] = 1
            for k in group[1:]:
                signs[k] = signs[parents[k]] * np.copysign(1, self._shapes[k] @ self._shapes[parents[k]])
            signs[group] *= np.copysign(1, signs[group].sum())
        return self._live[signs < 0]

    @cached_property
    def gains(self) -> dict[int, float]:
        """Each channel's size over its neighbours', where they hear the same wave; empty unless most do."""
        sure = ((np.abs(self._likeness) > _MIN_CORRELATION) & self._loud).all(axis=1)
        sure &= sure.mean() > 0.5
        gains = self._sizes / np.exp(np.log(self._sizes)[self._near].mean(axis=1))
        return dict(zip(self._live[sure].tolist(), gains[sure].tolist(), strict=True))

    @cached_property
    def continuity(self) -> float:
        """How well a typical trace correlates with its neighbours' over the signal's band, noise aside."""
        waves = bandpass(self._traces, self._t, (0, self._highest))
        # White noise is as strong within the band as beyond it.
        share = min(2 * self._highest * (self._t[1] - self._t[0]), 0.5)
        noise = np.sum((self._traces - waves) ** 2, axis=1) * share / (1 - share)
        squares = np.sum(waves**2, axis=1)
        signal = np.maximum(squares - noise, 0.1 * squares + 1e-300)
        return float(np.median(self._with_neighbours(waves / np.sqrt(signal)[:, None])))

    def _with_neighbours(self, traces: np.ndarray) -> np.ndarray:
        return np.stack([np.sum(traces * traces[near], axis=1) for near in self._near.T], axis=1)
