"""The waves' spreading, and the sensors' phase shift (their *turn*) and polarity, as the traces show them."""

from dataclasses import replace

import numpy as np

from fem_isp.refinement.settings import Refinement
from fem_isp.scans.focusing.focus import Focus
from fem_isp.scans.focusing.view import View
from fem_isp.scans.sensors import Sensors

_PHASE_SLACK_OPPOSED = 10.0  # With opposite views, a phase shift under this many degrees is taken as none.
_PHASE_SLACK_ONE_SIDED = 30.0  # Seen from one side, a phase shift under this many degrees is taken as none.
_SURE_POLARITY = 0.2  # The ``polarity`` score needed to be sure of the sign. Speckle gives about a third.
# The weight of the coarse picture in the ``polarity`` score, where the fine detail has 1. It is small since a
# body's dark inside can outweigh its bright vessels.
_BROAD_WEIGHT = 0.25


def calibrate(view: View, focus: Focus, settings: Refinement) -> Sensors:
    """At the view's speed, which need not be the one that focuses best. Collective."""
    if focus.is_opposed:
        turn = np.degrees(focus.phase_at(view.speed))
        lean = polarity(view, replace(view.sensors, phase=turn, knee=view.spectra.centre(view.band)), turn)
        turn, lean = turn + (0 if lean >= 0 else 180), abs(lean)
    else:
        turn = _skewed_turn(view)
        lean = polarity(view, view.sensors, turn)
    sensors = _matching_sensors(turn, view.sensors, settings, focus.is_opposed)
    return replace(sensors, is_polarity_sure=settings.phase is not None or lean >= _SURE_POLARITY)


def polarity(view: View, sensors: Sensors, turn: float) -> float:
    """From −1 to 1, how positive the picture's brightest points are at a phase shift of ``turn``. Collective.

    In the fine detail those are vessels, which are positive. Only a coarse picture, with the low frequencies
    that ``sensors`` lose, shows a solid body as a peak.
    """

    def restoring(frequencies: np.ndarray) -> np.ndarray:
        return view.spectra.denoising(frequencies) * sensors.restoring(frequencies)

    def lean(picture: np.ndarray) -> float:
        weights = np.abs(picture).astype(float) ** 4
        upright = np.real(picture * np.exp(-1j * np.radians(turn)))
        return float(np.vdot(weights, upright) / max(np.vdot(weights, np.abs(picture)), 1e-300))

    lowest, highest = view.band
    fine = (view.whitened, view.signals(view.spectra.equalising, highest / 2))
    broad = view.signals(restoring, max(highest / 9, 4 * lowest))
    leans = [lean(view.picture(view.speed, signals)) for signals in (*fine, broad)]
    return (leans[0] + leans[1]) / 2 + _BROAD_WEIGHT * leans[2]


def _skewed_turn(view: View) -> float:
    """The phase shift, in degrees, at which the picture's values have the most positive skew.

    The traces are half whitened: full whitening would favour rings over discs, and none would follow drift.
    """
    spectra = view.spectra
    signals = view.signals(lambda f: np.sqrt(spectra.equalising(f)) * spectra.denoising(f), view.band[1])
    picture = view.picture(view.speed, signals)
    picture, turns = picture - picture.mean(), np.exp(-1j * np.radians(np.arange(360)))
    first, third = np.mean(np.abs(picture) ** 2 * picture), np.mean(picture**3)
    return float(np.argmax(np.real(3 * first * turns + third * turns**3)))


def _matching_sensors(turn: float, sensors: Sensors, settings: Refinement, is_opposed: bool) -> Sensors:
    """Split a total phase shift into spreading and the sensors' own: plain pressure if near, else a slab."""
    spreadings = (True, False) if settings.spreading is None else (settings.spreading == "3d",)
    phases = (0.0, 180.0) if settings.phase is None else (_wrapped(settings.phase),)
    options = [
        replace(sensors, in_3d=in_3d and not sensors.is_volume, phase=phase)
        for in_3d in spreadings
        for phase in phases
    ]
    nearest = min(options, key=lambda option: abs(_wrapped(option.turn - turn)))
    if abs(_wrapped(nearest.turn - turn)) < (_PHASE_SLACK_OPPOSED if is_opposed else _PHASE_SLACK_ONE_SIDED):
        return nearest
    if settings.phase is not None:
        return options[0]
    return replace(options[0], phase=float(round(_wrapped(turn - options[0].turn))))


def _wrapped(degrees: float) -> float:
    """Into (−180, 180]."""
    return 180 - (180 - degrees) % 360
