"""The refinement's choices for one recording, made before any model is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation, coefficient_at, speeds
from fem_isp.geometry.boundary import Boundary
from fem_isp.geometry.box import gap_to_box, points_over
from fem_isp.geometry.enclosure import Enclosure
from fem_isp.marching.constants import Bounded
from fem_isp.marching.timing import steps_needed
from fem_isp.refinement.growth import Growth
from fem_isp.refinement.models.marched import TAPE_BYTES
from fem_isp.refinement.optimiser.priors import OwnPrior
from fem_isp.refinement.policy import FitPolicy, Instrument, StepLimit
from fem_isp.refinement.problem import FitProblem
from fem_isp.refinement.region import default_resolution
from fem_isp.refinement.settings import Refinement, prior_name
from fem_isp.refinement.slabs import Slabs
from fem_isp.runtime.choice import Choice, Choices
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import on_root
from fem_isp.traces.noise import Noise
from fem_isp.traces.recording import Recording

# The default limit on the steps of a fit that marches, with work counted as in ``RefinementPlan.work``.
_MARCHED_STEPS = StepLimit(2.03e8, 25, 160)
# A nonlinear fit has further to go from zero, or from a rough start, so it may take at least this many steps.
_FEWEST_IF_FAR = 100
# Incoming waves go on improving long after p has settled, so a fit with them takes at most this many steps.
_MOST_IF_INCOMING = 80
# A fit typically takes this many gradients. On a closed array in free space it takes half as many from a
# coarse contraction, and a quarter if it is linear or starts from the full contraction.
_GRADIENTS = 120
# A gradient in closed form takes these seconds on one core, for each pair of an unknown and a sensor.
_PAIR_SECONDS = 3e-9
# A marched gradient takes these seconds on one core, for each node and step, by dimension. In 3D the
# absorbing layers hold much of the grid.
_NODE_STEP_SECONDS = {1: 4e-8, 2: 4e-8, 3: 9e-8}
# A step takes this many times as long for each of ∇u in F, Westervelt's term and a loss.
_WITH_TERM = 1.3
# A fit takes this many times as long with incoming waves.
_WITH_INCOMING = 3.5
# The bytes that a march holds for each node.
_NODE_BYTES = 500
# The bytes that each process needs before it holds any array.
_PROCESS_BYTES = 200 * 2**20
_GROWTH = "the time by which the record is lengthened, wherever the source does not yet explain it"


@dataclass(frozen=True, eq=False, kw_only=True)
class RefinementPlan:
    """What ``plan_refinement`` chose.

    Attributes:
        growth: How the record grows, unless the problem is linear.
        has_start: Whether the contraction runs first.
        is_start_rough: Whether its source is only a start, and no rival to the fit's.
        wanted: The resolution that the data ask for.
        outsides: What the models that may be tried, in turn, take to lie outside the sensors.
        prior_signature: Numbers that tell a user's prior from any other, for the checkpoint.
        prior_gradient_error: How far the gradient of a user's prior is from differences of its value.
        work: That of one pass of the model. For a march, it is the nodes times the spacings that sound covers
            during the record; in closed form, the pairs of an unknown and a sensor.
        gradient_seconds: On one core.
        memory: In bytes on all ranks.
    """

    problem: FitProblem
    noise: Sequence[Noise]
    settings: Refinement
    policy: FitPolicy
    growth: Growth | None
    has_start: bool
    is_start_rough: bool
    wanted: float
    outsides: tuple[str, ...]
    prior_signature: tuple[float, ...]
    prior_gradient_error: float
    work: float
    gradient_seconds: float
    memory: float

    @property
    def tries_both_starts(self) -> bool:
        """Whether a fit that does not explain the data is made again: from zero, or from the rough start."""
        is_users = self.settings.iterations or callable(self.settings.prior)
        return self.is_start_rough and self.growth is not None and not is_users

    def iteration_limit(self, outside: str, *, has_start: bool) -> int:
        work, fewest, most = _MARCHED_STEPS
        if self.problem.uniform_speed is not None:
            work, fewest, most = self.policy.closed_form_steps or (work, most, most)
        elif not self.problem.is_linear and (self.is_start_rough or not has_start):
            fewest = _FEWEST_IF_FAR
        most = _MOST_IF_INCOMING if outside == "unknown" and has_start else most
        return self.settings.iterations or int(np.clip(work / max(self.work, 1), fewest, most))

    @property
    def seconds(self) -> float:
        """On one core."""
        return self.seconds_for(self.settings.iterations)

    def seconds_for(self, steps: int | None) -> float:
        """On one core; with None, for as many steps as such a fit typically takes."""
        problem, is_free = self.problem, self.outsides[0] == "free space"
        is_closed, gradients = not isinstance(problem.boundary, Enclosure), _GRADIENTS
        if (self.has_start or problem.is_linear) and is_free and is_closed and not problem.response:
            gradients = _GRADIENTS // (2 if self.is_start_rough else 4)
        return (steps or gradients) * self.gradient_seconds

    @property
    def choices(self) -> Choices:
        problem, limit = self.problem, self.iteration_limit(self.outsides[0], has_start=self.has_start)
        return {
            "region": Choice(
                problem.region.ravel().tolist(), "where the source may lie (`region` overrides)"
            ),
            "resolution": Choice(
                problem.resolution, f"the data ask for {self.wanted:.3g} (`resolution` overrides)"
            ),
            "model": Choice("marching", "the wave has no closed form")
            if problem.uniform_speed is None
            else Choice("closed form", "the medium is linear, and uniform but for any delays"),
            "outside": Choice(" or ".join(self.outsides), "only f and g all round can do without free space"),
            "prior": Choice(prior_name(self.settings), "it suits such traces (`prior` overrides)"),
            **({"growth": Choice(self.growth.stride, _GROWTH)} if self.growth else {}),
            "iteration limit": Choice(limit, "fewer where each is dear (`Refinement.iterations` overrides)"),
        }

    @property
    def fallbacks(self) -> list[str]:
        incoming = ["if free space does not explain the data, waves may come in from outside"]
        again = ["if the fit does not explain the data, both the contraction's source and zero start one"]
        return incoming * len(self.outsides[1:]) + again * self.tries_both_starts


def plan_refinement(
    recording: Recording,
    noise: Sequence[Noise],
    boundary: Boundary,
    wave: WaveEquation,
    settings: Refinement,
    *,
    has_start: bool,
    is_free_space: bool,
    is_start_rough: bool = False,
    comm: MPI.Comm,
    instrument: Instrument | None = None,
    constants: tuple[Bounded, ...] = (),
) -> RefinementPlan:
    """Collective.

    Args:
        is_free_space: Whether the traces may be those of a source inside the sensors, in free space.
        instrument: Its traces and their noise are fitted in place of the ``recording``.
        constants: The equation's unknown ones, which are fitted too.
    """
    response, delays, policy = None, None, FitPolicy()
    if instrument:
        recording, noise = instrument.recording, (instrument.noise,)
        response, delays, policy = instrument.response, instrument.delays, instrument.policy
    problem = FitProblem.of(
        recording, boundary, wave, settings, comm, response=response, constants=constants, delays=delays
    )
    slowest, fastest = speeds(wave, points_over(problem.region), comm)
    if gap_to_box(recording.sensors, problem.region) >= fastest * recording.t[-1]:
        raise InputError(
            "no sound from the region reaches a sensor within the record: check `region` and the units"
        )
    outsides: tuple[str, ...] = ("free space",)
    if boundary.closed and not isinstance(boundary, Enclosure) and recording.normal_derivative is not None:
        has_rival = has_start and not is_start_rough
        outsides = (*outsides, "unknown")[: 1 + has_rival] if is_free_space else ("unknown",)
    # A prior of the user's own is tried at once, so that a bad one costs no solve.
    signature, gradient_error = tuple[float, ...](), 0.0
    if callable(settings.prior):
        prior = OwnPrior(settings.prior, 1.0, lattice := problem.lattice(), Slabs(lattice.free, comm))
        size = problem.amplitude.likely or 1.0
        signature, gradient_error = on_root(comm, lambda: (prior.signature(), prior.gradient_error(size)))
    work, gradient_seconds, memory = _size(problem, fastest, is_free=outsides[0] == "free space")
    return RefinementPlan(
        problem=problem,
        noise=noise,
        settings=settings,
        policy=policy,
        growth=None if problem.is_linear else Growth.of(problem),
        has_start=has_start,
        is_start_rough=is_start_rough,
        wanted=default_resolution(recording, problem.region, slowest)[1],
        outsides=outsides,
        prior_signature=signature,
        prior_gradient_error=gradient_error,
        work=work,
        gradient_seconds=gradient_seconds,
        memory=memory,
    )


def _size(problem: FitProblem, speed: float, *, is_free: bool) -> tuple[float, float, float]:
    """The work of one pass of the model, the seconds of a gradient, and the bytes on all ranks."""
    wave, sensors, comm = problem.wave, problem.recording.sensors, problem.comm
    unknowns = float(np.prod(np.ptp(problem.region, axis=1) / problem.resolution))
    held = problem.bytes_for(unknowns) + _PROCESS_BYTES * comm.size
    if problem.uniform_speed is not None:
        return (pairs := unknowns * len(sensors)), _PAIR_SECONDS * pairs, held
    grid, duration = problem.nodes(problem.whole_box, echoes=is_free), float(problem.recording.t[-1])
    points, nodes = points_over(problem.whole_box, 1000), float(np.prod(grid.shape))
    forcing = NodalForcing(wave, points, [each.symbol for each in problem.constants])
    speed_squared = 1 / coefficient_at(wave, points, comm)
    steps, _ = steps_needed(wave, forcing, speed_squared, grid.lines, duration, problem.amplitude, comm)
    each = _NODE_STEP_SECONDS[len(grid.lines)] * (1 if is_free else _WITH_INCOMING)
    each *= _WITH_TERM ** (any(forcing.uses[2:]) + (wave.westervelt is not None) + (wave.loss is not None))
    taped = 1 + forcing.uses[1] + 3 * (wave.westervelt is not None)
    kept = 0 if problem.is_linear else min(8 * taped * nodes * steps, TAPE_BYTES * comm.size)
    work = nodes * speed * duration / np.diff(grid.lines[0].nodes).mean()
    return float(work), each * nodes * steps, _NODE_BYTES * nodes + kept + held
