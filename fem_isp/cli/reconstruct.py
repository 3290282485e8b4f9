"""``fem-isp reconstruct``."""

import dataclasses
import logging
import re
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

from fem_isp.cli.inputs import COMM, equation_from, formula_or_map, given, recording_from
from fem_isp.cli.keywords import with_flags
from fem_isp.contraction.settings import Contraction
from fem_isp.equation.wave import WaveEquation
from fem_isp.io.checkpoints import remove_checkpoints
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.atomic import check_writable
from fem_isp.runtime.errors import FemIspError, InputError
from fem_isp.runtime.parallel import on_root
from fem_isp.workflow.solver import Solver

logger = logging.getLogger(__name__)


def run(arguments: Namespace) -> int:
    folders = _folders(arguments.data, arguments.out)
    on_root(COMM, lambda: _check_paths(arguments.data, folders))
    equation = equation_from(arguments)
    equation.pop("source", None)
    solver = Solver(
        WaveEquation(**equation),
        contraction=_contraction(arguments),
        refinement=_refinement(arguments),
        domain=arguments.domain,
        uncertainty=arguments.uncertainty if arguments.draws is None else arguments.draws,
    )
    failures = 0
    for path, folder in zip(arguments.data, folders, strict=True):
        try:
            _reconstruct(solver, path, folder, arguments)
        except FemIspError as error:
            if len(folders) == 1:
                raise
            # One bad file should not cost the user the rest of the batch.
            logger.error("%s: %s", path, error)
            failures += 1
    solver.close()
    return int(failures > 0)


def _reconstruct(solver: Solver, path: Path, folder: Path, arguments: Namespace) -> None:
    recording = recording_from(path, arguments)
    logger.info("%s: %d sensors in %dD, %d samples", path, *recording.sensors.shape, recording.t.size)
    for note in recording.notes:
        logger.info("  note: %s", note)
    result = solver.solve(recording, checkpoint=folder)
    result.report["data"] = str(path)
    for name in ("warnings", "notes"):
        result.report[name] = [with_flags(text) for text in result.report[name]]
    result.save(folder, plot=not arguments.no_plot, movie=arguments.movie)
    on_root(COMM, lambda: remove_checkpoints(folder))
    print(f"{folder}: {_summary(result.report)}", flush=True)


def _summary(report: dict[str, Any]) -> str:
    source, seconds = report["source"], report["timings"]["total"]
    if source == "backprojection":
        text = f"only a backprojection, since the fit failed, {seconds:.1f} s"
    else:
        state = "converged" if report["converged"] else "not converged"
        text = (
            f"source from the {source}, {state} after {report[source]['iterations']} iteration(s), "
            f"misfit {report['misfit']:.1%}, {seconds:.1f} s"
        )
    model = report["scan"] if source == "backprojection" else report[source]
    if report["scan"] and model.get("spreading") == "3d":
        text += "\n  The waves spread in 3D: p is integrated through the slab's thickness, "
        text += "in the traces' unit times the unit of length."
    return text


def _folders(paths: list[Path], out: Path) -> list[Path]:
    """A subfolder for each of several recordings, named so that no two collide."""
    if len(paths) == 1:
        return [out]
    for names in (
        [path.stem for path in paths],
        [f"{path.resolve().parent.name}_{path.stem}" for path in paths],
        [f"{path.stem}_{number}" for number, path in enumerate(paths, 1)],
    ):
        if len({name.lower() for name in names}) == len(names):
            break
    return [out / name for name in names]


def _check_paths(paths: list[Path], folders: list[Path]) -> None:
    for path, folder in zip(paths, folders, strict=True):
        check_writable(folder)
        if path.resolve().parent == folder.resolve() and path.name in (
            "source.npz",
            "contraction.npz",
            "refinement.npz",
        ):
            raise InputError(f"the result would overwrite the recording {path}: choose another --out")


def _contraction(arguments: Namespace) -> Contraction:
    settings = given(arguments, (field.name for field in dataclasses.fields(Contraction)))
    if "start" in settings:
        settings["start"] = formula_or_map(settings["start"])
    return Contraction(**settings, petsc_options=_petsc_options(" ".join(arguments.petsc)))


def _refinement(arguments: Namespace) -> Refinement | None:
    names = ("prior", "nonnegative", "resolution", "region", "spreading", "phase", "prior_weight")
    settings = given(arguments, names)
    for name, value in given(arguments, ("refine_iterations", "refine_start")).items():
        settings[name.removeprefix("refine_")] = value
    return Refinement(**settings) if settings or arguments.refine else None


def _petsc_options(text: str) -> dict[str, Any]:
    options: dict[str, Any] = {}
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"--petsc: {error}") from None
    name = None
    for word in words:
        if re.match(r"-[A-Za-z]", word):
            options[name := word[1:]] = None
        elif name is None:
            raise InputError(
                f"--petsc takes options such as '-pc_type asm', but {word!r} follows no option's name"
            )
        else:
            options[name], name = word, None
    return options
