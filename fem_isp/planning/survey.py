"""The facts about a recording, found once. Nothing here chooses or warns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from fem_isp.contraction.planning.tuning import VELOCITY_WEIGHT
from fem_isp.equation.acoustics import nepers
from fem_isp.equation.local import is_local
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation, guessed
from fem_isp.geometry.boundary import GAP_SPACINGS, Boundary, infer_boundary
from fem_isp.geometry.box import bounding_box, longest_side
from fem_isp.geometry.enclosure import Enclosure, enclose
from fem_isp.planning import checks
from fem_isp.planning.job import Job
from fem_isp.runtime.errors import InputError
from fem_isp.traces.neighbours import Neighbours
from fem_isp.traces.noise import Noise, recorded, recording_noise, rms
from fem_isp.traces.recording import Recording
from fem_isp.traces.walls import keeps_energy_in, silent_stretches

# The sensors hear a wave if its size, beyond twice the noise, is this share of what they hear soon after.
_LOUD = 0.15
# Sensors are sorted by their positions, rounded to this many steps across so that the units cannot matter.
# It is not whole, or regular layouts would sit on the ties. Stored checkpoints depend on the order.
_SORTING_STEPS = 9973.1
# An array that nearly closes has an opening if a gap is this share of its width: 23° of a ring.
_WIDE_GAP = 0.2


@dataclass(frozen=True, eq=False, kw_only=True)
class TraceFacts:
    """Those that need no sound speed.

    Attributes:
        given: The recording, with its channels as the user numbers them.
        recording: From t = 0 on, with its sensors in ``order``. So seeded draws fall on the same sensors,
            whatever order they came in.
        noise: In f, and in g if that was recorded.
        has_walls: Whether f and g show that the boundary reflects, or a stretch of it.
        has_silent_wall: Whether they show it by a stretch of zeros.
    """

    given: Recording
    recording: Recording
    order: np.ndarray
    boundary: Boundary
    noise: Sequence[Noise]
    has_walls: bool
    has_silent_wall: bool

    @property
    def present(self) -> np.ndarray:
        """Which sensors have f, and which have g if that was recorded, as (1 or 2, sensors)."""
        return np.array([np.isfinite(part).any(axis=1) for part in recorded(self.recording).values()])

    @property
    def signals(self) -> list[np.ndarray]:
        """The traces that show when a wave is heard: f, and on walls g too, since f may be held to zero."""
        return [*recorded(self.recording).values()][: 1 + self.has_walls]

    @property
    def live(self) -> np.ndarray:
        """Which of the sensors have f."""
        return self.present[0]

    @property
    def surrounds(self) -> bool:
        """Whether the working sensors close round a domain. Between walls, a gap opens on no free space."""
        return self.boundary.closed if self.has_walls else self.boundary.covered_by(self.live)

    @cached_property
    def is_partial(self) -> bool:
        """Whether a stretch of the boundary has no sensors, lacks f, or lacks a g that others have."""
        boundary, hears = self.boundary, self.present.all(axis=0)
        if (has_gap := boundary.has_gap(hears)) or not boundary.closed or self.recording.dimension == 1:
            return has_gap
        return has_wide_gap(enclose(boundary, hears, bounding_box(boundary.points), None))


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey(TraceFacts):
    """Those that need the equation too.

    Attributes:
        wave: The equation, with the recording's sound speed if it has none of its own.
        forcing: F at the sensors, which says whether the equation is the plain wave equation, or linear.
        speed: The mean at the sensors.
        velocity_weight: How firmly u_t is held to q at t = 0.
        finest_wavelength: If the loss takes shorter waves below the noise, on their way from the centre.
    """

    wave: WaveEquation
    forcing: NodalForcing
    speed: float
    velocity_weight: float
    neighbours: Neighbours | None
    finest_wavelength: float | None

    @property
    def knows_velocity(self) -> bool:
        return self.velocity_weight >= VELOCITY_WEIGHT

    @property
    def lacks_velocity(self) -> bool:
        """Whether q weighs no more than the equation does, so that the data must give it."""
        return self.velocity_weight <= 1

    @property
    def is_uniform(self) -> bool:
        return all(isinstance(each, Real | None) for each in (self.wave.coefficient, self.wave.sound_speed))

    @property
    def is_high_passed(self) -> bool:
        return self.recording.band is not None and self.recording.band[0] > 0

    @property
    def reaches_boundary(self) -> bool:
        """Whether the sensors sit in the source: they hear it at once."""
        # A high-pass filter spreads later signal back to the start.
        return not self.is_high_passed and self.is_loud_at(0.0)

    @property
    def is_free_space(self) -> bool:
        """Whether the traces may be those of a source inside the sensors, whose waves leave."""
        return not (self.reaches_boundary or self.has_walls)

    @property
    def needs_echoes(self) -> bool:
        """Whether waves that meet a stretch without f or g can be heard only as they come back from it."""
        return not self.is_free_space and self.surrounds and self.is_partial

    @property
    def can_march(self) -> bool:
        """Whether a march in free space could give these traces."""
        return self.is_free_space and self.knows_velocity and is_local(self.wave, self.recording.dimension)

    def is_loud_at(self, time: float) -> bool:
        """Whether the sensors hear the wave at this time, against the noise and against what follows."""
        recording = self.recording
        after = (recording.t - time) * self.speed / (np.ptp(recording.sensors, axis=0).max() or 1.0)
        now, soon = ((after >= 0) & (after <= span) for span in (0.01, 0.5))
        parts = zip(self.signals, self.noise, strict=False)
        return any(rms(u[:, now]) > _LOUD * rms(u[:, soon]) + 2 * noise.additive for u, noise in parts)


def has_wide_gap(shape: Enclosure) -> bool:
    """Whether the sensors leave an opening in the shape on which they stand, and are not merely uneven."""
    return shape.gap > max(_WIDE_GAP * longest_side(shape.box), GAP_SPACINGS * shape.spacing)


def trace_facts(given: Recording, earlier: TraceFacts | None = None) -> TraceFacts:
    """``earlier`` are those of a recording with the same sensors, whose boundary serves again."""
    order = earlier.order if earlier else _order(given)
    # A buffer's padding is missing in all channels, and need not be meshed.
    end = given.t[np.isfinite(given.pressure).any(axis=0)].max(initial=-np.inf)
    fired = (given.t >= 0) & (given.t <= end)
    if np.count_nonzero(fired) < 2:
        raise InputError("the record ends before the source fires at t = 0: check `time_offset` and `mute`")

    def in_order(values: np.ndarray | None, columns: Any = slice(None)) -> Any:
        return None if values is None else values[order][:, columns]

    recording = replace(
        given,
        sensors=given.sensors[order],
        normals=in_order(given.normals),
        t=given.t[fired],
        pressure=in_order(given.pressure, fired),
        normal_derivative=in_order(given.normal_derivative, fired),
    )
    boundary = earlier.boundary if earlier else infer_boundary(recording.sensors, recording.normals)
    is_wall = silent_stretches(recording)[0]
    return TraceFacts(
        given=given,
        recording=recording,
        order=order,
        boundary=boundary,
        noise=recording_noise(recording, is_wall),
        has_walls=bool(is_wall.any()) or keeps_energy_in(recording),
        has_silent_wall=bool(is_wall.any()),
    )


def survey(facts: TraceFacts, job: Job, values: Mapping[str, float] | None = None) -> Survey:
    """With the equation's unknowns at these ``values``, or else in the middle of their ranges. Collective."""
    weight, instrument = job.contraction.initial_velocity_weight, job.brief.instrument
    wave = checks.with_recorded_speed(guessed(job.wave, values), facts.recording)
    speed = checks.plausible_speed(facts.recording, wave, job.comm)
    lowest = instrument.lowest if instrument else 0.0
    return Survey(
        **{each.name: getattr(facts, each.name) for each in fields(TraceFacts)},
        wave=wave,
        forcing=NodalForcing(wave, facts.recording.sensors),
        speed=speed,
        velocity_weight=VELOCITY_WEIGHT if weight is None else weight,
        # Standing waves change sign from one sensor to the next, as travelling ones cannot.
        neighbours=None if facts.has_walls else Neighbours.of(facts.given, speed, lowest),
        finest_wavelength=None if wave.loss is None else _finest_wavelength(facts, wave, job),
    )


def _finest_wavelength(facts: TraceFacts, wave: WaveEquation, job: Job) -> float | None:
    pressure, box = facts.recording.pressure, bounding_box(facts.recording.sensors)
    # No discretisation is more accurate than a thousandth, however clean the traces are.
    level = max(rms(facts.noise[0].std(pressure, facts.recording.t)) / (rms(pressure) or 1.0), 1e-3)
    wavelengths = (longest_side(box) or 1.0) * np.geomspace(1e-4, 10, 500)
    return (
        float(wavelengths[nepers(wave, box, wavelengths, job.comm) > -np.log(level)].max(initial=0)) or None
    )


def _order(recording: Recording) -> np.ndarray:
    offsets = recording.sensors - recording.sensors.min(axis=0)
    keys = offsets / (offsets.max() or 1.0)
    keys = keys if recording.normals is None else np.hstack([keys, recording.normals])
    return np.lexsort(np.round(keys * _SORTING_STEPS).T[::-1])
