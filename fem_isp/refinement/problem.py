"""Where the refinement looks for the source, how finely, and with which model."""

import functools
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation, speeds
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import bounding_box, longest_side, points_over, widened
from fem_isp.geometry.image import grid_points
from fem_isp.marching.free_space import free_space_nodes
from fem_isp.marching.stepper import Stepper
from fem_isp.refinement.models.incoming import Incoming
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.models.marched import MarchedModel
from fem_isp.refinement.models.readout import readout
from fem_isp.refinement.models.uniform import UniformModel
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime import memory
from fem_isp.runtime.errors import InputError
from fem_isp.traces.filters import Gain
from fem_isp.traces.noise import bandwidth, recorded
from fem_isp.traces.recording import Recording

# The fewest and the most spacings across the region that a default takes, by dimension.
_SPACINGS = {1: (100, 2000), 2: (32, 320), 3: (16, 40)}
# Cubic B-splines this dense carry a wave to about a hundredth.
_POINTS_PER_WAVELENGTH = 3
#: The share of the energy in f, and in g, that may lie beyond the grid's band. g stresses fine detail.
NEGLECTED = (1e-4, 1e-2)
#: A grid this many times coarser than the data ask for loses detail that shows.
TOO_COARSE = 1.5
# How far outside the sensors, in spacings, the emitters of incoming waves stand.
_SHELL = (3.0, 4.5)
# How far beyond the sensors such a source may go on, so that it can fade smoothly.
_FADE = 8.0
# A region this many times as wide as the array must be in another unit.
_WIDEST_REGION = 50
# The optimiser's history and the priors' work arrays.
_BYTES_PER_COEFFICIENT = 800


def source_region(recording: Recording, boundary: Boundary, settings: Refinement) -> np.ndarray:
    """The box (d, 2) in which to look: the user's, the sensors' own, or the one that open sensors face."""
    box = bounding_box(recording.sensors)
    if settings.region is not None:
        region = np.reshape(np.array(settings.region, dtype=float), (-1, 2))
        if len(region) != recording.dimension:
            raise InputError(f"the region has {len(region)} axes, but the sensors have {recording.dimension}")
        side, span = longest_side(region), longest_side(box)
        if side > _WIDEST_REGION * span > 0:
            raise InputError(
                f"`region` spans {side:.3g}, but the sensors only {span:.3g}. Give it in their unit, which "
                "is the metre once `length_unit` has converted them"
            )
        return region
    view = recording.field_of_view
    if view is not None and np.ptp(view, axis=1).all():
        return view
    side = longest_side(box)
    if boundary.closed:
        return box
    if side == 0:
        raise InputError("one position cannot say where the source lies: give `region`")
    # The point nearest to all the normals; for a flat array, which has none, half its width in front.
    across = np.eye(recording.dimension) - boundary.normals[:, :, None] * boundary.normals[:, None, :]
    front = recording.sensors.mean(axis=0) - boundary.normals.mean(axis=0) * side / 2
    pull = 1e-3 * len(across)
    focus = np.linalg.solve(
        across.sum(axis=0) + pull * np.eye(recording.dimension),
        np.einsum("nij,nj->i", across, recording.sensors) + pull * front,
    )
    # The largest box about that point which the sensors stay out of.
    half = max(np.abs(recording.sensors - focus).max(axis=1).min(), side / 4)
    return widened(np.stack([focus, focus], axis=1), half)


def is_plain_scan(recording: Recording, wave: WaveEquation) -> bool:
    """Whether it is pressure alone, from sensors in a plane, with no F and no initial velocity."""
    return (
        recording.dimension == 2
        and recording.normal_derivative is None
        and wave.initial_velocity is None
        and NodalForcing(wave, recording.sensors).is_zero
    )


def default_resolution(recording: Recording, region: np.ndarray, slowest: float) -> tuple[float, float]:
    """A third of the shortest wavelength above the noise, within limits; and that third itself."""
    parts = zip(recorded(recording).values(), NEGLECTED, strict=False)
    highest = max(bandwidth(traces, recording.t, share) for traces, share in parts)
    wanted = slowest / highest / _POINTS_PER_WAVELENGTH
    fewest, most = _SPACINGS[len(region)]
    side = longest_side(region)
    return float(np.clip(wanted, side / most, side / fewest)), wanted


def resolves(recording: Recording, region: np.ndarray, slowest: float) -> bool:
    """Whether the default grid on this region is about as fine as the data ask."""
    resolution, wanted = default_resolution(recording, region, slowest)
    return resolution <= TOO_COARSE * wanted


@dataclass(frozen=True, eq=False)
class FitProblem:
    """One refinement's ingredients, from which its models are built. Building one is collective."""

    recording: Recording
    boundary: Boundary
    wave: WaveEquation
    region: np.ndarray
    resolution: float
    comm: MPI.Comm
    #: The filter between the pressure and the traces, beside the recording's band.
    response: Gain | None = None

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Negative where the source may lie: in the region and, if they close, inside the sensors."""
        distance = np.maximum(self.region[:, 0] - points, points - self.region[:, 1]).max(axis=1)
        if self.boundary.closed:
            distance = np.maximum(distance, self.boundary.signed_distance(points))
        return distance

    def lattice(self, reach: float = 0.0) -> Lattice:
        """Coefficients are free out to ``reach`` spacings beyond where the source may lie."""
        count = np.prod(np.ptp(self.region, axis=1) / self.resolution + 10) * self.comm.size
        memory.require(
            count * _BYTES_PER_COEFFICIENT, self.comm, "the fit", "raise `resolution` or narrow `region`"
        )
        margin = (reach + 1e-3) * self.resolution
        box = widened(self.region, reach * self.resolution)
        lattice = Lattice(box, self.resolution, lambda points: self.distance(points) < margin)
        if lattice.size < 2:
            raise InputError(
                "the region holds no grid points inside the sensors: check `region` and `resolution`"
            )
        return lattice

    @property
    def whole_box(self) -> np.ndarray:
        return bounding_box(np.concatenate([self.region.T, self.recording.sensors]))

    @functools.cached_property
    def is_plain_scan(self) -> bool:
        return is_plain_scan(self.recording, self.wave)

    @property
    def is_linear(self) -> bool:
        return NodalForcing(self.wave, self.recording.sensors).is_linear

    @functools.cached_property
    def uniform_speed(self) -> float | None:
        """The sound speed, if the closed-form model applies."""
        if not self.is_plain_scan:
            return None
        slowest, fastest = speeds(self.wave, points_over(self.whole_box), self.comm)
        return fastest if slowest == fastest else None

    @functools.cached_property
    def uniform_model(self) -> UniformModel:
        return UniformModel(self.lattice(), self.recording.sensors, self.comm)

    def marched_model(
        self, amplitude: float, *, in_3d: bool = False, open_outside: bool = False
    ) -> MarchedModel:
        """In free space; or, with ``open_outside``, knowing nothing of what lies outside the sensors."""
        recording, spacing = self.recording, self.resolution
        lattice = self.lattice(_FADE if open_outside else 0.0)
        box = widened(self.whole_box, (_FADE + 1) * spacing if open_outside else 0.0)
        duration = float(recording.t[-1])
        nodes = free_space_nodes(
            self.wave,
            recording.sensors,
            box,
            duration,
            spacing,
            self.comm,
            finest=spacing / 2,
            echoes=not open_outside,
        )
        stepper = Stepper(nodes, self.wave, duration, amplitude)
        speed = float(np.mean(speeds(self.wave, recording.sensors, self.comm)))
        incoming = None
        if open_outside:
            distance = self.distance(grid_points(lattice.axes)) / spacing - 1e-3
            incoming = Incoming(stepper, lattice, (distance >= _SHELL[0]) & (distance < _SHELL[1]), speed)
        probe = nodes.probe_traces(
            recording.sensors, None if recording.normal_derivative is None else self.boundary.normals
        )
        to_samples = readout(
            stepper.times, recording.t, recording.band, speed if in_3d else None, self.response
        )
        return MarchedModel(stepper, lattice, probe, to_samples, incoming=incoming)
