"""How well a solution of the contraction explains the data."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy.ndimage import uniform_filter1d

from fem_isp.contraction.planning.plan import ContractionPlan
from fem_isp.contraction.system import System
from fem_isp.geometry.spline import Spline
from fem_isp.marching.free_space import free_space_nodes
from fem_isp.marching.sampling import record, resampling
from fem_isp.marching.stepper import Stepper

#: A fresh march from a source that is right but noisy may miss the data by this share of them.
NOISY_REPLAY = 0.1
#: A fresh march from a source that is right but blurred by the mesh may miss the data by this share of them.
BLURRED_REPLAY = 0.2
# A fresh march has this many nodes across each of the contraction's cells.
_NODES_PER_CELL = 3
# In 3D, a march of over this many nodes across would need more memory than the solve, so it gets 2 a cell.
_MOST_ACROSS_IN_3D = 36


@dataclass(frozen=True)
class Misfits:
    """Relative, and weighted in time as in the functional. ``replayed`` is that of a march, if one ran."""

    pressure: float
    normal_derivative: float
    pressure_noise: float
    equation: float
    replayed: float | None = None


def equation_misfit(system: System, u: PETSc.Vec) -> float:
    """The equation's weighted residual, over the size of u. Collective."""
    return system.separated.equation_residual(u) / max(system.norm(u), 1e-300)


class Replay:
    """A fresh, coarse march in free space from a recovered source. Collective.

    Attributes:
        blur: A cell's length in time, in samples.
    """

    def __init__(self, plan: ContractionPlan, source: Spline) -> None:
        self._data, layout, sensors = plan.data, plan.layout, plan.layout.boundary.points
        across = _NODES_PER_CELL * plan.cells
        if layout.dimension == 3:
            across = max(min(across, _MOST_ACROSS_IN_3D), 2 * plan.cells)
        t, spacing = layout.times * layout.scaling.duration, 2 * layout.scaling.length / across
        nodes = free_space_nodes(layout.wave, sensors, layout.box, t[-1], spacing, layout.comm)
        self._stepper = Stepper(nodes, layout.wave, t[-1], float(np.abs(source.coefficients).max()))
        self._inside = layout.boundary.signed_distance(nodes.points) < 1e-6 * spacing
        self._probe, self._to_samples = nodes.probe(sensors), resampling(self._stepper.times, t).T
        self.blur = float(2 * layout.slowness / plan.cells / np.median(np.diff(layout.times)))

    def residual(self, source: Spline, pressure: np.ndarray) -> np.ndarray:
        """Its f less this one, without the detail that is finer than the mesh. The norm is the misfit."""
        nodes, limit = self._stepper.nodes, 1e6 * np.nanmax(np.abs(pressure))
        state = self._stepper.start(source.on_axes(nodes.axes).ravel() * self._inside)
        traces = np.clip(np.nan_to_num(record(self._stepper, state, self._probe), nan=limit), -limit, limit)
        smoothed = np.nan_to_num([traces @ self._to_samples - pressure, pressure])
        for _ in range(3):  # Close to a Gaussian, at a cost that does not grow with its width.
            smoothed = uniform_filter1d(smoothed, 2 * round(self.blur) + 1)
        residual, signal = smoothed * self._data.fading
        return residual / max(np.linalg.norm(signal), 1e-300)
