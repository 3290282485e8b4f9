"""What focusing says against a scan."""

from collections.abc import Iterator

from fem_isp.diagnosis.finding import Finding
from fem_isp.scans.scan import Scan

# Water and soft tissue carry sound within this share of 1500 m/s.
_UNUSUAL = 0.1
# Good fits to measured scans leave up to this share of the signal.
_USUAL_MISFIT = 0.8


def findings(scan: Scan, *, is_explained: bool) -> Iterator[Finding]:
    """``is_explained`` says that a fault was named already, which accounts for a better focus."""
    if scan.guess and abs(scan.speed / scan.guess - 1) > _UNUSUAL:
        yield Finding(
            "unusual-speed",
            f"The sound speed that focuses best, {scan.speed:g}, is far from {scan.guess:g}",
            "check the sensors' positions, `sampling_rate` and `time_offset`, or give `sound_speed`.",
        )
    elif scan.better_speed is not None and not is_explained:
        yield Finding(
            "better-speed",
            f"A sound speed of {scan.better_speed:g} focuses the data clearly better than {scan.speed:g}, "
            "which was kept",
            "try `sound_speed='auto'`, or check `time_offset` and the sensors' positions.",
        )


def large_misfit(scan: Scan, misfit: float, headline: str) -> Finding:
    """Of a measured scan whose fit leaves far more than the noise, as ``headline`` says."""
    if misfit < _USUAL_MISFIT:
        return Finding(
            "scan-misfit-usual",
            f"{headline} That is usual in a measured scan, where echoes and sources off the plane are not "
            "modelled",
            "trust what the backprojection shows too.",
        )
    return Finding(
        "scan-misfit",
        f"{headline} That is more than echoes and sources off the plane usually leave",
        "check the sensors' positions and order, `sound_speed`, `time_offset` and `region`.",
    )
