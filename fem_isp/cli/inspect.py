"""``fem-isp inspect``."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fem_isp.cli.inputs import COMM, recording_from
from fem_isp.cli.keywords import with_flags
from fem_isp.cli.solving import distinct_names, run_batch
from fem_isp.diagnosis.diagnose import before_solving
from fem_isp.diagnosis.misfit import Diagnosis
from fem_isp.diagnosis.recording import faulty_samples
from fem_isp.geometry.box import bounding_box
from fem_isp.io.older_outputs import is_older_inspection
from fem_isp.io.ownership import OutputFile
from fem_isp.io.pictures.units import Units
from fem_isp.planning.plan import Plan
from fem_isp.planning.survey import TraceFacts, trace_facts
from fem_isp.refinement.region import NEGLECTED
from fem_isp.runtime.errors import FemIspError
from fem_isp.runtime.parallel import on_root
from fem_isp.traces.conditioning import screen
from fem_isp.traces.noise import bandwidth, rms
from fem_isp.workflow.images import Canvases
from fem_isp.workflow.routes import Route
from fem_isp.workflow.solver import Solver, planned


def run(arguments: Namespace) -> int:
    pictures = [arguments.out / f"{name}.inspect.png" for name in distinct_names(arguments.data)]
    return run_batch(arguments, pictures, _inspect)


def _inspect(solver: Solver, path: Path, picture: Path, arguments: Namespace) -> None:
    if not arguments.no_plot:
        out = on_root(COMM, lambda: OutputFile(picture, "inspection", is_older=is_older_inspection(picture)))
    facts = trace_facts(screen(recording_from(path, arguments)))
    try:
        route, plan = planned(solver, facts)
        facts = plan.survey
        warnings = [each.warning for each in (*before_solving(plan), *route.findings(None, Diagnosis()))]
    except FemIspError as error:
        route, plan = None, None
        warnings = [str(error), *(finding.warning for finding in faulty_samples(facts.given))]
    _print(str(path), [*_facts(facts).items(), *(("note", n) for n in facts.given.notes)])
    if plan:
        cost = f"about {plan.seconds:.2g} s and {plan.memory / 2**30:.2g} GiB on {COMM.size} rank(s)"
        _print("plan", [*plan.choices.items(), ("cost", f"{cost}, unless a fallback is needed")])
        for name, part in plan.parts.items():
            _print(name, part.choices.items())
        for fallback in plan.fallbacks:
            print(f"fallback: {fallback}")
    for warning in warnings:
        print(with_flags(f"warning: {warning}"))
    if not arguments.no_plot:
        _draw(out, facts, route, plan)
        print(f"picture: {picture}")


def _print(title: str, lines: Iterable[tuple[str, object]]) -> None:
    print(title)
    for name, text in lines:
        print(f"  {name.replace('_', ' ') + ':':<18} {with_flags(str(text))}")


def _draw(out: OutputFile, facts: TraceFacts, route: Route | None, plan: Plan | None) -> None:
    from fem_isp.io.pictures.recording import draw_recording

    shown: dict[str, Any] = {"units": Units.at_speed(plan.survey.speed if plan else facts.given.sound_speed)}
    if plan and route and (source := route.pictures.get("backprojection")):
        shown |= {"backprojection": Canvases(None, COMM).of_plan(plan).image(source), "scan": route.report}
    normals = facts.boundary.normals[np.argsort(facts.order)]
    on_root(COMM, lambda: out.write(lambda path: draw_recording(path, facts.given, normals, **shown)))


def _facts(found: TraceFacts) -> dict[str, str]:
    recording, boundary, noise = found.given, found.boundary, found.noise[0]
    t, pressure, steps = recording.t, recording.pressure, np.diff(recording.t)

    def extent(box: np.ndarray) -> str:
        sides = zip(recording.axis_names, box, strict=True)
        return ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in sides)

    is_even = np.ptp(steps) < 1e-3 * steps.mean()
    sampling = f"at a rate of {1 / steps.mean():.6g}" if is_even else "unevenly spaced"
    speed, view = recording.sound_speed, recording.field_of_view
    return {
        "sensors": f"{len(recording.sensors)} in {recording.dimension}D, about {boundary.spacing:.3g} apart",
        "extent": extent(bounding_box(recording.sensors)),
        "layout": "closed" if found.surrounds else "open",
        "samples": f"{t.size} from t = {t[0]:.4g} to {t[-1]:.4g}, {sampling}",
        "pressure": f"from {np.nanmin(pressure):.4g} to {np.nanmax(pressure):.4g}, rms {rms(pressure):.4g}",
        "normal derivative": "not recorded" if recording.normal_derivative is None else "recorded",
        "normals": "inferred" if recording.normals is None else "given",
        "sound speed": "not in the file" if speed is None else f"{speed:.6g} in the file",
        "noise": f"a standard deviation of {noise.additive:.3g}, plus {noise.relative:.1%} of each sample",
        "band": f"signal up to a frequency of about {bandwidth(pressure, t, NEGLECTED[0]):.3g}",
        **({} if view is None else {"field of view": extent(view)}),
    }
