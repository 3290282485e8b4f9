"""What was found in a scan, in words and for the report. Each choice names the keyword that overrides it."""

from typing import Any

import numpy as np

from fem_isp.geometry.boundary import is_convex, is_flat
from fem_isp.runtime.choice import Choice, Choices
from fem_isp.scans.focusing.focus import SIGNIFICANT
from fem_isp.scans.focusing.found import Found
from fem_isp.scans.scan import Scan
from fem_isp.traces.recording import WATER

_SOUGHT = (
    "sensors that did not fit them agree by {one_speed:.2f} at one speed, {ring:.2f} with an oval ring and "
    "{body:.2f} with a body too (`delays=False` keeps one speed)"
)
_FOUND = {
    "ovalness": "by which the ring is out of round; it is widest at {widest_at:g}°",
    "water_speed": "if the ring's mean radius and the time of firing are right{doubt}",
    "tissue_speed": "on average; both speeds and the picture's scale may be {uncertainty:.1%} off",
}


def choices(scan: Scan) -> Choices:
    """All that was taken from the traces."""
    sensors, normals = scan.sensors, scan.sinogram.normals
    found = _of_focus(scan, scan.found) if scan.found and (scan.is_measured or scan.guess) else {}
    if sensors.impulse is not None:
        delay = f"with zero delay at its sample {sensors.zero_delay}"
        found["response"] = Choice("measured", f"the recording's impulse response is in the model, {delay}")
    unsure = "" if sensors.is_polarity_sure else "; the polarity is unsure: add 180 if vessels come out dark"
    if sensors.phase % 180:
        reason = f"degrees by which the sensors turn it, or a small delay does{unsure} (`phase` overrides)"
        found["phase"] = Choice(sensors.phase, reason)
    elif sensors.phase:
        reason = f"the polarity is inverted, and is turned back{unsure} (`phase=0` keeps it)"
        found["phase"] = Choice(180, reason)
    elif scan.is_measured:
        found["phase"] = Choice(0, f"the sensors do not turn it{unsure} (`phase` overrides)")
    if sensors.in_3d:
        found["spreading"] = Choice("3d", "the waves spread in 3D from a thin slab (`spreading` overrides)")
    elif scan.is_measured and not sensors.is_volume:
        found["spreading"] = Choice("2d", "the waves spread in 2D (`spreading` overrides)")
    if sensors.in_3d or scan.is_measured:
        found["unit of p"] = _unit(scan)
    if scan.instrument:
        band = np.clip(scan.band, *scan.instrument.recording.band or (0, np.inf)).tolist()
        reason = "where the signal is above the noise" + ", less drift" * (band[0] > 0)
        if band[1] == scan.band[1] < scan.highest:
            reason = "as far as the grid can carry; the signal goes higher, which a finer `resolution` shows"
        found["band"] = Choice(band, f"{reason} (`band` overrides)")
        found["noise"] = Choice(scan.noise, "where no wave is, and weighed by its spectrum")
    if scan.prior_share < 1:
        reason = "of total variation's usual weight, since so many sensors leave few streaks to remove"
        found["prior share"] = Choice(scan.prior_share, f"{reason} (`prior_weight` multiplies it)")
    is_convex_probe = is_convex(scan.sinogram.sensors, normals)
    if (side := _looks(scan, 2)) and (scan.is_measured or is_flat(normals) or is_convex_probe):
        reason = "as a convex probe does" if is_convex_probe else "into their curve"
        reason += ", since the other side focuses far worse" * scan.reading.is_turned
        reason = "the mirror image on the other side would fit as well" if is_flat(normals) else reason
        found["side"] = Choice(side, f"the sensors are taken to look this way: {reason} (`region` overrides)")
    if scan.region_is_found:
        echoes = ", but not the bright patches on which opposite views disagree"
        reason = "the backprojection is bright there" + echoes * bool(scan.found and scan.found.has_echoes)
        found["region"] = Choice(scan.region.ravel().tolist(), f"{reason} (`region` overrides)")
    return found


def _of_focus(scan: Scan, found: Found) -> Choices:
    focus, sharp = found.one_speed, found.focus
    made: Choices = {}
    if found.guess:
        reason = "plain pressure fits best at it" if scan.is_speed_fitted else "it focuses best"
        reason += ", and it absorbs any small delay or error in the radius"
        if found.delays and not focus.supports(scan.speed):
            reason = "it focuses clearly only with the delays below"
        reason = reason if scan.is_speed_sure else "it is unsure: give the speed if you know it"
        unit = "in millimetres a microsecond, " * (found.guess == WATER / 1000)
        made["sound speed"] = Choice(float(scan.speed), f"{unit}{reason} (`sound_speed` overrides)")
    if delay := found.reading.delay:
        made["time of firing"] = Choice(delay, "the laser's spike begins then, and the scan focuses no worse")
    verdict = "clear" if focus.is_clear else "no focus" if focus.is_absent else "unsure"
    views = "opposite views" if focus.is_opposed else "one side, which is weaker evidence"
    reason = f"standard deviations of chance at a speed of {focus.peak:g}, from {views}: {verdict}"
    made["focus"] = Choice(round(focus.height, 1), reason)
    if delays := _delays_report(scan):
        reason = _SOUGHT if found.medium else "along straight rays through it (`delays=False` marches)"
        made["delays"] = Choice(delays["kept"], reason.format(**delays.get("agreement", {})))
        doubt = "; water from 10 to 45 °C has no such speed: one of them is wrong, or it is another liquid"
        for key in filter(delays.get, _FOUND):
            reason = _FOUND[key].format(**delays, doubt=doubt * bool(delays["beyond_water"]))
            made[key.replace("_", " ")] = Choice(delays[key], reason)
    if sharp.resolution and not sharp.is_absent:
        halves = "opposite" if sharp.is_opposed else "alternate"
        more = f", against {focus.resolution or 'none'} at one speed" * (sharp is not focus)
        more += "; nothing finer was compared" * sharp.may_resolve_more
        reason = f"the shortest wavelength on which {halves} sensors agree{more}"
        made["resolved"] = Choice(sharp.resolution, reason)
    return made


def _unit(scan: Scan) -> Choice:
    sensors, reasons = scan.sensors, []
    if sensors.in_3d:
        reasons.append("p is integrated through the slab's thickness")
    if sensors.impulse is not None:
        reasons.append("the response is scaled so that undoing it keeps the signal's energy")
    elif scan.is_measured:
        where = " at high frequencies" * bool(sensors.knee and sensors.phase % 180)
        reasons.append(f"the sensors' gain is taken as 1{where}")
    return Choice("the traces' × length" if sensors.in_3d else "the traces'", ", and ".join(reasons))


def _looks(scan: Scan, digits: int) -> list[float] | None:
    """The direction in which a probe was taken to look, unless a region said so."""
    if not scan.reading.is_probe or scan.reading.given is not None:
        return None
    side = -scan.sinogram.normals.mean(axis=0)
    return (np.round(side / np.linalg.norm(side), digits) + 0.0).tolist()


def scan_report(scan: Scan) -> dict[str, Any]:
    return {
        "calibrated": scan.is_measured,
        "sound_speed": scan.speed,
        "sound_speed_found": scan.guess is not None,
        "better_sound_speed": scan.better_speed,
        "spreading": "3d" if scan.sensors.in_3d or scan.sensors.is_volume else "2d",
        "phase": scan.sensors.phase,
        "polarity_sure": bool(scan.sensors.is_polarity_sure),
        "impulse_response": scan.sensors.impulse is not None,
        "band": list(scan.band),
        "noise": scan.noise,
        "region": scan.region.ravel().tolist(),
        "probe": scan.reading.is_probe,
        "side": _looks(scan, 6),
        "time_of_firing": scan.reading.delay,
        "focus": _focus_report(scan, scan.found) if scan.found and (scan.is_measured or scan.guess) else None,
        "delays": _delays_report(scan),
    }


def _delays_report(scan: Scan) -> dict[str, Any] | None:
    """None unless travel times were sought, or taken from a map."""
    if not (scan.found and (medium := scan.found.medium)):
        return {"kept": "map"} if scan.instrument and scan.instrument.delays else None
    kept = "body" if medium.speeds else "ring" if medium.delays else "none"
    before = {"agreement": medium.agreement, "resolution_at_one_speed": scan.found.one_speed.resolution}
    return {"kept": kept, **before, **medium.numbers}


def _focus_report(scan: Scan, found: Found) -> dict[str, Any]:
    """The focus without delays, but the resolution with them."""
    focus = found.one_speed
    return {
        "height": round(focus.height, 1),
        "needed": SIGNIFICANT,
        "clear": bool(focus.is_clear),
        "opposite_views": focus.is_opposed,
        "best_speed": focus.speed,
        "speed_used": scan.speed,
        "resolution": found.focus.resolution,
        "speeds": [float(f"{speed:.5g}") for speed in focus.speeds],
        "scores": np.round(focus.heights, 1).tolist(),
    }
