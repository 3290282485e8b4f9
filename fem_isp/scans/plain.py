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

_SPACINGS = (12, 56)  # Bounds on the grid spacings across the region, which are half as many as the sensors.
_LSQR_STEPS = 25  # Iterations of least squares, which on so coarse a grid are enough to converge.
#: A fit proves nothing, at any nearby speed, if noise or misfit is over this fraction of the traces (rms).
HOPELESS = 0.5
_EXACT_MISFIT = 0.02  # A relative misfit beyond the noise that shows the speed and spreading to be right.
_ENOUGH_MISFIT = 0.15  # A relative misfit that the coarse grid and the noise's estimate alone could leave.
_CLEARLY_BETTER = 0.5  # One fit beats another if it leaves under this fraction of the other's misfit.
_MAX_BRIDGED = 0.002  # Up to this fraction of the samples can be interpolated without showing in the fit.


@dataclass(frozen=True)
class Explanation:
    """Plain pressure at one speed and spreading, and the share of the signal ``left`` beyond the noise."""

    speed: float
    in_3d: bool
    left: float

    @property
    def is_exact(self) -> bool:
        return self.left < _EXACT_MISFIT

    @property
    def is_enough(self) -> bool:
        return self.left < _ENOUGH_MISFIT

    def beats(self, other: "Explanation") -> bool:
        return self.left < _CLEARLY_BETTER * other.left and not other.is_exact


class PlainFit:
    """Least squares with the refinement's closed-form model, on a coarse grid. Collective."""

    def __init__(
        self, recording: Recording, boundary: Boundary, sinogram: Sinogram, region: np.ndarray, speed: float
    ) -> None:
        # With more unknowns than this grid has, any traces at all could be fitted.
        spacing = longest_side(region) / np.clip(len(sinogram.sensors) // 2, *_SPACINGS)
        nyquist = 0.5 / (sinogram.t[1] - sinogram.t[0])
        self._band = (0.0, min(speed / (3 * spacing), nyquist))
        every = max(1, min(int(nyquist / (2.5 * self._band[1])), sinogram.t.size // 32))
        self._t, self._recorded_band = sinogram.t[::every], recording.band
        traces = np.zeros((len(recording.sensors), sinogram.t.size))
        traces[sinogram.live] = sinogram.traces
        self._known, self._smoothing = sinogram.live[:, None], None
        present = bridged(np.isfinite(recording.pressure).astype(float), recording.t, sinogram.t) > 0.5
        if 1 - present[sinogram.live].mean() > _MAX_BRIDGED:
            # Clipping takes the peaks, so the model must lose the same samples before both are smoothed.
            self._t, self._known = sinogram.t, present
            # The filter's matrix is symmetric, so these rows of it are the columns that are kept.
            samples = np.arange(self._t.size)
            self._smoothing = bandpass(1.0 * (samples[::every, None] == samples), self._t, self._band).T
        self._traces = bandpass(traces * self._known, sinogram.t, self._band)[:, ::every]
        white = rms(estimate_noise(sinogram.traces, sinogram.t).std(sinogram.traces, sinogram.t))
        self._noise = white * np.sqrt(self._band[1] / nyquist) / max(rms(self._traces), 1e-300)
        problem = FitProblem(recording, boundary, WaveEquation(), region, spacing, sinogram.comm)
        self._model = problem.uniform_model

    def explanation(self, speed: float, spreading: str | None) -> Explanation:
        """The fit at this speed, with the given ``spreading`` or else the one that fits better."""
        if self._noise > HOPELESS:
            return Explanation(speed, False, 1.0)
        first = self._explanation(speed, in_3d=spreading == "3d")
        if spreading or first.is_exact:
            return first
        # From one side both spreadings may fit. Then 2D, the simpler, is kept.
        return second if (second := self._explanation(speed, in_3d=True)).beats(first) else first

    def is_in_3d(self, mean: float, spread: float) -> bool:
        """Whether a slab's waves fit clearly better than the plane's, each at its best speed nearby."""
        flat = self.explanation(mean, "2d")
        if flat.is_enough or self._noise > HOPELESS:
            return False
        slab = self.explanation(mean, "3d")
        if spread:
            flat, slab = (self.tuned(rough, spread) for rough in (flat, slab))
        return slab.beats(flat)

    def singles_out(self, best: Explanation, reach: float) -> bool:
        """Whether speeds that differ by the fraction ``reach`` fit clearly worse."""
        rivals = (self._explanation(best.speed * (1 + sign * reach), in_3d=best.in_3d) for sign in (1, -1))
        return all(map(best.beats, rivals))

    def tuned(self, near: Explanation, reach: float) -> Explanation:
        """The best fit within the fraction ``reach`` of a fit's speed, which focusing may have biased."""
        speed = minimize_scalar(
            lambda speed: self._residual(speed, in_3d=near.in_3d, enough=0.0) ** 2,
            bounds=(near.speed * (1 - reach), near.speed * (1 + reach)),
            options={"xatol": 0.01 * reach * near.speed},
        ).x
        return self._explanation(float(f"{speed:.4g}"), in_3d=near.in_3d)

    def _explanation(self, speed: float, *, in_3d: bool) -> Explanation:
        left = self._residual(speed, in_3d=in_3d, enough=self._noise)
        return Explanation(speed, in_3d, float(np.sqrt(max(left**2 - self._noise**2, 0))))

    def _residual(self, speed: float, *, in_3d: bool, enough: float) -> float:
        model, shape = self._model, self._traces.shape
        known, smoothing = self._known, self._smoothing
        response = (lambda frequencies: band_gain(frequencies, self._band)) if smoothing is None else None
        model.set_medium(speed, self._t, self._recorded_band, in_3d=in_3d, response=response)

        def forward(p: np.ndarray) -> np.ndarray:
            traces = model.traces(p) * known
            return (traces if smoothing is None else traces @ smoothing).ravel()

        def adjoint(residual: np.ndarray) -> np.ndarray:
            traces = residual.reshape(shape)
            return model.gradient((traces if smoothing is None else traces @ smoothing.T) * known)

        operator = LinearOperator((self._traces.size, model.size), forward, adjoint, dtype=float)
        data = self._traces.ravel() / max(np.linalg.norm(self._traces), 1e-300)
        return float(lsqr(operator, data, btol=enough, iter_lim=_LSQR_STEPS)[3])
