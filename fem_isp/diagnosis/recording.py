"""What is wrong with a recording, whatever is solved."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy.spatial import KDTree

from fem_isp.diagnosis.finding import Finding
from fem_isp.diagnosis.misfit import HARD_WALLS
from fem_isp.geometry.box import bounding_box, box_of
from fem_isp.geometry.image import Image, grid_points
from fem_isp.planning.plan import Plan
from fem_isp.planning.survey import Survey
from fem_isp.traces.faults import FEWEST_SENSORS, faults, is_array, listed, spike
from fem_isp.traces.neighbours import Neighbours
from fem_isp.traces.noise import rms
from fem_isp.traces.recording import Recording

# Samples begin late if they miss this share of the time that the waves need to leave the domain.
_LATE = 0.05
# After a crossing, free space leaves a tail far below this share of the earlier signal. Walls keep all of it.
_ECHO = 0.5
# A map may end this share of the array's width short of the sensors, as a map of pixels' centres does.
_SHORT_MAP = 0.03
# At least this many channels must be unlike their neighbours, since a sparse pair can differ by chance.
_OUT_OF_ORDER = 3
#: Neighbouring traces that correlate less than this are too far apart for the contraction, or to show gains.
CONTINUOUS = 0.85
#: A fit bridges sparser sensors, and misses detail only where neighbouring traces correlate less than this.
CONTINUOUS_FOR_A_FIT = 0.7
# Gains are uneven if the logarithm of a typical channel's gain, against its neighbours', exceeds this.
_UNEVEN = 0.05
# Gains are uneven if the logarithm of any one channel's gain, against its neighbours', exceeds this.
_WORST_GAIN = 0.4


def faulty_samples(recording: Recording) -> Iterator[Finding]:
    found = faults(recording)
    if dead := found["dead_channels"]:
        evidence = f"{len(dead)} dead channel(s) left out {listed(dead)}."
        yield Finding("dead-channels", evidence, "Check those sensors.", is_brief=True)
    if found["missing_samples"]:
        evidence = f"{found['missing_samples']} missing or clipped sample(s) left out."
        yield Finding("missing-samples", evidence, "If they are clipped, lower the gain.", is_brief=True)
    if recording.dimension > 1 and (count := len(recording.sensors) - len(dead)) < FEWEST_SENSORS:
        evidence = f"There are too few sensors: {count} cannot fix a source in {recording.dimension}D."
        yield Finding("too-few-sensors", evidence, "Record with more.", is_brief=True)
    if is_array(recording) and (burst := spike(recording)):
        end = burst[1]
        yield Finding(
            "laser-spike",
            f"A burst in all channels, like a laser's spike, lasts until t = {end:.3g}. It can spoil the "
            "picture and the calibration",
            f"try `mute={end:.3g}`.",
        )


def missed_waves(survey: Survey, duration: float | None) -> Iterator[Finding]:
    """``duration`` is how much of the record is used."""
    if not survey.boundary.closed:
        return
    recording = survey.recording
    counts = np.isfinite(survey.signals).all(axis=0).sum(axis=0)
    first, last = recording.t[(counts > counts.max() / 2) | ~counts.any()][[0, -1]]
    last = min(last, duration or last)
    # Every edge of the source must send a wave to a sensor. From the centre, that takes half a crossing.
    distance = _half_diameter(recording.sensors)
    if survey.needs_echoes and (hears := survey.present.all(axis=0)).any():
        distance = max(distance, KDTree(recording.sensors[hears]).query(recording.sensors)[0].max())
    needed = distance / survey.speed
    if last < 0.98 * needed:
        yield Finding(
            "record-too-short",
            f"The record is too short for waves to leave the domain: it ends at {last:.3g}, "
            f"and at least {needed:.3g} is needed. Parts of the source will be wrong.",
            "Record for longer.",
            is_brief=True,
        )
    if first > _LATE * needed and survey.is_loud_at(first):
        yield Finding(
            "record-starts-late",
            f"The wave had already arrived when the samples begin, at {first:.3g}: parts of the source "
            "will be wrong.",
            "Check `mute` and `time_offset`.",
        )
    if recording.normal_derivative is None and survey.reaches_boundary:
        yield Finding(
            "source-at-sensors",
            "The sensors hear the source at t = 0, but pressure alone needs it to lie inside them.",
            "If that is a laser spike, use `mute`.",
        )


def unmodelled_walls(survey: Survey) -> Iterator[Finding]:
    """Of signs of walls, where free space is assumed all the same."""
    recording = survey.recording
    if survey.has_walls and not survey.surrounds:
        yield Finding(
            "walls-not-closed",
            "f and g show walls, but the sensors do not close, and waves are taken to leave by the gap.",
            "If that is a wall too, list it as sensors, with g = 0 if it is hard or f = 0 if it is soft, and "
            "NaN for the other. If g was not measured, leave it out rather than give zeros.",
        )
    if survey.forcing.is_zero and survey.is_uniform and survey.surrounds and len(survey.present) == 1:
        crossings = recording.t * survey.speed / (2 * _half_diameter(recording.sensors))
        # The record's start shows the noise, of whatever colour. A level that stays behind is no echo.
        start, first = (rms(recording.pressure[:, crossings <= end]) for end in (_LATE, 1))
        changes = np.ma.masked_invalid(recording.pressure[:, crossings > 1])
        late = rms(changes.anom(axis=1).filled(np.nan))
        if late > _ECHO * first + 2 * max(start, survey.noise[0].additive):
            evidence = "The traces are still loud after sound at this speed has crossed the domain, but "
            yield Finding("echoes", f"{evidence}pressure alone is taken to be in free space.", HARD_WALLS)


def short_map(plan: Plan) -> Iterator[Finding]:
    """Of a map of the speed, or of c, that ends short of where the waves travel. Collective."""
    wave, sensors, comm = plan.survey.wave, plan.survey.recording.sensors, plan.job.comm
    if (covered := _extent(wave.coefficient if wave.sound_speed is None else wave.sound_speed, comm)) is None:
        return
    boxes = {"sensors": bounding_box(sensors)}
    if plan.refinement and not plan.survey.boundary.closed:
        boxes["region"] = plan.refinement.problem.region
    covered = covered[: sensors.shape[1]]
    slack = _SHORT_MAP * np.ptp(np.hstack([*boxes.values()]), axis=1).max()
    for name, box in boxes.items():
        if len(covered) == len(box) and ((box - covered) * [-1, 1]).max() > slack:
            yield Finding(
                "map-too-small",
                f"The sound-speed map covers {_spans(covered)}, but not all of the {name}, at {_spans(box)}. "
                "Its edge values are used beyond it",
                "check its origin and units.",
            )
            return


def miswired_channels(neighbours: Neighbours | None) -> Iterator[Finding]:
    """Of channels that no wave could have given, whatever the model."""
    if neighbours is None:
        return
    if len(unlike := neighbours.out_of_order.tolist()) >= _OUT_OF_ORDER:
        yield Finding(
            "channels-out-of-order",
            "The traces seem to be in another order than the sensors: neighbours differ more than a wave "
            f"can, at {len(unlike)} channels {listed(unlike)}.",
            "Check the order of `sensors`.",
        )
    elif inverted := neighbours.inverted.tolist():
        yield Finding(
            "channels-inverted",
            f"{len(inverted)} channel(s) have the opposite polarity to their neighbours {listed(inverted)}.",
            "Change their sign.",
        )


def sparse_sensors(neighbours: Neighbours | None, least: float, *, is_brief: bool) -> Iterator[Finding]:
    """If neighbouring traces correlate by less than ``least``."""
    if neighbours and least and neighbours.continuity < least:
        yield Finding(
            "sensors-too-sparse",
            "There are too few sensors for the detail in the data, unless the channels are out of order: "
            f"neighbouring traces correlate by only {neighbours.continuity:.2f}. Fine features may be "
            "streaks, or be missing.",
            "`refinement` with `prior='tv'` copes best.",
            is_brief=is_brief,
        )


def uneven_gains(neighbours: Neighbours | None, tolerance: float = 1.0) -> Finding | None:
    """``tolerance`` multiplies the differences between channels that are let pass."""
    if neighbours is None or neighbours.continuity < CONTINUOUS or not neighbours.gains:
        return None
    errors = {channel: abs(np.log(gain)) for channel, gain in neighbours.gains.items()}
    worst, typical = max(errors, key=errors.__getitem__), np.median(list(errors.values()))
    if typical < tolerance * _UNEVEN and errors[worst] < tolerance * _WORST_GAIN:
        return None
    return Finding(
        "uneven-gains",
        f"The channels' gains seem to differ, typically by {typical:.0%}: channel {worst} (counting from 0) "
        f"is {neighbours.gains[worst]:.2g} times as loud as its neighbours.",
        "Divide each trace by its gain.",
    )


def _extent(field: object, comm: MPI.Comm) -> np.ndarray | None:
    """The box on which an image, or the first Function in an expression, has values."""
    if isinstance(field, Image):
        return box_of(field.axes)
    terms = ufl.algorithms.extract_coefficients(field) if isinstance(field, ufl.core.expr.Expr) else []
    if not terms or not isinstance(terms[0], fem.Function):
        return None
    points = terms[0].function_space.mesh.geometry.x
    return bounding_box(np.concatenate(comm.allgather(bounding_box(points).T if len(points) else points)))


def _spans(box: np.ndarray) -> str:
    return " by ".join(f"{low:.3g} to {high:.3g}" for low, high in box)


def _half_diameter(points: np.ndarray) -> float:
    directions = grid_points((np.linspace(-1, 1, 5),) * points.shape[1])
    directions = directions[directions.any(axis=1)]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return float(np.ptp(points @ directions.T, axis=0).max() / 2)
