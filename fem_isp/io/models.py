"""Model files: Python that the user names, defining the equation in UFL."""

import ast
import dataclasses
import logging
import runpy
import traceback
from os import PathLike
from pathlib import Path
from typing import Any

from fem_isp.equation.wave import WaveEquation
from fem_isp.runtime.errors import InputError

logger = logging.getLogger(__name__)

_NAMES = (*(field.name for field in dataclasses.fields(WaveEquation)), "source")


def read_model(path: str | PathLike[str]) -> dict[str, Any]:
    """Run the file. Return what it defines of ``WaveEquation``'s arguments, and its ``source`` if any."""
    path = Path(path)
    if path.suffix.lower() != ".py" or not path.is_file():
        raise InputError(f"the model {path} is not a .py file that exists")
    try:
        names = runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        lines = [at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == str(path)]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"the model {path}{where} failed with {type(error).__name__}: {error}") from error
    # A damping F = -loss * u_t may well read a variable or a function of this name, which is then not b.
    nodes = ast.walk(ast.parse(path.read_bytes()))
    is_read = any(isinstance(n, ast.Name) and n.id == "loss" and isinstance(n.ctx, ast.Load) for n in nodes)
    if is_read and "loss_order" not in names and names.pop("loss", None) is not None:
        logger.warning("The model reads its own variable loss, so that is b only if it sets loss_order too")
    if not (found := {name: names[name] for name in _NAMES if name in names}):
        raise InputError(f"the model {path} defines none of: {', '.join(_NAMES)}")
    return found
