"""What was found in a scan, in words and for the report. Each choice names the keyword that overrides it."""

from typing import Any

import numpy as np

from fem_isp.geometry.boundary import is_convex, is_flat, is_shallow
from fem_isp.runtime.choice import Choice, Choices
from fem_isp.scans.examination import WATER_IN_MM
from fem_isp.scans.focusing.focus import SIGNIFICANT
from fem_isp.scans.scan import Scan


def choices(scan: Scan) -> Choices:
    """All that was taken from the traces."""
    sensors, normals, found = scan.sensors, scan.sinogram.normals, _of_focus(scan)
    if sensors.impulse is not None:
        delay = f"with zero delay at its sample {sensors.zero_delay}"
        found["response"] = Choice("measured", f"the recording's impulse response is in the model, {delay}")
    unsure = "" if scan.is_polarity_sure else "; the polarity is unsure: add 180 if vessels come out dark"
    if sensors.phase % 180:
        reason = f"degrees by which the sensors turn it, or a small delay does{unsure} (`phase` overrides)"
        found["phase"] = Choice(sensors.phase, reason)
    elif sensors.phase:
        found["phase"] = Choice(
            180, f"the polarity is inverted, and is turned back{unsure} (`phase=0` keeps it)"
        )
    elif scan.is_measured:
        found["phase"] = Choice(0, f"the sensors do not turn it{unsure} (`phase` overrides)")
    if sensors.in_3d:
        found["spreading"] = Choice("3d", "the waves spread in 3D from a thin slab (`spreading` overrides)")
    elif scan.is_measured and not sensors.is_volume:
        found["spreading"] = Choice("2d", "the waves spread in 2D (`spreading` overrides)")
    if sensors.in_3d or scan.is_measured:
        found["unit of p"] = _unit(scan)
    if scan.prepared:
        band = np.clip(scan.band, *scan.prepared.recording.band or (0, np.inf)).tolist()
        reason = "where the signal is above the noise" + ", less drift" * (band[0] > 0)
        if scan.is_grid_limited and band[1] == scan.band[1]:
            reason = "as far as the grid can carry; the signal goes higher, which a finer `resolution` shows"
        found["band"] = Choice(band, f"{reason} (`band` overrides)")
        found["noise"] = Choice(scan.prepared.raw_noise, "where no wave is, and weighed by its spectrum")
    if scan.prior_share < 1:
        reason = "of total variation's usual weight, since so many sensors leave few streaks to remove"
        found["prior share"] = Choice(scan.prior_share, f"{reason} (`prior_weight` multiplies it)")
    if scan.side is not None and (
        scan.is_measured or is_flat(normals) or is_convex(scan.sinogram.sensors, normals)
    ):
        found["side"] = _side(scan, scan.side)
    if scan.region_is_found:
        echoes = ", but not the bright patches on which opposite views disagree"
        reason = f"a quick backprojection finds the source there{echoes if scan.found and scan.found.has_echoes else ''}"
        found["region"] = Choice(scan.region.ravel().tolist(), f"{reason} (`region` overrides)")
    return found


def _of_focus(scan: Scan) -> Choices:
    found: Choices = {}
    if not (scan.found and (focus := scan.one_speed)):
        return found
    if scan.guess:
        reason = "it focuses best" if scan.is_speed_sure else "it is unsure: give the speed if you know it"
        reason = "plain pressure fits the traces clearly best at it" if scan.is_speed_fitted else reason
        reason += ", in millimetres a microsecond, where 1 does not" * (scan.guess == WATER_IN_MM)
        reason += "; it absorbs any small delay or error in the radius" * scan.is_speed_sure
        found["sound speed"] = Choice(float(scan.speed), f"{reason} (`sound_speed` overrides)")
    if scan.found.reading.delay:
        reason = "the laser's spike begins then, and the scan focuses no worse for it"
        found["time of firing"] = Choice(scan.found.reading.delay, reason)
    if scan.is_measured or scan.guess:
        verdict = "clear" if focus.is_clear else "no focus" if focus.is_absent else "unsure"
        views = "opposite views" if focus.is_opposed else "one side, which is weaker evidence"
        reason = f"standard deviations of chance at a speed of {focus.peak:g}, from {views}: {verdict}"
        found["focus"] = Choice(round(focus.height, 1), reason)
    found |= _of_delays(scan)
    if scan.is_measured and (sharp := scan.found.focus).resolution and not sharp.is_absent:
        reason = f"the shortest wavelength on which {'opposite' if sharp.is_opposed else 'alternate'} sensors agree"
        reason += f", against {focus.resolution or 'none'} at one speed" * (sharp is not focus)
        reason += "; nothing finer was compared" * sharp.may_resolve_more
        found["resolved"] = Choice(sharp.resolution, reason)
    return found


def _of_delays(scan: Scan) -> Choices:
    if not (report := _delays_report(scan)):
        return {}
    if report["kept"] == "map":
        return {"delays": Choice("map", "along straight rays through it (`delays=False` marches instead)")}
    scores = "{one_speed:.2f} at one speed, {ring:.2f} with an oval ring and {body:.2f} with a body too"
    reason = f"sensors that did not fit them agree by {scores.format(**report['agreement'])}"
    found = {"delays": Choice(report["kept"] or "none", f"{reason} (`delays=False` keeps one speed)")}
    if report["kept"]:
        reason = f"by which the ring is out of round; it is widest at {report['widest_at']:g}°"
        found["ovalness"] = Choice(report["ovalness"], reason)
        reason = "if the ring's mean radius and the time of firing are right"
        found["water's speed"] = Choice(report["water_speed"], reason)
    if report["kept"] == "body":
        reason = f"on average; both speeds and the picture's scale may be {report['uncertainty']:.1%} off"
        found["tissue's speed"] = Choice(report["tissue_speed"], reason)
    return found


def _unit(scan: Scan) -> Choice:
    sensors, reasons = scan.sensors, []
    if sensors.in_3d:
        reasons.append("p is integrated through the slab's thickness")
    if sensors.impulse is not None:
        reasons.append("the response is scaled so that undoing it keeps the signal's energy")
    elif scan.is_measured:
        reasons.append(
            "the sensors' gain is taken as 1"
            + (" at high frequencies" if sensors.knee and sensors.phase % 180 else "")
        )
    return Choice("the traces' × length" if sensors.in_3d else "the traces'", ", and ".join(reasons))


def _side(scan: Scan, side: np.ndarray) -> Choice:
    sinogram = scan.sinogram
    if is_flat(sinogram.normals):
        reason = "the mirror image on the other side would fit as well"
    else:
        reason = (
            "as a convex probe does" if is_convex(sinogram.sensors, sinogram.normals) else "into their curve"
        )
        reason += (
            ", since the other side focuses far worse" if scan.found and scan.found.reading.is_turned else ""
        )
    direction = (np.round(side / np.linalg.norm(side), 2) + 0.0).tolist()
    return Choice(direction, f"the sensors are taken to look this way: {reason} (`region` overrides)")


def scan_report(scan: Scan) -> dict[str, Any]:
    return {
        "calibrated": scan.is_measured,
        "sound_speed": scan.speed,
        "sound_speed_found": scan.guess is not None,
        "better_sound_speed": scan.better_speed,
        "spreading": "3d" if scan.sensors.in_3d or scan.sensors.is_volume else "2d",
        "phase": scan.sensors.phase,
        "polarity_sure": bool(scan.is_polarity_sure),
        "impulse_response": scan.sensors.impulse is not None,
        "band": list(scan.band),
        "noise": scan.prepared and scan.prepared.raw_noise,
        "region": scan.region.ravel().tolist(),
        "probe": is_shallow(scan.sinogram.normals),
        "side": None if scan.side is None else np.round(scan.side / np.linalg.norm(scan.side), 6).tolist(),
        "time_of_firing": scan.found.reading.delay if scan.found else 0.0,
        "focus": _focus_report(scan),
        "delays": _delays_report(scan),
    }


def _delays_report(scan: Scan) -> dict[str, Any] | None:
    """None unless travel times were sought, or taken from a map."""
    if (medium := scan.medium) is None:
        return scan.sinogram.delays and {"kept": "map"}
    scores = dict(zip(("one_speed", "ring", "body"), np.round(medium.agreements, 3).tolist(), strict=True))
    if not (medium.delays and scan.found and scan.one_speed):
        return {"kept": None, "agreement": scores}
    return {
        "kept": "body" if medium.tissue else "ring",
        "agreement": scores,
        "water_speed": float(f"{medium.water:.4g}"),
        "tissue_speed": medium.tissue and float(f"{medium.tissue:.4g}"),
        "uncertainty": medium.tissue and round(float(medium.doubt), 4),
        "ovalness": float(f"{abs(medium.ovalness):.2g}"),
        "widest_at": round(np.angle(medium.ovalness, deg=True) / 2),
        "focus": round(scan.found.focus.height, 1),
        "resolution_at_one_speed": scan.one_speed.resolution,
    }


def _focus_report(scan: Scan) -> dict[str, Any] | None:
    """That at one speed, with the picture's own resolution. None unless it set the calibration or the speed."""
    if not (scan.found and (focus := scan.one_speed) and (scan.is_measured or scan.guess)):
        return None
    return {
        "height": round(focus.height, 1),
        "needed": SIGNIFICANT,
        "clear": bool(focus.is_clear),
        "opposite_views": focus.is_opposed,
        "best_speed": focus.speed,
        "speed_used": scan.speed,
        "resolution": scan.found.focus.resolution,
        "speeds": [float(f"{speed:.5g}") for speed in focus.speeds],
        "scores": np.round(focus.heights, 1).tolist(),
    }
