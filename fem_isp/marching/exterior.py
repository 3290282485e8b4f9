"""The normal derivative from pressure alone: march outside the sensors, with f on the boundary.

The grid does not fit the boundary. Instead the nodes just inside it are set, at each step, so that
along each normal a straight line from them to the wave outside passes through f.
"""

import numpy as np
import scipy.fft
from mpi4py import MPI

from fem_isp.equation.wave import WaveEquation, speeds
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import bounding_box, widened
from fem_isp.geometry.scattered import fill_gaps, local_fit
from fem_isp.marching.free_space import free_space_nodes
from fem_isp.marching.sampling import resampling
from fem_isp.marching.stepper import Stepper
from fem_isp.marching.timing import STENCIL
from fem_isp.runtime.errors import DivergenceError
from fem_isp.traces.noise import bridged

# The shortest wavelength that is kept, in grid spacings. Shorter waves carry noise into F.
_SHORTEST_WAVE = 12.0
# The grid's margin, in spacings. It is odd, so that no straight side falls on a grid line.
_MARGIN = 4.13
# The nodes this many spacings inside are set: all that the step and ∇u reach from outside.
_GHOST_DEPTH = 2.1
# A wave this many times the data has blown up.
_BLOW_UP = 1e3


class Exterior:
    """The exterior problem for one geometry, on a grid of this ``spacing``. Collective."""

    def __init__(
        self,
        boundary: Boundary,
        t: np.ndarray,
        wave: WaveEquation,
        spacing: float,
        amplitude: float,
        comm: MPI.Comm,
    ) -> None:
        self._boundary, self._t, self._comm = boundary, t, comm
        sensors, dimension = boundary.points, boundary.points.shape[1]
        self._speed = speeds(wave, sensors, comm)[0]
        self._highest_frequency = self._speed / (_SHORTEST_WAVE * spacing)
        # Far enough out that no node of the cell around a probe is inside.
        self._gap = 1.05 * np.sqrt(dimension) * spacing
        box = widened(bounding_box(sensors), _MARGIN * spacing)
        nodes = free_space_nodes(wave, sensors, box, t[-1], spacing, comm, degree=1)
        self._stepper = stepper = Stepper(nodes, wave, t[-1], amplitude)

        near = np.flatnonzero(((nodes.points > box[:, 0]) & (nodes.points < box[:, 1])).all(axis=1))
        depth = -boundary.signed_distance(nodes.points[near]) + 1e-6 * spacing
        is_ghost = (depth > 0) & (depth <= _GHOST_DEPTH * spacing)
        self._ghosts, self._ratio = stepper.places[0, near[is_ghost]], depth[is_ghost] / self._gap
        self._inside = stepper.places[:, near[depth > 0]].ravel()
        ghosts = nodes.points[near[is_ghost]]
        normals = _outward(boundary, ghosts, 0.01 * spacing)
        feet = ghosts + depth[is_ghost, None] * normals

        radius = max(boundary.spacing, _SHORTEST_WAVE * spacing / 4)
        self._to_feet, self._to_sensors = (local_fit(sensors, points, radius) for points in (feet, sensors))
        everyones = comm.allgather(feet + self._gap * normals)
        first = sum(len(points) for points in everyones[: comm.rank])
        self._mine = slice(first, first + len(feet))
        self._beyond_feet = stepper.on_state(nodes.probe(np.concatenate(everyones)))
        on_polygon = sensors - _chord_depth(boundary)[:, None] * boundary.normals
        beyond = np.concatenate([on_polygon + k * self._gap * boundary.normals for k in (1, 2)])
        self._beyond_sensors = stepper.on_state(nodes.probe(beyond))

    def normal_derivative(self, pressure: np.ndarray) -> np.ndarray:
        """g at the sensors, missing wherever f is."""
        stepper, boundary = self._stepper, self._boundary
        smooth = self._smoothed(fill_gaps(pressure, boundary.points, self._speed * self._t, boundary.spacing))
        on_feet = self._to_feet @ smooth
        state = stepper.start(np.zeros(stepper.nodes.size))
        outside = [self._beyond_sensors @ state.ravel()]
        for n in stepper.each_step(state):
            self._impose(state.ravel(), on_feet[:, n])
            outside.append(self._beyond_sensors @ state.ravel())
        self._comm.Allreduce(MPI.IN_PLACE, traces := np.stack(outside, axis=1))
        near, far = np.split(traces, 2)
        if not np.abs(near).max() <= _BLOW_UP * np.abs(smooth).max():
            beta = "" if stepper.wave.westervelt is None else "check the units of `westervelt`; or "
            remedy = f"{beta}check that F is defined there, or set `cutoff`"
            raise DivergenceError(f"the wave outside the sensors is not finite: {remedy}")
        slope = (4 * near - far - 3 * self._to_sensors @ smooth) / (2 * self._gap)
        return np.where(np.isnan(pressure), np.nan, slope @ resampling(stepper.times, self._t).T)

    def _impose(self, state: np.ndarray, values: np.ndarray) -> None:
        beyond = self._beyond_feet @ state
        self._comm.Allreduce(MPI.IN_PLACE, beyond)
        state[self._inside] = 0.0
        state[self._ghosts] = values + self._ratio * (values - beyond[self._mine])

    def _smoothed(self, pressure: np.ndarray) -> np.ndarray:
        """f at the steps, without the frequencies that the grid cannot carry."""
        duration = self._t[-1]
        even = np.linspace(0, duration, max(STENCIL, round(duration / np.median(np.diff(self._t))) + 1))
        traces = bridged(pressure, self._t, even)
        # Without its final slope, a trace has no kink where the transform mirrors it.
        tail = max(4, even.size // 12)
        slope = np.polyfit(even[-tail:] - duration, traces[:, -tail:].T, 2)[1]
        trend = np.outer(slope, even**2 / (2 * duration))
        frequencies = np.arange(even.size) / (2 * duration * self._highest_frequency)
        spectrum = scipy.fft.dct(traces - trend, 1) * np.exp(-(frequencies**6))
        return (scipy.fft.idct(spectrum, 1) + trend) @ resampling(even, self._stepper.times).T


def _chord_depth(boundary: Boundary) -> np.ndarray:
    """How far, on average, the polygon that carries f lies inside the curve near each sensor."""
    if boundary.points.shape[1] != 2:
        return np.zeros(len(boundary.points))
    along = boundary.normals[:, ::-1] * [-1, 1] * boundary.shares[:, None] / 2
    ahead, behind = (boundary.signed_distance(boundary.points + side * along) for side in (1, -1))
    # The smaller of the two, since one side of a corner says nothing of curvature.
    return np.median([ahead, behind, 0 * ahead], axis=0) / 3


def _outward(boundary: Boundary, points: np.ndarray, step: float) -> np.ndarray:
    """The direction in which the signed distance grows."""
    shifts = step * np.eye(points.shape[1])
    slopes = np.stack(
        [boundary.signed_distance(points + s) - boundary.signed_distance(points - s) for s in shifts], 1
    )
    return slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-9 * step)
