"""The sound speed, the spreading and the sensors' phase, as the traces show them."""

from dataclasses import dataclass, replace

import numpy as np

from fem_isp.refinement.settings import Refinement
from fem_isp.scans.focus import Focuser
from fem_isp.scans.sensors import Sensors

# Waves that spread in the plane look like those of a slab, turned by this many degrees.
_TURN_OF_2D = -45.0
# A phase this close to that of plain pressure is taken for it: with opposite views, and without.
_PLAIN_IF_OPPOSED, _PLAIN_IF_ONE_SIDED = 10.0, 22.5
# Another speed focuses clearly better if it sharpens this much: with opposite views, and without.
_SHARPER_IF_OPPOSED, _SHARPER_IF_ONE_SIDED = 1.15, 1.08


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """What focusing found.

    Attributes:
        speed: The speed to use: the given one, if there was one.
        best_speed: The one that focuses best, and ``is_sharper`` whether it does so clearly.
        agreement: How well opposite views agree, from 0 to 1; 0 if there are none.
    """

    speed: float
    best_speed: float
    is_sharper: bool
    sensors: Sensors
    agreement: float


def calibrate(
    focuser: Focuser, sensors: Sensors, settings: Refinement, near: float, given: float | None
) -> Calibration:
    """Collective. ``near`` is roughly the best speed, and ``sensors`` holds what is known of them."""
    best = focuser.best_speed(near)
    turn = _turn(focuser, best)
    found = _named(turn, sensors, settings, focuser.is_opposed)
    if abs(_wrapped(total_turn(found) - turn)) > 0.5:
        # With the phase fixed, the speed is held more firmly.
        best = focuser.best_speed(best, np.radians(total_turn(found)))
    gain = focuser.sharpening(best, given or best, np.radians(total_turn(found)))
    is_sharper = gain > (_SHARPER_IF_OPPOSED if focuser.is_opposed else _SHARPER_IF_ONE_SIDED)
    if given and not focuser.is_opposed and not is_sharper:
        found = _named(_turn(focuser, given), sensors, settings, False)
    agreement = abs(focuser.agreement(best)) if focuser.is_opposed else 0.0
    return Calibration(
        speed=given or best, best_speed=best, is_sharper=is_sharper, sensors=found, agreement=agreement
    )


def as_slab(sensors: Sensors) -> Sensors:
    """The same turn in all, with waves that spread in 3D."""
    return replace(sensors, in_3d=True, phase=_wrapped(total_turn(sensors)))


def _turn(focuser: Focuser, speed: float) -> float:
    """In degrees, against a slab's plain pressure. Opposite views leave only the polarity to the skew."""
    if not focuser.is_opposed:
        return _wrapped(float(np.degrees(focuser.skewed_phase(speed))))
    turn = float(np.angle(focuser.agreement(speed), deg=True)) / 2
    turned = replace(focuser.sensors, phase=turn, knee=focuser.spectra.centre(focuser.band))
    return turn if focuser.is_upright(speed, turned, np.radians(turn)) else _wrapped(turn + 180)


def _named(turn: float, sensors: Sensors, settings: Refinement, is_opposed: bool) -> Sensors:
    """The spreading and the phase that make up this turn: plain pressure if that is near, or else a slab."""
    spreadings = (True, False) if settings.spreading is None else (settings.spreading == "3d",)
    options = [replace(sensors, in_3d=in_3d, phase=phase) for in_3d in spreadings for phase in (0.0, 180.0)]
    if settings.phase is not None:
        options = [replace(option, phase=_wrapped(settings.phase)) for option in options]
    nearest = min(options, key=lambda option: abs(_wrapped(total_turn(option) - turn)))
    if abs(_wrapped(total_turn(nearest) - turn)) < (_PLAIN_IF_OPPOSED if is_opposed else _PLAIN_IF_ONE_SIDED):
        return nearest
    if settings.phase is not None:
        return options[0]
    return replace(options[0], phase=float(round(_wrapped(turn - total_turn(options[0])))))


def total_turn(sensors: Sensors) -> float:
    """In degrees, against the plain pressure of a slab."""
    return sensors.phase + (0 if sensors.in_3d else _TURN_OF_2D)


def _wrapped(degrees: float) -> float:
    """Into (−180, 180]."""
    return 180 - (180 - degrees) % 360
