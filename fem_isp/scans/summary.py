"""What was found in a scan, in words and for the report. Each choice names the keyword that overrides it."""

from typing import Any

import numpy as np

from fem_isp.runtime.choice import Choice, Choices
from fem_isp.scans.scan import Scan


def choices(scan: Scan) -> Choices:
    """All that was taken from the traces."""
    sensors, found = scan.sensors, {}
    if scan.guess:
        reason = (
            "it focuses best, and absorbs any small delay or error in the radius (`sound_speed` overrides)"
        )
        found["sound speed"] = Choice(float(scan.speed), reason)
    if sensors.impulse is not None:
        found["response"] = Choice("measured", "the recording's impulse response is in the model")
    if sensors.phase % 180:
        reason = "degrees by which the sensors turn it, or a small delay does (`phase` overrides)"
        found["phase"] = Choice(sensors.phase, reason)
    elif sensors.phase:
        found["phase"] = Choice(180, "the polarity is inverted, and is turned back (`phase=0` keeps it)")
    elif scan.is_measured:
        found["phase"] = Choice(0, "the sensors do not turn it (`phase` overrides)")
    if sensors.in_3d:
        found["spreading"] = Choice("3d", "the waves spread in 3D from a thin slab (`spreading` overrides)")
    elif scan.is_measured:
        found["spreading"] = Choice("2d", "the waves spread in 2D (`spreading` overrides)")
    if scan.prepared:
        band = np.clip(scan.band, *scan.prepared.recording.band or (0, np.inf)).tolist()
        drift = ", less drift" if band[0] > 0 else ""
        found["band"] = Choice(band, f"where the signal is above the noise{drift} (`band` overrides)")
        found["noise"] = Choice(scan.prepared.raw_noise, "where no wave is, and weighed by its spectrum")
    if scan.region_is_found:
        found["region"] = Choice(scan.region.ravel().tolist(), "it holds the source (`region` overrides)")
    return found


def scan_report(scan: Scan) -> dict[str, Any]:
    return {
        "calibrated": scan.is_measured,
        "sound_speed": scan.speed,
        "sound_speed_found": scan.guess is not None,
        "better_sound_speed": scan.better_speed,
        "spreading": "3d" if scan.sensors.in_3d else "2d",
        "phase": scan.sensors.phase,
        "impulse_response": scan.sensors.impulse is not None,
        "band": list(scan.band),
        "noise": scan.prepared and scan.prepared.raw_noise,
        "region": scan.region.ravel().tolist(),
    }
