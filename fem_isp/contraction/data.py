"""One recording's traces (f, g) on the unit domain, and their noise."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_isp.contraction import tuning
from fem_isp.contraction.unit_domain import UnitDomain
from fem_isp.marching.exterior import Exterior
from fem_isp.traces.noise import Noise, estimate_noise
from fem_isp.traces.recording import Recording
from fem_isp.traces.smoothing import smoothed

logger = logging.getLogger(__name__)

# The exterior problem's spacing on the unit domain for the fewest cells, by dimension.
_EXTERIOR_SPACING = {1: 1 / 400, 2: 1 / 80, 3: 1 / 24}
# Any finer than this share of the sensors' spacing, and its grid would see the corners of their polygon.
_FINEST_EXTERIOR = 1 / 8


class Data:
    """A g that was not recorded is computed, finely enough for these ``cells``. Collective.

    Attributes:
        traces: (f, g), as (2, sensors, times).
        std: The standard deviation of their noise.
        useful_cells: For f and for g, how many of the cells resolve signal rather than noise.
    """

    def __init__(
        self, layout: UnitDomain, recording: Recording, noise: Sequence[Noise], cells: int, needed: int
    ) -> None:
        self._length, t = layout.scaling.length, layout.times
        pressure, recorded = recording.pressure[:, layout.window], recording.normal_derivative
        self._exterior = _exterior(layout, pressure, cells) if recorded is None else None
        if recorded is None:
            self.traces = self._with_derivative(pressure)
            in_g = estimate_noise(self.traces[1], t)
        else:
            self.traces = np.stack([pressure, self._length * recorded[:, layout.window]])
            in_g = replace(noise[1], additive=self._length * noise[1].additive)
        self.std = np.array([noise[0].std(self.traces[0], t), in_g.std(self.traces[1], t)])
        self.level = tuning.noise_level(self.traces, self.std, t, layout.shares.sum(), layout.dimension)
        if recorded is None:
            # This g repeats f's noise, smoothed, so its own spread says nothing.
            self.level = replace(self.level, balance=0.0)
        self._t, self._cells, self._slowness = t, cells, layout.slowness
        self.useful_cells = [
            tuning.useful_cells(part, t, layout.slowness, cells, needed) for part in self.traces
        ]
        if self.useful_cells[0] >= tuning.FULL_FINENESS * needed:
            # ε then damps those frequencies already, and smoothing would only lose f's faint detail.
            self.useful_cells[0] = cells

    def denoised(self, traces: np.ndarray) -> np.ndarray:
        """What J is given: on a mesh finer than is useful, (f, g) without what is only noise."""
        return np.array(
            [
                part
                if useful == self._cells
                else smoothed(part, self._t, tuning.knots(useful, self._t, self._slowness))
                for part, useful in zip(traces, self.useful_cells, strict=True)
            ]
        )

    @property
    def has_derivative(self) -> bool:
        return self._exterior is None

    def noisier(self, random: np.random.Generator) -> np.ndarray:
        """The traces, with a fresh draw of their noise added to what was recorded."""
        traces = self.traces + self.std * random.standard_normal(self.traces.shape)
        return traces if self.has_derivative else self._with_derivative(traces[0])

    def _with_derivative(self, pressure: np.ndarray) -> np.ndarray:
        """(f, g), with g from the exterior problem. Collective."""
        assert self._exterior is not None
        return np.stack([pressure, self._length * self._exterior.normal_derivative(pressure)])


def _exterior(layout: UnitDomain, pressure: np.ndarray, cells: int) -> Exterior:
    logger.info("No normal derivative was recorded: marching outside the sensors to find it")
    finer = min(1, tuning.CELLS[layout.dimension][0] / cells)
    spacing = _EXTERIOR_SPACING[layout.dimension] * finer * layout.scaling.length
    if layout.dimension > 1:
        spacing = max(spacing, _FINEST_EXTERIOR * layout.boundary.spacing)
    t, amplitude = layout.times * layout.scaling.duration, float(np.nanmax(np.abs(pressure)))
    return Exterior(layout.boundary, t, layout.wave, spacing, amplitude, layout.comm)
