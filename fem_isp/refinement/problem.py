"""One fit's ingredients, and the models of the traces that are built from them."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation, speeds
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import bounding_box, longest_side, points_over, signed_distance_to, widened
from fem_isp.geometry.distance_sums import Delays
from fem_isp.marching.constants import Bounded, ParametrisedStepper
from fem_isp.marching.free_space import free_space_nodes
from fem_isp.marching.nodes import Nodes
from fem_isp.marching.stepper import Stepper
from fem_isp.marching.timing import Amplitude
from fem_isp.refinement.models.incoming import Incoming, signal_size
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.models.marched import MarchedModel
from fem_isp.refinement.models.readout import readout
from fem_isp.refinement.models.uniform import UniformModel
from fem_isp.refinement.region import default_resolution, is_linear_pressure, source_region
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime import memory
from fem_isp.runtime.errors import InputError
from fem_isp.traces.filters import Gain
from fem_isp.traces.recording import Recording

# The emitters of incoming waves stand between these distances outside the sensors, in lattice spacings.
_SHELL = (3.0, 4.5)
# With incoming waves, the source may go on for this many spacings beyond the sensors, to fade smoothly.
_FADE = 8.0
# The bytes for each unknown that the ranks share out: the optimiser's history, and the priors' work arrays.
_SHARED_BYTES = 800
# The bytes for each unknown that every rank repeats: whole vectors, for a march and for the checkpoint.
_REPEATED_BYTES = 60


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
    #: The equation's unknown constants. They are fitted too, from the values that they now have.
    constants: tuple[Bounded, ...] = ()
    #: Travel times that stand in for the equation's sound speed, so that the closed form applies.
    delays: Delays | None = None
    #: Whether sensors in a plane hear the waves of a thin slab.
    in_3d: bool = False

    @classmethod
    def of(
        cls,
        recording: Recording,
        boundary: Boundary,
        wave: WaveEquation,
        settings: Refinement,
        comm: MPI.Comm,
        **more: Any,
    ) -> Self:
        """With the region, the resolution and the spreading that the settings give, or else the data."""
        in_3d = settings.spreading == "3d" and recording.dimension < 3
        if in_3d and not is_linear_pressure(recording, wave):
            raise InputError(
                "`spreading='3d'` needs pressure alone, from sensors in a plane, and no F, `westervelt`, "
                "`loss` or initial velocity"
            )
        region = source_region(recording, boundary, settings)
        slowest = speeds(wave, points_over(region), comm)[0]
        resolution = settings.resolution or default_resolution(recording, region, slowest)[0]
        return cls(recording, boundary, wave, region, resolution, comm, in_3d=in_3d, **more)

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Negative where the source may lie: in the region and, if they close, inside the sensors."""
        distance = signed_distance_to(self.region, points)
        if self.boundary.closed:
            distance = np.maximum(distance, self.boundary.signed_distance(points))
        return distance

    def bytes_for(self, unknowns: float) -> float:
        """On all ranks together."""
        return unknowns * (_SHARED_BYTES + _REPEATED_BYTES * self.comm.size)

    def require_memory(self, unknowns: float) -> None:
        task = f"the fit of {unknowns:.2g} unknowns"
        memory.require(self.bytes_for(unknowns), self.comm, task, "raise `resolution` or narrow `region`")

    def lattice(self, reach: float = 0.0) -> Lattice:
        """Coefficients are free out to ``reach`` spacings beyond where the source may lie."""
        self.require_memory(np.prod(np.ptp(self.region, axis=1) / self.resolution + 2 * reach + 10))
        margin = (reach + 1e-3) * self.resolution
        box = widened(self.region, reach * self.resolution)
        lattice = Lattice(box, self.resolution, lambda points: self.distance(points) < margin, self.comm)
        if lattice.size < 2:
            raise InputError(
                "the region holds no grid points inside the sensors: check `region` and `resolution`"
            )
        return lattice

    @property
    def whole_box(self) -> np.ndarray:
        return bounding_box(np.concatenate([self.region.T, self.recording.sensors]))

    @property
    def is_linear(self) -> bool:
        return not self.constants and NodalForcing(self.wave, self.recording.sensors).is_linear

    @functools.cached_property
    def uniform_speed(self) -> float | None:
        """The sound speed, if the closed-form model applies."""
        if self.constants or not is_linear_pressure(self.recording, self.wave):
            return None
        if self.delays:
            return self.delays.speed
        slowest, fastest = speeds(self.wave, points_over(self.whole_box), self.comm)
        return fastest if slowest == fastest else None

    @functools.cached_property
    def uniform_model(self) -> UniformModel:
        return UniformModel(self.lattice(), self.recording.sensors, self.comm, self.delays)

    def nodes(self, box: np.ndarray, *, echoes: bool) -> Nodes:
        """The grid of a march whose sources and sensors lie in this box."""
        given = self.wave, self.recording.sensors, box, float(self.recording.t[-1]), self.resolution
        return free_space_nodes(*given, self.comm, finest=self.resolution / 2, echoes=echoes)

    @property
    def amplitude(self) -> Amplitude:
        """As the traces show it. A source one spacing wide fades the most on its way to the sensors."""
        heard = float(np.abs(np.nan_to_num(self.recording.pressure)).max())
        spacings = longest_side(self.whole_box) / self.resolution
        return Amplitude(heard, 2 * heard * spacings ** ((self.recording.dimension - 1) / 2))

    def model(self, peak: float | None = None, *, open_outside: bool = False) -> UniformModel | MarchedModel:
        """In closed form if there is one. ``peak`` is the source's, if that is known."""
        if (speed := self.uniform_speed) is None:
            return self.marched_model(self.amplitude if peak is None else peak, open_outside=open_outside)
        t, band = self.recording.t, self.recording.band
        self.uniform_model.set_medium(speed, t, band, in_3d=self.in_3d, response=self.response)
        return self.uniform_model

    def marched_model(self, amplitude: float | Amplitude, *, open_outside: bool = False) -> MarchedModel:
        """In free space; or, with ``open_outside``, knowing nothing of what lies outside the sensors."""
        recording, spacing = self.recording, self.resolution
        lattice = self.lattice(_FADE if open_outside else 0.0)
        box = widened(self.whole_box, (_FADE + 1) * spacing if open_outside else 0.0)
        duration = float(recording.t[-1])
        nodes = self.nodes(box, echoes=not open_outside)
        march = nodes, self.wave, duration, amplitude
        stepper = ParametrisedStepper(*march, self.constants) if self.constants else Stepper(*march)
        speed = float(np.mean(speeds(self.wave, recording.sensors, self.comm)))
        incoming = None
        if open_outside:
            distance = lattice.at_centres(self.distance) / spacing - 1e-3
            shell = (distance >= _SHELL[0]) & (distance < _SHELL[1])
            self.require_memory(lattice.free.size + int(shell.sum()) * signal_size(duration, spacing / speed))
            incoming = Incoming(stepper, lattice, shell, speed)
        probe = nodes.probe_traces(
            recording.sensors, None if recording.normal_derivative is None else self.boundary.normals
        )
        to_samples = readout(
            stepper.times, recording.t, recording.band, speed if self.in_3d else None, self.response
        )
        return MarchedModel(stepper, lattice, probe, to_samples, incoming=incoming)
