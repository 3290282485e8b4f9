"""Whether plain pressure explains a scan, judged by a quick fit of its broad features."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import LinearOperator, lsqr

from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import longest_side
from fem_isp.refinement.problem import FitProblem
from fem_isp.scans.backprojection import Sinogram
from fem_isp.traces.filters import band_gain, bandpass
from fem_isp.traces.noise import bridged, estimate_noise, rms
from fem_isp.traces.recording import Recording

# The fewest and the most spacings across the region. Between them there are half as many as sensors: with
# more, any traces at all could be fitted.
_SPACINGS = (12, 56)
# Least squares on so coarse a grid has settled by this step.
_STEPS = 25
# Where noise makes up more than this share of the broad features, the fit proves nothing.
_NOISIEST = 0.5
# A fit that leaves less than this share of the signal has the right speed and spreading. One that leaves
# less than this needs no other explanation: the coarse grid and the noise's estimate can leave as much.
_EXACT, _EXPLAINED = 0.02, 0.15
# One fit is clearly better than another if it leaves less than this share of what that leaves.
_BETTER = 0.5
# Straight lines across up to this share of the samples do not show in the broad features.
_FEW_GAPS = 0.002
# The most speeds that are tried: the residual is nearly a parabola.
_SPEEDS = 7


@dataclass(frozen=True)
class Explanation:
    """Plain pressure at one speed and spreading, and the share of the signal ``left`` beyond the noise."""

    speed: float
    in_3d: bool
    left: float

    @property
    def is_exact(self) -> bool:
        return self.left < _EXACT

    @property
    def is_enough(self) -> bool:
        return self.left < _EXPLAINED

    def beats(self, other: "Explanation") -> bool:
        return self.left < _BETTER * other.left and not other.is_exact


class PlainFit:
    """Least squares with the refinement's closed-form model, on a coarse grid. Collective."""

    def __init__(
        self, recording: Recording, boundary: Boundary, sinogram: Sinogram, region: np.ndarray, speed: float
    ) -> None:
        spacing = longest_side(region) / np.clip(len(sinogram.sensors) // 2, *_SPACINGS)
        nyquist = 0.5 / (sinogram.t[1] - sinogram.t[0])
        self._band = (0.0, min(speed / (3 * spacing), nyquist))
        every = max(1, min(int(nyquist / (2.5 * self._band[1])), sinogram.t.size // 32))
        self._t, self._recorded_band = sinogram.t[::every], recording.band
        traces = np.zeros((len(recording.sensors), sinogram.t.size))
        traces[sinogram.live] = sinogram.traces
        self._known, self._smoothing = sinogram.live[:, None], None
        present = bridged(np.isfinite(recording.pressure).astype(float), recording.t, sinogram.t) > 0.5
        if 1 - present[sinogram.live].mean() > _FEW_GAPS:
            # Clipping takes the peaks, so the model must lose the same samples before both are smoothed.
            self._t, self._known = sinogram.t, present
            self._smoothing = bandpass(np.eye(self._t.size), self._t, self._band)[:, ::every]
        self._traces = bandpass(traces * self._known, sinogram.t, self._band)[:, ::every]
        white = rms(estimate_noise(sinogram.traces, sinogram.t).std(sinogram.traces, sinogram.t))
        self._noise = white * np.sqrt(self._band[1] / nyquist) / max(rms(self._traces), 1e-300)
        self._model = FitProblem(
            recording, boundary, WaveEquation(), region, spacing, sinogram.comm
        ).uniform_model

    def explanation(self, speed: float, spreading: str | None) -> Explanation:
        """With the spreading that explains the traces, unless that is given."""
        if self._noise > _NOISIEST:
            return Explanation(speed, False, 1.0)
        first = self._explanation(speed, in_3d=spreading == "3d")
        if spreading or first.is_exact:
            return first
        # From one side either will do, and then the plane is the simpler.
        return second if (second := self._explanation(speed, in_3d=True)).beats(first) else first

    def is_in_3d(self, slowest: float, fastest: float) -> bool:
        """Whether a slab's waves fit clearly better than the plane's, each at its best speed in a range."""
        mean = (slowest + fastest) / 2
        flat = self.explanation(mean, "2d")
        if flat.is_enough or self._noise > _NOISIEST:
            return False
        slab = self.explanation(mean, "3d")
        if slowest < fastest:
            flat, slab = (self.tuned(rough, fastest / mean - 1) for rough in (flat, slab))
        return slab.beats(flat)

    def tuned(self, near: Explanation, reach: float) -> Explanation:
        """At the best speed within the share ``reach`` of another's. Focusing is biased for broad sources."""
        speed = minimize_scalar(
            lambda speed: self._residual(speed, in_3d=near.in_3d, enough=0.0) ** 2,
            bounds=(near.speed * (1 - reach), near.speed * (1 + reach)),
            options={"xatol": 0.01 * reach * near.speed, "maxiter": _SPEEDS},
        ).x
        return self._explanation(float(f"{speed:.4g}"), in_3d=near.in_3d)

    def _explanation(self, speed: float, *, in_3d: bool) -> Explanation:
        left = self._residual(speed, in_3d=in_3d, enough=self._noise)
        return Explanation(speed, in_3d, float(np.sqrt(max(left**2 - self._noise**2, 0))))

    def _residual(self, speed: float, *, in_3d: bool, enough: float) -> float:
        model, shape = self._model, self._traces.shape
        known, smoothing = self._known, self._smoothing
        response = self._low_pass if smoothing is None else None
        model.set_medium(speed, self._t, self._recorded_band, in_3d=in_3d, response=response)

        def smoothed(traces: np.ndarray, *, transposed: bool = False) -> np.ndarray:
            return traces if smoothing is None else traces @ (smoothing.T if transposed else smoothing)

        operator = LinearOperator(
            (self._traces.size, model.size),
            matvec=lambda p: smoothed(model.traces(p) * known).ravel(),
            rmatvec=lambda residual: model.gradient(
                smoothed(residual.reshape(shape), transposed=True) * known
            ),
            dtype=float,
        )
        data = self._traces.ravel() / max(np.linalg.norm(self._traces), 1e-300)
        return float(lsqr(operator, data, btol=enough, iter_lim=_STEPS)[3])

    def _low_pass(self, frequencies: np.ndarray) -> np.ndarray:
        return band_gain(frequencies, self._band)
