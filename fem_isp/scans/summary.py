"""What was found in a scan, in words and for the report. Each choice names the keyword that overrides it."""

from typing import Any

import numpy as np

from fem_isp.scans.scan import Scan

# Water and soft tissue carry sound within this share of 1500 m/s.
_UNUSUAL = 0.1


def choices(scan: Scan) -> list[tuple[str, str]]:
    """A name and a line for each thing that was taken from the traces."""
    sensors, lines = scan.sensors, []
    if scan.guess:
        found = f"{scan.speed:g} focuses best, and absorbs any small delay or error in the radius"
        lines.append(("sound speed", f"{found} (`sound_speed` overrides)"))
    if sensors.impulse is not None:
        lines.append(("response", "the recording's impulse response is in the model"))
    if sensors.phase % 180:
        found = f"the sensors turn it by {sensors.phase:g}°, or a small delay does"
        lines.append(("phase", f"{found} (`phase` overrides)"))
    elif sensors.phase:
        lines.append(("phase", "the polarity is inverted, and is turned back (`phase=0` keeps it)"))
    elif scan.is_measured:
        lines.append(("phase", "the sensors do not turn it (`phase` overrides)"))
    if sensors.in_3d or scan.is_measured:
        how = "in 3D from a thin slab" if sensors.in_3d else "in 2D"
        lines.append(("spreading", f"the waves spread {how} (`spreading` overrides)"))
    if scan.prepared:
        low, high = np.clip(scan.band, *scan.prepared.recording.band or (0, np.inf)).tolist()
        drift = ", which leaves out drift" if low > 0 else ""
        lines += [
            ("band", f"from {low:.3g} to {high:.3g}{drift} (`band` overrides)"),
            ("noise", f"about {scan.prepared.raw_noise:.3g} where no wave is, and weighed by its spectrum"),
        ]
    if scan.region_is_found:
        bounds = " ".join(f"{bound:.3g}" for bound in scan.region.ravel())
        lines.append(("region", f"{bounds} holds the source (`region` overrides)"))
    return lines


def doubts(scan: Scan) -> list[str]:
    if scan.guess and abs(scan.speed / scan.guess - 1) > _UNUSUAL:
        return [
            f"The sound speed that focuses best, {scan.speed:g}, is far from {scan.guess:g}: check the "
            "sensors' positions, `sampling_rate` and `time_offset`, or give `sound_speed`."
        ]
    if scan.better_speed is None:
        return []
    return [
        f"A sound speed of {scan.better_speed:g} focuses the data clearly better than {scan.speed:g}, "
        "which was kept: try `sound_speed='auto'`, or check `time_offset` and the sensors' positions."
    ]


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
