"""``fem-isp reconstruct``."""

import logging
from argparse import Namespace
from pathlib import Path
from typing import Any

from fem_isp.cli.inputs import COMM, recording_from
from fem_isp.cli.keywords import with_flags
from fem_isp.cli.solving import distinct_names, run_batch
from fem_isp.estimation.estimate import summary as of_unknowns
from fem_isp.io.checkpoints import checkpoints_removed
from fem_isp.io.results import check_result_folder
from fem_isp.runtime.parallel import on_root
from fem_isp.workflow.report import headline
from fem_isp.workflow.solver import Solver

logger = logging.getLogger(__name__)


def run(arguments: Namespace) -> int:
    names = distinct_names(arguments.data)
    folders = [arguments.out / name for name in names] if len(names) > 1 else [arguments.out]
    written = {"plot": not arguments.no_plot, "movie": arguments.movie, "on_mesh": arguments.domain}
    on_root(COMM, lambda: [check_result_folder(folder, **written) for folder in folders])
    return run_batch(arguments, folders, _reconstruct)


def _reconstruct(solver: Solver, path: Path, folder: Path, arguments: Namespace) -> None:
    recording = recording_from(path, arguments)
    logger.info("%s: %d sensors in %dD, %d samples", path, *recording.sensors.shape, recording.t.size)
    for note in recording.notes:
        logger.info("  note: %s", note)
    with checkpoints_removed():
        result = solver.solve(recording, checkpoint=folder)
        result.report["data"] = str(path)
        for name in ("warnings", "notes", "findings", "plan"):
            result.report[name] = _with_flags(result.report[name])
        result.save(folder, plot=not arguments.no_plot, movie=arguments.movie)
    print(f"{folder}: {_summary(result.report)}", flush=True)


def _with_flags(entry: Any) -> Any:
    if isinstance(entry, dict):
        return {key: _with_flags(value) for key, value in entry.items()}
    if isinstance(entry, list):
        return [_with_flags(value) for value in entry]
    return with_flags(entry) if isinstance(entry, str) else entry


def _summary(report: dict[str, Any]) -> str:
    text = f"source {headline(report)}, solved in {report['timings']['total']:.1f} s"
    text += of_unknowns(report["unknowns"])
    model = report.get(report["source"]) or report["scan"]  # A backprojection has no entry of its own.
    if report["scan"] and len(report["scan"]["region"]) == 4 and model.get("spreading") == "3d":
        text += "\n  The waves spread in 3D: p is integrated through the slab's thickness, "
        text += "in the traces' unit times the unit of length."
    return text
