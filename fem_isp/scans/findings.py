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
        evidence = "The contraction allows neither for the sensors' phase nor for waves that spread in 3D, "
        evidence += "and these traces show one or the other"
        yield Finding("response-not-modelled", evidence, "add `refinement`.")
    if outcome.failure:
        evidence = f"The source is only a backprojection, since the fit failed: {outcome.failure}."
        yield Finding("fit-failed", evidence, "Mend what that names.", is_brief=True)


def _left_out(scan: Scan, refined: Refined) -> Iterator[Finding]:
    """A warning if the fit's residual, once backprojected, shows a source outside the region. Collective."""
    recording, live = refined.plan.problem.recording, scan.sinogram.live
    t = np.linspace(recording.t[0], recording.t[-1], recording.t.size)
    both = recording.pressure[live], (recording.pressure - refined.traces)[live]
    heard, left = (replace(scan.sinogram, t=t, traces=bridged(part, recording.t, t)) for part in both)
    speed = heard.delays.speed if heard.delays else scan.speed
    brightness = replace(scan.reading, sinogram=heard).brightness(speed)
    box = brightness.unexplained(left, scan.region, has_echoes=bool(scan.found and scan.found.has_echoes))
    if box is not None:
        wider = ", ".join(f"{bound:.3g}" for bound in union(box, scan.region).ravel())
        evidence = "What the fit leaves unexplained looks like a source outside the region that is shown"
        yield Finding("source-outside-region", evidence, f"try `region=({wider})`.")


def of_focus(scan: Scan, *, is_explained: bool) -> Iterator[Finding]:
    """``is_explained`` says that a fault was named already, which accounts for a better focus."""
    if (found := scan.found) is None:
        return
    focus, speed, remedy = found.focus, scan.speed, f"check {_SUSPECTS}"
    if focus.is_absent and scan.is_measured and (found.delays or not scan.spread):
        is_sparse = len(scan.sinogram.sensors) <= FEW_SENSORS / 2
        weaker = " (a good scan with so few sensors can fail too)" if is_sparse else ""
        weaker = weaker if focus.is_opposed else " (from one side, that is weaker evidence)"
        evidence = f"The scan does not focus at any sound speed from {focus.speeds[0]:.4g} to "
        evidence += f"{focus.speeds[-1]:.4g}: its score is {focus.height:.1f}, and chance can give "
        evidence += f"{SIGNIFICANT:g}{weaker}. Do not trust the picture."
        yield Finding("no-focus", evidence, f"Check {_SUSPECTS}.")
    elif _is_unusual(scan):
        evidence = f"The sound speed that was found, {speed:g}, is far from {scan.guess:g}"
        yield Finding("unusual-speed", evidence, f"{remedy}; or give `sound_speed`.")
    elif not scan.is_speed_sure:
        evidence = f"The traces do not single out the sound speed that was used, {speed:g}, whose focus is "
        evidence += f"only {focus.height_at(speed):.1f}. Sizes and depths may be wrong"
        yield Finding("unsure-speed", evidence, "give `sound_speed`.")
    elif (better := scan.better_speed) and not is_explained:
        rival = f"The map times {better / speed:.3f}" if scan.spread else f"A sound speed of {better:g}"
        kept = "the map itself" if scan.spread else f"{speed:g}"
        evidence = f"{rival} focuses the data clearly better than {kept}, which was kept"
        yield Finding("better-speed", evidence, f"try `sound_speed='auto'`, or {remedy}.")
    if doubt := found.doubt:
        evidence = f"The laser was taken to fire at t = {found.reading.delay:.3g}, with a sound speed of "
        evidence += f"{speed:g}. But t = {doubt[0]:.3g} with {doubt[1]:g} focuses as well, and would change "
        evidence += f"the picture's size by {doubt[1] / speed - 1:+.1%}"
        yield Finding("unsure-firing", evidence, "give `sound_speed`, or `time_offset`.")
    numbers = found.medium.numbers if found.medium else {}
    if numbers and abs(miss := numbers["beyond_water"]) > numbers["uncertainty"]:
        evidence = f"The speed found for the water, {numbers['water_speed']:g}, is {abs(miss):.1%} beyond "
        evidence += "any that water has. Unless the bath is another liquid, the picture's scale is as far off"
        remedy = "check the ring's radius, `sampling_rate` and `time_offset`."
        yield Finding("unusual-water", evidence, remedy)
    if scan.is_measured and found.delays and 2 * scan.spread > _UNUSUAL:
        evidence = f"The map's speeds differ by {2 * scan.spread:.0%}, which bends the rays that are taken "
        evidence += "as straight, and may blur the picture"
        yield Finding("bent-rays", evidence, "`delays=False` marches the wave, which takes far longer.")


def large_misfit(scan: Scan, misfit: float, headline: str) -> Finding:
    """Of a measured scan whose fit leaves far more than the noise, as ``headline`` says."""
    if not (scan.found and scan.found.focus.is_clear) or scan.better_speed or _is_unusual(scan):
        evidence = "Echoes could leave as much, but the scan is not clearly in focus as it was fitted"
        return Finding("scan-misfit", f"{headline} {evidence}", f"check `sound_speed`, {_SUSPECTS}.")
    if misfit < _USUAL_MISFIT:
        evidence = f"{headline} That is usual in a measured scan that focuses, as this does: echoes and "
        evidence += "sources off the plane are not modelled."
        return Finding("scan-misfit-usual", evidence, "Trust what the backprojection shows too.")
    evidence = f"{headline} That is more than echoes and sources off the plane usually leave"
    remedy = "check the sensors' positions and order, `sound_speed`, `time_offset` and `region`."
    return Finding("scan-misfit", evidence, remedy)


def _is_unusual(scan: Scan) -> bool:
    return abs(scan.speed / (scan.guess or scan.speed) - 1) > _UNUSUAL
