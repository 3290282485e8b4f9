"""Warnings that the model does not suit the data, each with the likeliest cause."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from fem_isp.equation.wave import WaveEquation
from fem_isp.traces.causes import Cause, Doubt, likely_causes
from fem_isp.traces.faults import listed
from fem_isp.traces.neighbours import Neighbours

# With sparse sensors one pair of neighbours can differ by chance, so this many channels must.
_STRANGERS = 3
# Neighbours that correlate less than this miss detail: in the contraction, in a fit, in a measured scan.
_CONTINUITY = {"contraction": 0.85, "refinement": 0.7, "measured": 0.3}
# Gains are uneven if the typical or the worst channel is this far, in logarithm, from its neighbours.
# A scanner's may be this many times as far.
_UNEVEN, _WORST_GAIN, _LEEWAY_IF_MEASURED = 0.05, 0.4, 2
# A cause that explains this share of the misfit is the whole story. Another rivals it within this share.
_WHOLE, _RIVAL = 0.9, 0.1
# Good fits to measured scans leave up to this share of the signal.
_USUAL_IF_MEASURED = 0.8

_SUSPECTS = (
    "F, the sound speed or its map may be wrong, or the sensors' positions, normals or order; or sources lie "
    "outside the region or the plane."
)


@dataclass(frozen=True)
class Verdict:
    """``is_explained`` says that a fault was named, which makes any other sign of a misfit redundant."""

    warnings: tuple[str, ...] = ()
    causes: tuple[Cause, ...] = ()
    is_explained: bool = False


def channel_warnings(neighbours: Neighbours | None) -> list[str]:
    """Of channels that no wave could have given, whatever the model."""
    if neighbours is None:
        return []
    if len(neighbours.strangers) >= _STRANGERS:
        return [
            "The traces seem to be in another order than the sensors: neighbours differ more than a wave "
            f"can, at {len(neighbours.strangers)} channels {listed(neighbours.strangers.tolist())}. "
            "Check the order of `sensors`."
        ]
    if len(inverted := neighbours.inverted.tolist()):
        return [
            f"{len(inverted)} channel(s) have the opposite polarity to their neighbours {listed(inverted)}. "
            "Change their sign."
        ]
    return []


def sparse_warnings(neighbours: Neighbours | None, source: str) -> list[str]:
    """``source`` is the stage whose answer stands, or "measured"."""
    if neighbours is None or neighbours.continuity >= _CONTINUITY[source]:
        return []
    remedy = "; `refinement` with `prior='tv'` copes best" * (source == "contraction")
    return [
        "There are too few sensors for the detail in the data, unless the channels are out of order: "
        f"neighbouring traces correlate by only {neighbours.continuity:.2f}. Fine features may be streaks, "
        f"or be missing{remedy}."
    ]


def judge(
    doubt: Doubt, neighbours: Neighbours | None, wave: WaveEquation, speed: float, backwards: np.ndarray
) -> Verdict:
    """Look for the cause of a misfit: in the channels' gains, and by fitting again. Collective."""
    causes = tuple(likely_causes(doubt.trial(), backwards) if doubt.trial else ())
    rivals = [_described(c, wave, speed) for c in causes if c.explains > causes[0].explains - _RIVAL]
    if causes and causes[0].explains > _WHOLE:
        text = f"The likeliest cause: {'. This explains nearly as much: '.join(rivals)}."
        return Verdict((f"{_headline(doubt)} {text}",), causes, is_explained=True)
    gains = _uneven_gains(neighbours, _LEEWAY_IF_MEASURED if doubt.is_measured else 1)
    if doubt.is_measured:
        return Verdict((f"{_headline(doubt)} {_if_measured(doubt)}",) * doubt.is_large + gains)
    if gains and (doubt.is_large or doubt.is_rough):
        return Verdict((f"{_headline(doubt)} {gains[0]}",), causes, is_explained=True)
    partly = f" Part of it is explained by this: {'; or '.join(rivals)}." * bool(rivals)
    return Verdict((f"{_headline(doubt)} {_SUSPECTS}{partly}",) * (doubt.is_large or bool(causes)), causes)


def _headline(doubt: Doubt) -> str:
    if not doubt.is_large:
        return "The model misses the data in a way that noise does not."
    share = "" if doubt.misfit is None else f", {doubt.misfit:.0%} of the signal,"
    return f"The misfit{share} is far above the noise."


def _described(cause: Cause, wave: WaveEquation, speed: float) -> str:
    size = cause.size
    match cause.kind:
        case "speed":
            is_uniform = wave.coefficient is None and isinstance(wave.sound_speed, Real | None)
            remedy = f"try `sound_speed={speed * (1 + size):.4g}`" if is_uniform else "scale `sound_speed`"
            way = "higher" if size > 0 else "lower"
            return f"the sound speed is about {abs(size):.1%} {way} than given ({remedy})"
        case "delay":
            way = "late" if size > 0 else "early"
            return f"a delay, with the traces about {abs(size):.2g} {way} (add {-size:.2g} to `time_offset`)"
        case "derivative" if size < -1:
            return "the normal derivative may be wrong in sign (it must be taken along outward normals)"
        case "derivative":
            return f"the normal derivative may be wrong in scale (multiply it by about {1 + size:.2g})"
    return "the traces are in the reverse order of the sensors (reverse `sensors`)"


def _uneven_gains(neighbours: Neighbours | None, leeway: float) -> tuple[str, ...]:
    if neighbours is None or neighbours.continuity < _CONTINUITY["contraction"] or not neighbours.gains:
        return ()
    errors = {channel: abs(np.log(gain)) for channel, gain in neighbours.gains.items()}
    worst, typical = max(errors, key=errors.__getitem__), np.median(list(errors.values()))
    if typical < leeway * _UNEVEN and errors[worst] < leeway * _WORST_GAIN:
        return ()
    return (
        f"The channels' gains seem to differ, typically by {typical:.0%}: channel {worst} (counting from 0) "
        f"is {neighbours.gains[worst]:.2g} times as loud as its neighbours. Divide each trace by its gain.",
    )


def _if_measured(doubt: Doubt) -> str:
    if (doubt.misfit or 0) < _USUAL_IF_MEASURED:
        return (
            "That is usual in a measured scan, where echoes and sources off the plane are not modelled: "
            "trust what the backprojection shows too."
        )
    return (
        "That is more than echoes and sources off the plane usually leave: check the sensors' positions and "
        "order, `sound_speed`, `time_offset` and `region`."
    )
