"""The reasons to doubt a scan's picture, beyond those that the core finds in any recording."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem_isp.diagnosis.finding import Finding, is_far_above
from fem_isp.diagnosis.misfit import Symptom
from fem_isp.diagnosis.recording import sparse_sensors, uneven_gains
from fem_isp.geometry.box import union
from fem_isp.planning.outcome import Outcome
from fem_isp.refinement.stage import Refined
from fem_isp.scans.focusing.focus import SIGNIFICANT
from fem_isp.scans.focusing.location import FEW_SENSORS
from fem_isp.scans.scan import Scan
from fem_isp.traces.noise import bridged

# Water and soft tissue carry sound within this share of 1500 m/s.
_UNUSUAL = 0.1
# Good fits to measured scans leave up to this share of the signal.
_USUAL_MISFIT = 0.9
# Noise and echoes make a scan's neighbouring traces differ, so they need only correlate this well.
_CONTINUOUS = 0.3
# A scanner's channels may differ in gain by this many times as much as a simulation's.
_GAIN_TOLERANCE = 2
_SUSPECTS = (
    "the sensors' positions (the arc's angle, the radius or pitch, their order), `sampling_rate`, the "
    "trigger's delay (`time_offset`), and the units"
)


def of_outcome(scan: Scan, outcome: Outcome, *, is_explained: bool) -> Iterator[Finding]:
    """``is_explained`` says that a fault was named already, which accounts for a misfit."""
    neighbours, refined = outcome.plan.survey.neighbours, outcome.refined
    if scan.is_measured and scan.found and not is_explained:
        # Opposite views that agree on the fine detail are in order, and are enough to show it.
        if scan.found.focus.is_absent or not scan.found.focus.is_opposed:
            yield from sparse_sensors(neighbours, _CONTINUOUS, is_brief=True)
        if refined and is_far_above(refined.misfit, refined.noise):
            yield large_misfit(scan, refined.misfit, Symptom(misfit=refined.misfit, is_large=True).headline)
        if gains := uneven_gains(neighbours, _GAIN_TOLERANCE):
            yield gains
    is_inner = scan.region_is_found or not outcome.plan.survey.boundary.closed
    if refined and is_inner and scan.reading.given is None and not is_explained:
        yield from _left_out(scan, refined)
    if outcome.chosen == "contraction" and (scan.sensors.in_3d or scan.sensors.phase % 180):
        yield Finding(
            "response-not-modelled",
            "The contraction allows neither for the sensors' phase nor for waves that spread in 3D, "
            "and these traces show one or the other",
            "add `refinement`.",
        )
    if outcome.failure:
        evidence = f"The source is only a backprojection, since the fit failed: {outcome.failure}."
        yield Finding("fit-failed", evidence, "Mend what that names.", is_brief=True)


def _left_out(scan: Scan, refined: Refined) -> Iterator[Finding]:
    """Collective."""
    recording, live = refined.plan.problem.recording, scan.sinogram.live
    t = np.linspace(recording.t[0], recording.t[-1], recording.t.size)
    both = (
        bridged(p[live], recording.t, t) for p in (recording.pressure, recording.pressure - refined.traces)
    )
    heard, left = (replace(scan.sinogram, t=t, traces=traces) for traces in both)
    speed = heard.delays.speed if heard.delays else scan.speed
    box = replace(scan.reading, sinogram=heard).brightness(speed).unexplained(left, scan.region)
    if box is not None:
        wider = ", ".join(f"{bound:.3g}" for bound in union(box, scan.region).ravel())
        evidence = "What the fit leaves unexplained looks like a source outside the region that is shown"
        yield Finding("source-outside-region", evidence, f"try `region=({wider})`.")


def of_focus(scan: Scan, *, is_explained: bool) -> Iterator[Finding]:
    """``is_explained`` says that a fault was named already, which accounts for a better focus."""
    if scan.found and scan.found.focus.is_absent and scan.is_measured and scan.is_uniform:
        focus = scan.found.focus
        weaker = " (a good scan with so few sensors can fail too)" * (
            len(scan.sinogram.sensors) <= FEW_SENSORS / 2
        )
        weaker = weaker if focus.is_opposed else " (from one side, that is weaker evidence)"
        yield Finding(
            "no-focus",
            f"The scan does not focus at any sound speed from {focus.speeds[0]:.4g} to "
            f"{focus.speeds[-1]:.4g}: its score is {focus.height:.1f}, and chance can give "
            f"{SIGNIFICANT:g}{weaker}. Do not trust the picture.",
            f"Check {_SUSPECTS}.",
        )
    elif scan.found and not scan.is_speed_sure:
        yield Finding(
            "unsure-speed",
            f"The traces do not single out the sound speed that was used, {scan.speed:g}: it has a focus of "
            f"{scan.found.focus.height_at(scan.speed):.1f}, and others may do as well. Sizes and depths may be wrong.",
            "Give `sound_speed`.",
        )
    elif scan.guess and abs(scan.speed / scan.guess - 1) > _UNUSUAL:
        yield Finding(
            "unusual-speed",
            f"The sound speed that focuses best, {scan.speed:g}, is far from {scan.guess:g}",
            f"check {_SUSPECTS}; or give `sound_speed`.",
        )
    elif scan.better_speed is not None and not is_explained:
        yield Finding(
            "better-speed",
            f"A sound speed of {scan.better_speed:g} focuses the data clearly better than {scan.speed:g}, "
            "which was kept",
            f"try `sound_speed='auto'`, or check {_SUSPECTS}.",
        )
    if scan.found and (doubt := scan.found.doubt):
        yield Finding(
            "unsure-firing",
            f"The laser was taken to fire at t = {scan.found.reading.delay:.3g}, with a sound speed of "
            f"{scan.speed:g}. But t = {doubt[0]:.3g} with {doubt[1]:g} focuses as well, and would change the "
            f"picture's size by {doubt[1] / scan.speed - 1:+.1%}.",
            "Give `sound_speed`, or `time_offset`.",
        )


def large_misfit(scan: Scan, misfit: float, headline: str) -> Finding:
    """Of a measured scan whose fit leaves far more than the noise, as ``headline`` says."""
    if not _is_in_focus(scan):
        return Finding(
            "scan-misfit",
            f"{headline} Echoes could leave as much, but the scan is not clearly in focus as it was fitted",
            f"check `sound_speed`, {_SUSPECTS}.",
        )
    if misfit < _USUAL_MISFIT:
        return Finding(
            "scan-misfit-usual",
            f"{headline} That is usual in a measured scan that focuses, as this does: echoes and sources "
            "off the plane are not modelled.",
            "Trust what the backprojection shows too.",
        )
    return Finding(
        "scan-misfit",
        f"{headline} That is more than echoes and sources off the plane usually leave",
        "check the sensors' positions and order, `sound_speed`, `time_offset` and `region`.",
    )


def _is_in_focus(scan: Scan) -> bool:
    is_likely = scan.better_speed is None and abs(scan.speed / (scan.guess or scan.speed) - 1) <= _UNUSUAL
    return bool(scan.found and scan.found.focus.is_clear and is_likely)
