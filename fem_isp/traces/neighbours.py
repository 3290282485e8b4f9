"""What the traces of neighbouring sensors say of each other. No model is needed."""

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial import KDTree

from fem_isp.traces.faults import FEWEST_SENSORS
from fem_isp.traces.filters import bandpass
from fem_isp.traces.noise import bandwidth, bridged
from fem_isp.traces.recording import Recording

# Order, signs and gains are judged by waves at least this many spacings long, over this ratio of frequencies.
_SPACINGS, _BAND_RATIO = 6, 6
# Traces are alike if they correlate this well, and quiet below this share of the typical size.
_ALIKE, _QUIET = 0.8, 0.05
# Neighbours are out of order if each resembles others this many times as closely, and if they differ this
# many times as much as a wave along the boundary could make them, plus this much.
_CLOSER, _OVER_WAVE, _LEAST_DIFFERENCE = 5, 1.5, 0.02
# Beyond this many sensors, only a sample of them is searched for a likeness.
_MOST_SEARCHED = 2000
# Traces are alike or not by chance if the record holds fewer periods of those waves than this, or if noise
# keeps a typical trace this far from the one that is most like it.
_FEWEST_PERIODS, _NOISIEST = 1.2, 0.05
_FEWEST_SAMPLES = 16


class Neighbours:
    """Compares each working channel's pressure with that of the sensors next to it."""

    @classmethod
    def of(cls, recording: Recording, speed: float, lowest: float = 0.0) -> "Neighbours | None":
        """None if there are too few sensors or samples. Below the frequency ``lowest`` there is no signal."""
        present = np.isfinite(recording.pressure) & (recording.t >= 0)
        live, heard = np.flatnonzero(present.any(axis=1)), np.flatnonzero(present.any(axis=0))
        is_enough = recording.dimension > 1 and live.size >= FEWEST_SENSORS and heard.size >= _FEWEST_SAMPLES
        moves = (np.abs(np.diff(recording.pressure)) > 0).any()
        return cls(recording, speed, lowest, live, *heard[[0, -1]]) if is_enough and moves else None

    def __init__(
        self, recording: Recording, speed: float, lowest: float, live: np.ndarray, first: int, last: int
    ) -> None:
        self._live = live
        self._t = t = np.linspace(recording.t[first], recording.t[last], last + 1 - first)
        self._traces = bridged(recording.pressure[self._live], recording.t, t)
        sensors, count = recording.sensors[self._live], 2 * (recording.dimension - 1)
        distances, self._near = KDTree(sensors).query(sensors, range(2, count + 2))
        self._delays = distances / speed
        self._highest = bandwidth(self._traces, t, 1e-2)
        top = min(self._highest, 1 / max(_SPACINGS * np.median(self._delays), 1e-300))
        broad = bandpass(self._traces, t, (top / _BAND_RATIO, top))
        self._sizes = np.linalg.norm(broad, axis=1) + 1e-300
        self._shapes = broad / self._sizes[:, None]
        self._likeness = self._with_neighbours(self._shapes)
        loud = self._sizes > _QUIET * np.median(self._sizes)
        likeness = np.abs(self._shapes @ self._shapes[:: 1 + len(live) // _MOST_SEARCHED].T)
        # The closest is the channel itself, and the next may be its mirror image.
        self._unlikeness = 1 - np.partition(likeness, -3, axis=1)[:, -3]
        loud &= np.ptp(t) > _FEWEST_PERIODS * _SPACINGS * np.median(self._delays)
        # Below the signal's band, traces hold only drift and a filter's ringing.
        loud &= top > 2 * max(lowest, recording.band[0] if recording.band else 0.0)
        loud &= np.median(self._unlikeness) < _NOISIEST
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
        most = np.maximum(_OVER_WAVE * by_wave + _LEAST_DIFFERENCE, _CLOSER * elsewhere)
        return self._live[((1 - np.abs(self._likeness) > most) & self._loud).any(axis=1)]

    @cached_property
    def inverted(self) -> np.ndarray:
        """The channels whose sign is against that of most, followed from each sensor to the next."""
        count, sure = len(self._live), (np.abs(self._likeness) > _ALIKE) & self._loud
        if not (self._likeness[sure] < 0).any():
            return self._live[:0]
        links = (np.nonzero(sure)[0], self._near[sure])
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
        sure = ((np.abs(self._likeness) > _ALIKE) & self._loud).all(axis=1)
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
