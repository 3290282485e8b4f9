"""One recording's traces (f, g) on the unit domain, and their noise."""

import functools
import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_isp.contraction.planning import tuning
from fem_isp.contraction.planning.unit_domain import UnitDomain
from fem_isp.equation.acoustics import nepers
from fem_isp.marching.exterior import Exterior
from fem_isp.traces.noise import Noise, estimate_noise, recorded, rms
from fem_isp.traces.recording import Recording
from fem_isp.traces.smoothing import smoothed
from fem_isp.traces.walls import SILENT_RATIO

logger = logging.getLogger(__name__)

# By dimension, the exterior problem's grid spacing on the unit domain, for the coarsest default mesh.
_EXTERIOR_SPACING = {1: 1 / 400, 2: 1 / 80, 3: 1 / 24}
# In 3D, finer meshes shrink the exterior spacing to no less than this fraction: over a million nodes already.
_FINEST_IN_3D = 0.5
# The least exterior spacing, in sensor spacings. A finer grid would resolve the corners of their polygon.
_FINEST_EXTERIOR = 1 / 8


def scaled_traces(recording: Recording, layout: UnitDomain) -> np.ndarray:
    """The pressure f, and its normal derivative g if that was recorded, on the unit domain."""
    parts = [part[:, layout.window] for part in recorded(recording).values()]
    return np.array([parts[0], *(layout.scaling.length * g for g in parts[1:])])


class Data:
    """The traces. A g that was not recorded is computed on use, finely enough for ``cells``. Collective.

    An open array has no exterior problem, so there g stays missing.

    Attributes:
        fading: The weight in time by which traces are compared.
        recorded_std: The standard deviation of the noise in f, and in g if that was recorded.
        useful_for_f: How many of the cells resolve signal in f, rather than noise.
    """

    def __init__(
        self, layout: UnitDomain, recording: Recording, noise: Sequence[Noise], cells: int, needed: int
    ) -> None:
        self._layout, self._cells, self._needed, t = layout, cells, needed, layout.times
        self._recorded = traces = scaled_traces(recording, layout)
        self.has_derivative, self.fading = len(traces) == 2, tuning.fading(t / layout.to_sensors)
        leading, area = tuning.leading_part(traces), layout.shares.sum()
        noise = [noise[0], *(replace(n, additive=layout.scaling.length * n.additive) for n in noise[1:])]
        self.recorded_std = std = np.array([n.std(part, t) for n, part in zip(noise, traces, strict=True)])
        self.level = tuning.noise_level(traces, std, t, area, layout.dimension, layout.stretch)
        if layout.wave.loss is not None:
            shortest = tuning.CELLS_PER_WAVELENGTH * 2 * layout.scaling.length / cells
            self.level = self.level._replace(nepers=nepers(layout.wave, layout.box, shortest, layout.comm))
        noise_size, size = (rms(each[leading] * self.fading) for each in (std, traces))
        self.relative_noise = noise_size / max(size, 1e-300)
        useful = self._useful_cells(traces[leading])
        # Leave f unsmoothed if its signal needs a mesh so fine that ε already damps the noise.
        self.useful_for_f = cells if useful >= tuning.FULL_FINENESS * needed else useful

    @functools.cached_property
    def traces(self) -> np.ndarray:
        """(f, g), as (2, sensors, times)."""
        return self._completed(self._recorded)

    @functools.cached_property
    def std(self) -> np.ndarray:
        """The standard deviation of their noise."""
        if self.has_derivative:
            return self.recorded_std
        g, t = self.traces[1], self._layout.times
        return np.array([self.recorded_std[0], estimate_noise(g, t).std(g, t)])

    def relative(self, values: np.ndarray, part: int, steepness: float = 1.0) -> float:
        """The rms of ``values`` over that of f (part 0) or g (part 1), or of the other if it is silent.

        Both are weighted in time, by the paper's weight to the power ``steepness``.
        """
        sizes = [rms(each * self.fading**steepness) for each in self.traces]
        size = sizes[part] if sizes[part] > SILENT_RATIO * max(sizes) else max(sizes)
        return rms(values * self.fading**steepness) / max(size, 1e-300)

    def denoised(self, traces: np.ndarray) -> np.ndarray:
        """The (f, g) that J is given: smoothed, if the mesh is fine enough to fit their noise."""
        t, slowness, parts = self._layout.times, self._layout.slowness, []
        for part, useful in zip(traces, (self.useful_for_f, self._useful_for_g), strict=True):
            knots = tuning.knots(useful, t, slowness)
            parts.append(part if useful == self._cells else smoothed(part, t, knots))
        return np.array(parts)

    def noisier(self, white: np.ndarray) -> np.ndarray:
        """The traces, with a draw of ``white`` noise, scaled to their own, added to what was recorded."""
        return self._completed(self._recorded + self.recorded_std * white)

    @functools.cached_property
    def _useful_for_g(self) -> int:
        return self._useful_cells(g) if np.isfinite(g := self.traces[1]).any() else self._cells

    def _useful_cells(self, part: np.ndarray) -> int:
        layout = self._layout
        return tuning.useful_cells(part, layout.times, layout.slowness, self._cells, self._needed)

    def _completed(self, traces: np.ndarray) -> np.ndarray:
        if self.has_derivative:
            return traces
        f, length = traces[0], self._layout.scaling.length
        g = np.full_like(f, np.nan) if self._layout.enclosure else self._exterior.normal_derivative(f)
        return np.stack([f, length * g])

    @functools.cached_property
    def _exterior(self) -> Exterior:
        logger.info("No normal derivative was recorded: marching outside the sensors to find it")
        layout = self._layout
        finer = min(1, tuning.CELLS[layout.dimension][0] / self._cells)
        finer = max(finer, _FINEST_IN_3D) if layout.dimension == 3 else finer
        spacing = _EXTERIOR_SPACING[layout.dimension] * finer * layout.scaling.length
        if layout.dimension > 1:
            spacing = max(spacing, _FINEST_EXTERIOR * layout.boundary.spacing)
        t, amplitude = layout.times * layout.scaling.duration, float(np.nanmax(np.abs(self._recorded[0])))
        return Exterior(layout.boundary, t, layout.wave, spacing, amplitude, layout.comm)
