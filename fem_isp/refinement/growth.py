"""The pace at which a nonlinear fit lengthens the part of the record that it uses.

Under a strong F, least squares on the whole record stops in a false minimum. But early samples depend only on
the source near the sensors, and nearly linearly. Each further stretch of the record then adds one more layer
of the source, from the outside in, as the Carleman weight does.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial import KDTree

from fem_isp.equation.wave import speeds
from fem_isp.geometry.box import points_over
from fem_isp.refinement.misfit import EXPLAINED
from fem_isp.refinement.problem import FitProblem

# The record grows by this share of the time between the first arrivals from the nearest and deepest points.
_STRIDE = 0.1
# The record grows for at most this many strides. By then even the deepest point has long been heard.
_MOST_STRIDES = 25
#: The record is lengthened once the misfit on the part in use is under this share of that part's signal.
FITTED = 0.05
# The fewest and the most steps that the fit is allowed at one length of the record.
_STEPS = (3, 15)


@dataclass(frozen=True, eq=False)
class Growth:
    """A record with samples at ``t`` grows by ``stride`` at a time up to ``last``, and then to its end."""

    t: np.ndarray
    stride: float
    last: float

    @classmethod
    def of(cls, problem: FitProblem) -> "Growth":
        """Collective."""
        recording, points = problem.recording, points_over(problem.region, 1000)
        points = points[(distance := problem.distance(points)) <= max(distance.min(), 0)]
        sensors = recording.sensors[np.isfinite(recording.pressure).any(axis=1)]
        times = KDTree(sensors).query(points)[0] / np.mean(speeds(problem.wave, points, problem.comm))
        stride = float(max(_STRIDE * np.ptp(times), np.median(np.diff(recording.t))))
        return cls(recording.t, stride, float(min(times.min() + _MOST_STRIDES * stride, recording.t[-1])))

    def following(self, end: float, energies: np.ndarray, allowed: float) -> tuple[float, int]:
        """The record's next end, which is infinite for all of it; and the most steps to take with that.

        Args:
            energies: Those of the present source's residual, of the signal and of the noise, at each time.
            allowed: The steps that all further lengths may take together. Few steps make long strides.
        """
        width = max(1, round(self.stride / np.median(np.diff(self.t))))
        residual, signal, noise = uniform_filter1d(energies, width)
        is_missed = residual > EXPLAINED**2 * signal + FITTED**2 * signal.mean() + 2 * noise
        begin = max(end, self.t[is_missed].min(initial=np.inf))
        if (lengths := min((self.last - begin) / self.stride, allowed / _STEPS[0])) <= 1:
            return np.inf, 0
        return float(begin + (self.last - begin) / lengths), int(min(allowed / lengths, _STEPS[1]))
