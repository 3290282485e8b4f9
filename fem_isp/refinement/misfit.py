"""The data misfit, weighted by the noise, with some samples held out to judge the fit."""

from collections.abc import Sequence

import numpy as np

from fem_isp.traces.noise import Noise, recorded, rms
from fem_isp.traces.recording import Recording

# One stretch of trace in this many is held out. Single samples would not do, since neighbours are alike.
_HELD_OUT = 16
# Each trace is cut into at least this many stretches, and into more if fewer than 64 would be held out.
_STRETCHES = 8
# The model's own error is taken to be at least these shares of the size of f and of g.
_MODEL_ERROR = (0.005, 0.05)
# No sample's error is taken to be below this share of the typical noise, or its weight would stall the fit.
_QUIETEST = 0.3
# The sensors stand on a wall if |f| < _WALL · |g| · the wave's shortest length. Free space gives 0.5 or more.
_WALL = 0.05
# What is unexplained dwarfs the noise once its variance is this many times the noise's.
_DWARFS = 10
#: A source that leaves under this share of the signal explains a record, or a part of it, whatever the noise.
EXPLAINED = 0.3
# A fit that leaves under this many times the noise has explained the data, whatever share of them that is.
_FAR_ABOVE = 3
#: A misfit beyond this, or NaN, means that the wave blew up.
BLOWN_UP = 1e30


class Misfit:
    """χ² for traces stacked as (f, then g if it was recorded; samples).

    Args:
        length: About the shortest over which the wave changes.
        holds_out: Whether only some samples judge the fit, rather than all.
        fits_all: Whether those are fitted too.

    Attributes:
        sizes: Those of f and g. On a wall, where f vanishes, it is the size that f has a ``length`` away.
        judged: Which of the two the relative misfit is of: f, but g on a wall.
        leniency: The weights over those that the noise alone gives, on average.
    """

    def __init__(
        self,
        recording: Recording,
        noise: Sequence[Noise],
        length: float,
        *,
        holds_out: bool = True,
        fits_all: bool = False,
    ) -> None:
        parts = list(recorded(recording).values())
        t, count = recording.t, len(recording.sensors)
        self._noise = np.array([model.std(part, t) ** 2 for model, part in zip(noise, parts, strict=True)])
        self.sizes, self.judged = np.array([rms(part) for part in parts]), 0
        if len(parts) == 2 and self.sizes[0] < _WALL * length * self.sizes[1]:
            self.sizes[0], self.judged = length * self.sizes[1], 1
        self._judged = slice(self.judged * count, (self.judged + 1) * count)
        model_error = (self.sizes * _MODEL_ERROR[: len(parts)]) ** 2
        early_noise = self._noise[:, :, : (t.size + 1) // 2].mean(axis=(1, 2))
        self._least_error = np.maximum(model_error, _QUIETEST**2 * early_noise)
        self.traces = np.nan_to_num(np.concatenate(parts))
        present = np.isfinite(np.concatenate(parts))

        stretches = min(t.size, max(_STRETCHES, 64 * _HELD_OUT // count))
        lots = np.random.default_rng(0).permutation(count * stretches).reshape(count, stretches)
        held_out = np.tile(lots[:, np.arange(t.size) * stretches // t.size] % _HELD_OUT == 0, (len(parts), 1))
        self._t, self._unwithheld = t, present & ~(held_out & (holds_out and not fits_all))
        self._held_out_weights = self._weights(self._least_error) * (present & (held_out | (not holds_out)))
        self.end_at(np.inf, 1.0)

    def end_at(self, end: float, fade: float) -> int:
        """Fit only the samples before this time, with weights that fade over the last stretch. Count them."""
        self._window = np.clip((end - self._t) / fade, 0, 1)
        self._fitted = self._unwithheld & (self._window > 0)
        self.count = int(np.count_nonzero(self._fitted))
        self._set_weights(self._least_error)
        return int(np.count_nonzero(self._window))

    @np.errstate(all="ignore")
    def energies(self, traces: np.ndarray) -> np.ndarray:
        """The sums of squares of the residual, the signal and the noise, at each time of the whole record."""
        signal, counted = self.traces[self._judged], self._unwithheld[self._judged]
        squares = (traces[self._judged] - signal) ** 2, signal**2, self._noise[self.judged]
        return np.fmin(np.sum(np.multiply(squares, counted), axis=1), BLOWN_UP)

    def allow_for(self, traces: np.ndarray | None) -> bool:
        """Count what these traces leave unexplained, beyond the noise, as noise too; say if it dwarfs it.

        Far from the answer, this evens out the weights, and the fit converges much faster. With None,
        nothing more counts as noise.
        """
        if traces is None:
            self._set_weights(self._least_error)
            return False
        squares, fitted = (a.reshape(self._noise.shape) for a in ((traces - self.traces) ** 2, self._fitted))

        def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.sum(weights * values, axis=(1, 2)) / np.maximum(weights.sum(axis=(1, 2)), 1e-300)

        error = mean(squares, fitted)
        for _ in range(10):
            # The quiet samples show the error best.
            emphasis = fitted * self._weights(error).reshape(fitted.shape) ** 2
            error = np.maximum(mean(squares - self._noise, emphasis), self._least_error)
        self._set_weights(error)
        return self.leniency * _DWARFS < 1

    def _set_weights(self, error: np.ndarray) -> None:
        self.weights = self._weights(error) * self._fitted * self._window
        typical = self._noise[self.judged].mean()
        self.leniency = float(
            (typical + self._least_error[self.judged]) / max(typical + error[self.judged], 1e-300)
        )

    def _weights(self, error: np.ndarray) -> np.ndarray:
        variance = np.concatenate(self._noise + error[:, None, None])
        return np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)

    @np.errstate(all="ignore")
    def value(self, traces: np.ndarray) -> tuple[float, np.ndarray]:
        """χ²/2 on the samples that are fitted, and its derivative."""
        sensitivity = self.weights * (traces - self.traces)
        return float(np.vdot(sensitivity, traces - self.traces)) / 2, sensitivity

    @np.errstate(all="ignore")
    def held_out(self, traces: np.ndarray) -> float:
        """The mean of (residual / noise)² on the held-out samples. ``traces`` may stop short."""
        part = tuple(map(slice, traces.shape))
        weights = self._held_out_weights[part]
        return float(np.vdot(weights, (traces - self.traces[part]) ** 2) / max(1, np.count_nonzero(weights)))

    def relative(self, traces: np.ndarray) -> float:
        """The residual over the signal."""
        return self._over_signal((traces[self._judged] - self.traces[self._judged]) ** 2)

    @property
    def relative_noise(self) -> float:
        return self._over_signal(self._noise[self.judged])

    @property
    def tolerable(self) -> float:
        """The relative residual beyond which a fit has not explained the data."""
        return max(EXPLAINED, _FAR_ABOVE * self.relative_noise)

    def _over_signal(self, squares: np.ndarray) -> float:
        fitted, signal = self._fitted[self._judged], self.traces[self._judged]
        return float(np.sqrt(squares[fitted].sum() / max(np.sum(signal[fitted] ** 2), 1e-300)))

    def white_noise(self) -> np.ndarray:
        """The derivative that noise of the assumed size would give by itself."""
        return np.sqrt(self.weights) * np.random.default_rng(1).standard_normal(self.weights.shape)

    def resampled_residual(self, traces: np.ndarray) -> np.ndarray:
        """The derivative with each trace's sign drawn afresh: noise of the residual's size and colour."""
        return self.value(traces)[1] * np.random.default_rng(2).choice([-1.0, 1.0], (len(traces), 1))
