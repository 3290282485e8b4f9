"""The refinement's choices for one recording, made before any model is."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation, speeds
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import gap_to_box, points_over
from fem_isp.geometry.enclosure import Enclosure
from fem_isp.marching.constants import Bounded
from fem_isp.marching.free_space import free_space_nodes
from fem_isp.refinement.models.marched import TAPE_BYTES
from fem_isp.refinement.priors import OwnPrior
from fem_isp.refinement.problem import FitProblem
from fem_isp.refinement.region import default_resolution, source_region
from fem_isp.refinement.settings import Refinement, prior_name
from fem_isp.refinement.slabs import Slabs
from fem_isp.runtime.choice import Choice, Choices
from fem_isp.runtime.errors import InputError
from fem_isp.traces.filters import Gain
from fem_isp.traces.noise import Noise
from fem_isp.traces.recording import Recording

# The gradients that a typical fit takes: from the contraction's source, or if it is linear; and otherwise.
_GRADIENTS_IF_EASY, _GRADIENTS = 30, 90
# Each takes these seconds on one core for a pair of an unknown and a sensor, or for a node and a step of the
# march. The latter grows by these factors if F holds ∇u, and with incoming waves.
_PAIR_SECONDS, _NODE_STEP_SECONDS, _WITH_GRADIENT, _WITH_INCOMING = 3e-9, 7e-8, 1.7, 3.5
# A step of the march covers about this share of the mean spacing of its nodes.
_STEP = 0.58
# For each node; for each of its steps that the adjoint keeps; and for the process.
_NODE_BYTES, _NODE_STEP_BYTES, _PROCESS_BYTES = 2000, 8, 200 * 2**20


class RefinementPlan:
    """Collective.

    Args:
        response: Takes the model's pressure to the traces of a measured scan.
        has_start: Whether the contraction runs first.
        is_free_space: Whether the traces may be those of a source inside the sensors, in free space.
        constants: The equation's unknown ones, which are fitted too.

    Attributes:
        is_partial: Whether the sensors cover only a part of the ``boundary``.
        wanted: The resolution that the data ask for.
        outsides: What the models that may be tried, in turn, take to lie outside the sensors.
        prior_gradient_error: How far the gradient of a user's prior is from differences of its value.
        seconds, memory: On one core, and in bytes on all ranks.
    """

    def __init__(
        self,
        recording: Recording,
        noise: Sequence[Noise],
        boundary: Boundary,
        wave: WaveEquation,
        settings: Refinement,
        *,
        response: Gain | None,
        has_start: bool,
        is_free_space: bool,
        comm: MPI.Comm,
        constants: tuple[Bounded, ...] = (),
    ) -> None:
        region = source_region(recording, boundary, settings)
        slowest, fastest = speeds(wave, points_over(region), comm)
        if gap_to_box(recording.sensors, region) >= fastest * recording.t[-1]:
            raise InputError(
                "no sound from the region reaches a sensor within the record: check `region` and the units"
            )
        resolution, self.wanted = default_resolution(recording, region, slowest)
        self.settings, self.noise, spacing = settings, noise, settings.resolution or resolution
        self.problem = problem = FitProblem(
            recording, boundary, wave, region, spacing, comm, response, constants
        )
        self.in_3d = settings.spreading == "3d" and recording.dimension < 3
        if self.in_3d and not problem.is_linear_pressure:
            raise InputError(
                "`spreading='3d'` needs pressure alone, from sensors in a plane, and no F or initial velocity"
            )
        self.outsides, self.is_partial = ["free space"], isinstance(boundary, Enclosure)
        if boundary.closed and not self.is_partial and recording.normal_derivative is not None:
            if not is_free_space:
                self.outsides = ["unknown"]
            elif has_start:
                self.outsides.append("unknown")
        # A prior of the user's own is tried at once, so that a bad one costs no solve.
        self.prior_signature: list[float] = []
        self.prior_gradient_error = 0.0
        if callable(settings.prior):
            lattice = problem.lattice()
            prior = OwnPrior(settings.prior, 1.0, lattice, Slabs(lattice.free, comm))
            self.prior_signature = prior.signature()
            self.prior_gradient_error = prior.gradient_error(
                float(np.nanmax(np.abs(recording.pressure))) or 1.0
            )
        self.seconds, self.memory = self._cost(fastest, has_start=has_start)

    @property
    def choices(self) -> Choices:
        problem, settings = self.problem, self.settings
        return {
            "region": Choice(
                problem.region.ravel().tolist(), "where the source may lie (`region` overrides)"
            ),
            "resolution": Choice(
                problem.resolution, f"the data ask for {self.wanted:.3g} (`resolution` overrides)"
            ),
            "model": Choice("marching", "the wave has no closed form")
            if problem.uniform_speed is None
            else Choice("closed form", "the medium is linear and uniform"),
            "outside": Choice(" or ".join(self.outsides), "only f and g all round can do without free space"),
            "prior": Choice(prior_name(settings), "tv for a measured scan, else smooth (`prior` overrides)"),
        }

    def _cost(self, speed: float, *, has_start: bool) -> tuple[float, float]:
        problem, spacing = self.problem, self.problem.resolution
        sensors, duration, comm = problem.recording.sensors, float(problem.recording.t[-1]), problem.comm
        unknowns, is_free = (
            float(np.prod(np.ptp(problem.region, axis=1) / spacing)),
            self.outsides[0] == "free space",
        )
        is_easy = (has_start or problem.is_linear) and is_free and not (self.is_partial or problem.response)
        gradients = self.settings.iterations or (_GRADIENTS_IF_EASY if is_easy else _GRADIENTS)
        held = problem.bytes_for(unknowns) + _PROCESS_BYTES * comm.size
        if problem.uniform_speed is not None:
            return gradients * _PAIR_SECONDS * unknowns * len(sensors), held
        grid = free_space_nodes(
            problem.wave,
            sensors,
            problem.whole_box,
            duration,
            spacing,
            comm,
            finest=spacing / 2,
            echoes=is_free,
        )
        nodes, uses = float(np.prod(grid.shape)), NodalForcing(problem.wave, sensors).uses
        work = nodes * speed * duration / (_STEP * np.diff(grid.lines[0].nodes).mean())
        each = (
            _NODE_STEP_SECONDS * (_WITH_GRADIENT if any(uses[2:]) else 1) * (1 if is_free else _WITH_INCOMING)
        )
        kept = 0 if problem.is_linear else min(_NODE_STEP_BYTES * sum(uses) * work, TAPE_BYTES * comm.size)
        return gradients * each * work, _NODE_BYTES * nodes + kept + held
