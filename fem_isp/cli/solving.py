"""What ``reconstruct`` and ``inspect`` share: the solver that their flags give, and how a batch runs."""

import dataclasses
import logging
import re
import shlex
import traceback
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from fem_isp.cli.inputs import equation_from, formula_or_map, given
from fem_isp.contraction.settings import Contraction
from fem_isp.equation.wave import WaveEquation
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import FemIspError, InputError
from fem_isp.workflow.solver import Solver

logger = logging.getLogger(__name__)


def solver_from(arguments: Namespace) -> Solver:
    equation = equation_from(arguments)
    equation.pop("source", None)
    return Solver(
        WaveEquation(**equation),
        contraction=_contraction(arguments),
        refinement=_refinement(arguments),
        domain=arguments.domain,
        uncertainty=arguments.uncertainty if arguments.draws is None else arguments.draws,
        find_causes=not arguments.no_find_causes,
    )


def run_batch(arguments: Namespace, outputs: list[Path], task: Callable[..., None]) -> int:
    """Call ``task(solver, recording's path, output, arguments)`` for each, and give the command's status."""
    solver, failures = solver_from(arguments), 0
    for path, output in zip(arguments.data, outputs, strict=True):
        try:
            task(solver, path, output, arguments)
        except FemIspError as error:
            if len(outputs) == 1:
                raise
            # One bad file should not cost the user the rest of the batch.
            text = traceback.format_exc() if arguments.debug else str(error).removeprefix(f"{path}: ")
            logger.error("%s: %s", path, text)
            failures += 1
    # Not in a `with` block: closing is collective, and an unexpected error may strike one rank alone.
    solver.close()
    return int(failures > 0)


def distinct_names(paths: list[Path]) -> list[str]:
    """A name for each recording's output, such that no two collide."""
    for names in (
        [path.stem for path in paths],
        [f"{path.resolve().parent.name}_{path.stem}" for path in paths],
        [f"{path.stem}_{number}" for number, path in enumerate(paths, 1)],
    ):
        if len({name.lower() for name in names}) == len(names):
            break
    return names


def _contraction(arguments: Namespace) -> Contraction:
    settings = given(arguments, (field.name for field in dataclasses.fields(Contraction)))
    if "start" in settings:
        settings["start"] = formula_or_map(settings["start"])
    return Contraction(**settings, petsc_options=_petsc_options(" ".join(arguments.petsc)))


def _refinement(arguments: Namespace) -> Refinement | Literal[False] | None:
    names = {field.name for field in dataclasses.fields(Refinement)} - {"iterations", "start"}
    flags = given(arguments, [*names, "refine_iterations", "refine_start"])
    settings = {name.removeprefix("refine_"): value for name, value in flags.items()}
    if not (settings or arguments.refine):
        return False if arguments.no_refine else None
    if arguments.no_refine:
        raise InputError("--no-refine cannot go with --refine, or with any other flag of the refinement")
    return Refinement(**settings)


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
            raise InputError(f"--petsc takes options such as '-pc_type asm', but {word!r} follows no option")
        else:
            options[name], name = word, None
    return options
