"""Recordings made by marching in time through free space, with none of the contraction's discretisation."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import cast

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_isp.equation import fields
from fem_isp.equation.acoustics import degeneracy, shock
from fem_isp.equation.fields import Field
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import FIELDS, WaveEquation, field_of, finite_sample, initial_velocity_at, speeds
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.box import bounding_box, box_of, longest_side, points_over, union, widened
from fem_isp.geometry.image import Image, grid_points, padded
from fem_isp.geometry.spline import Spline
from fem_isp.io.meshes import DomainLike, open_domain
from fem_isp.marching.free_space import free_space_nodes
from fem_isp.marching.sampling import record, resampling
from fem_isp.marching.stepper import Stepper
from fem_isp.runtime.communicators import make_room
from fem_isp.runtime.errors import DivergenceError, InputError
from fem_isp.runtime.parallel import require_same
from fem_isp.runtime.validation import check_number, or_default
from fem_isp.traces.recording import Recording, real_array
from fem_isp.workflow.canvas import Canvas

logger = logging.getLogger(__name__)

# The default number of nodes across the sensors' longest side, by dimension.
_NODES_ACROSS = {1: 800, 2: 160, 3: 40}
# The source is sought at this many points in reach of the sensors.
_SEARCH_POINTS = 150_000
# The grid need not reach where the source is below this share of its peak.
_NEGLIGIBLE = 1e-5
# Ranks compare F, c, q and the source at this many points.
_TRIAL_POINTS = 256
# A refined source falls to zero within this many of its spacings outside its region.
_FADE = 4
# A simulation stops this many times, to report its progress and to see whether the wave has blown up.
_LOOKS = 20


def simulate(
    source: Field,
    wave: WaveEquation | None = None,
    *,
    sensors: ArrayLike,
    t: ArrayLike,
    normals: ArrayLike | None = None,
    domain: DomainLike | None = None,
    pressure_only: bool = False,
    noise: float = 0.0,
    seed: int | None = 0,
    resolution: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Recording:
    """Record the wave that starts as ``source``, by marching in time through free space. Collective.

    Any consistent units will do, and the recording is in them.

    Args:
        source: p on all of space: a formula, a function of x, an ``Image``, UFL or a ``Function``.
        wave: The equation; u_tt = Δu by default.
        sensors: Positions, (n, d); or, with a ``domain``, how many to spread over its boundary.
        t: Sample times. The source fires at t = 0.
        normals: Outward normals, (n, d); inferred from the sensors by default.
        domain: A DOLFINx mesh, or a Gmsh or XDMF file. The wave passes freely through its boundary.
        pressure_only: Leave out the normal derivative.
        noise: δ. Each sample is multiplied by 1 + δU, with U uniform on [−1, 1].
        seed: Seeds the noise; None draws it afresh.
        resolution: The mean distance between nodes; a wavelength needs about five.
        comm: The ranks that share the work.

    Returns:
        The recording, whole on every rank.

    Raises:
        InputError: If an argument cannot be used, or differs between ranks.
        DivergenceError: If the wave blows up, 1 − 2βu nears zero, or a shock forms.
        MemoryLimitError: If the grid would not fit.
    """
    given = {"source": source, "wave": wave, "sensors": sensors, "t": t, "normals": normals, "noise": noise}
    given |= {"domain": domain is None, "pressure_only": pressure_only, "resolution": resolution}
    require_same(comm, {f"`{name}`": value for name, value in given.items()} | {"`seed`": noise and seed})
    make_room(comm)
    check_number("`noise`", noise, least=0, optional=False)
    check_number("`seed`", seed, least=0, whole=True)
    check_number("`resolution`", resolution, above=0)
    wave = or_default("wave", wave, WaveEquation)
    if (domain is None) == isinstance(sensors, Integral):
        raise InputError("give either the sensors' positions, or a domain and the number of sensors")
    if domain is not None:
        sensors, normals = open_domain(domain, comm).sensors(cast(int, sensors))
    if isinstance(source, Image):
        source = padded(source)
    zeros = np.broadcast_to(0.0, (len(np.atleast_1d(real_array("sensors", sensors))), np.size(t)))
    blank = Recording(pressure=zeros, sensors=sensors, t=t, normals=normals)  # type: ignore[arg-type]
    sensors, t, duration = blank.sensors, blank.t, float(blank.t[-1])
    check_number("the last sample time", duration, above=0)

    around = bounding_box(sensors)
    require_same_equation(wave, sensors, comm, source=source)
    slowest, fastest = speeds(wave, points_over(around), comm)
    box, amplitude = _source_box(source, wave, around, fastest * duration, duration, comm)
    side = longest_side(around) or fastest * duration
    nodes = free_space_nodes(wave, sensors, box, duration, resolution or side / _NODES_ACROSS[len(box)], comm)
    initial = finite_sample(source, nodes.points, "the source", comm)
    stepper = Stepper(nodes, wave, duration, amplitude)

    normals = None if pressure_only else infer_boundary(sensors, blank.normals).normals
    probe = nodes.probe_traces(sensors, normals)
    state = stepper.start(initial)
    traces = record(stepper, state, probe, _with_progress(stepper, state, _LOOKS))
    if words := shock(wave, box, traces[: len(sensors)], stepper.times, nodes.lines[0].width / 4, comm):
        raise DivergenceError(f"{words}, which the grid cannot hold: add a `loss`, or lower `resolution`")
    traces = (traces @ resampling(stepper.times, t).T).reshape(-1, len(sensors), t.size)
    random = np.random.default_rng(comm.bcast(np.random.SeedSequence(seed)))
    traces *= 1 + noise * random.uniform(-1, 1, traces.shape)
    is_given = wave.sound_speed is not None or wave.coefficient is not None
    return replace(
        blank,
        pressure=traces[0],
        normal_derivative=None if pressure_only else traces[1],
        normals=blank.normals if pressure_only else normals,
        sound_speed=fastest if is_given and slowest == fastest else None,
    )


def sample(field: Field, axes: Sequence[np.ndarray]) -> Image:
    """A field on a grid, such as a known source on ``result.image.axes``. Collective if it holds a Function.

    Args:
        field: A number, a formula, an ``Image``, a function of x, UFL or a ``Function``.
        axes: The grid's increasing positions along each axis, in the field's units of length.

    Returns:
        The field's values there.

    Raises:
        InputError: If the field is not a scalar that has a value at each point, or the axes do not increase.
    """
    axes = tuple(axes) if np.iterable(axes) else ()
    if {np.ndim(axis) for axis in axes} != {1}:
        raise InputError("the axes must be one vector for each dimension, as in (x,) or (x, y)")
    values = fields.sample(field, grid_points(axes), "the field")
    return Image(axes, values.reshape([len(axis) for axis in axes]))


def require_same_equation(wave: WaveEquation, sensors: np.ndarray, comm: MPI.Comm, **more: Field) -> None:
    """Refuse functions that differ between ranks. They cannot be compared, but their values can."""
    if comm.size > 1:
        require_same(comm, trial_values(wave, sensors, **more))


def trial_values(wave: WaveEquation, sensors: np.ndarray, **more: Field) -> dict[str, np.ndarray]:
    """F, and the fields that are functions, at seeded points among the sensors. Collective."""
    box, random = bounding_box(sensors), np.random.default_rng(0)
    points = random.uniform(box[:, 0], box[:, 1], (_TRIAL_POINTS, len(box)))
    t, *state = random.uniform(0, 1, (3 + len(box), _TRIAL_POINTS))
    values = {"`nonlinearity`": NodalForcing(wave, points).value(t, state)}
    for name in (*FIELDS, *more):
        if callable(field := more[name] if name in more else field_of(wave, name)):
            values[f"`{name}`"] = fields.sample(field, points, f"`{name}`")
    return {name: np.atleast_1d(value) for name, value in values.items()}


def wave_frames(
    source: Spline, wave: WaveEquation, canvas: Canvas, duration: float, count: int
) -> Iterator[tuple[float, Image]]:
    """Times and images of the wave from a source on a canvas, while it can still be there. Collective."""
    box, comm = union(canvas.box, box_of(canvas.axes)), canvas.comm
    duration = min(
        duration, float(np.linalg.norm(np.ptp(box, axis=1))) / speeds(wave, points_over(box), comm)[0]
    )
    box = widened(box, _FADE * canvas.detail)
    nodes = free_space_nodes(wave, box.T, box, duration, canvas.detail, comm, finest=canvas.detail / 2)
    amplitude = float(np.abs(source.coefficients).max())
    stepper = Stepper(nodes, wave, duration, amplitude, multiple_of=count - 1)
    # Anything that starts in the absorbing layers would make u drift.
    is_within = ((nodes.points > box[:, 0]) & (nodes.points < box[:, 1])).all(axis=1)
    state = stepper.start(source.on_axes(nodes.axes).ravel() * is_within)
    for first, last in _with_progress(stepper, state, count - 1):
        yield stepper.times[first], canvas.masked(nodes.on_axes(stepper.u(state), canvas.axes))
        stepper.advance(state, first, last)
    yield stepper.times[-1], canvas.masked(nodes.on_axes(stepper.u(state), canvas.axes))


def _source_box(
    source: Field, wave: WaveEquation, around: np.ndarray, travel: float, duration: float, comm: MPI.Comm
) -> tuple[np.ndarray, float]:
    """A box that holds the sensors and every source whose sound can reach them, and the likely size of u."""
    reach = widened(around, travel)
    points = np.concatenate([points_over(reach, _SEARCH_POINTS), points_over(around)])
    excitations = [
        finite_sample(source, points, "the source", comm),
        duration * initial_velocity_at(wave, points, comm),
    ]
    amplitude = float(np.abs(excitations).max())
    forcing, rest = NodalForcing(wave, points), [np.float64(0.0)] * (2 + len(around))
    for t in np.linspace(0, duration, 5):
        # A uniform F(0) lifts all of space together, and makes no wave.
        at_rest = np.broadcast_to(forcing.value(t, rest), len(points))
        excitations.append(at_rest - at_rest[0])
    excited = np.any([np.abs(each) > _NEGLIGIBLE * np.abs(each).max() for each in excitations], axis=0)
    if not excited.any():
        return around, amplitude
    step = longest_side(reach) / (_SEARCH_POINTS ** (1 / len(around)) - 1)
    box = union(widened(bounding_box(points[excited]), step), around)
    return np.clip(box, reach[:, :1], reach[:, 1:]), amplitude


def _with_progress(stepper: Stepper, state: np.ndarray, parts: int) -> Iterator[tuple[int, int]]:
    """The first and last step of each part of a march. The caller advances ``state``, which is checked."""
    nodes, steps = stepper.nodes, stepper.steps
    logger.info("Marching %d steps on %s nodes", steps, " × ".join(map(str, nodes.shape)))
    for first, last in itertools.pairwise(steps * k // parts for k in range(parts + 1)):
        yield first, last
        if words := degeneracy(stepper.least_inertia()):
            raise DivergenceError(f"by t = {stepper.times[last]:.3g}, {words}: check `westervelt`")
        if not nodes.comm.allreduce(np.abs(stepper.u(state)).max(initial=0.0) < 1e100, op=MPI.LAND):
            raise DivergenceError(
                f"the wave blew up before t = {stepper.times[last]:.3g}. If this F allows that, shorten the "
                "record, weaken the source or set `cutoff`; otherwise lower `resolution`."
            )
        logger.debug("step %d of %d", last, steps, extra={"progress": ("Marching", last, steps)})
