"""The ``fem-isp`` command: a thin shell over the public interface."""

import contextlib
import importlib
import logging
import os
import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from fem_isp.cli.arguments import parse
from fem_isp.cli.console import Console, bar_width
from fem_isp.cli.signals import end_all_ranks, stopping_cleanly
from fem_isp.runtime.errors import FemIspError

logger = logging.getLogger("fem_isp")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Only rank 0 speaks, and all ranks return the same status."""
    mpi = sys.modules.get("mpi4py.MPI")
    comm = mpi.COMM_WORLD if mpi else None
    if comm is not None and comm.size > 1 and "OMP_NUM_THREADS" not in os.environ:
        # Before NumPy loads, so that its idle threads are never started.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with contextlib.ExitStack() as stack:
        if comm is not None and comm.rank > 0:
            nowhere = stack.enter_context(open(os.devnull, "w"))
            stack.enter_context(contextlib.redirect_stdout(nowhere))
            stack.enter_context(contextlib.redirect_stderr(nowhere))
        arguments = parse(sys.argv[1:] if argv is None else argv)
        console = stack.enter_context(contextlib.closing(Console(bar_width())))
        stack.enter_context(stopping_cleanly(comm, console.last_words))
        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeHandler, console)
        logger.addHandler(console)
        logger.setLevel(logging.WARNING if arguments.quiet else logging.DEBUG)
        return _run(arguments, comm, console)


def _run(arguments: Namespace, comm: Any, console: Console) -> int:
    try:
        importlib.import_module("fem_isp.runtime.backend")
        return importlib.import_module(f"fem_isp.cli.{arguments.command}").run(arguments)
    except FemIspError as error:
        logger.error(traceback.format_exc() if arguments.debug else error)
    except Exception as error:
        cause = "out of memory" if isinstance(error, MemoryError) else f"unexpected {type(error).__name__}"
        text = traceback.format_exc() if arguments.debug else f"{cause}: {error} (--debug shows where)"
        if comm is not None and comm.size > 1:
            # This rank may be alone in failing, with the others waiting for it.
            console.last_words(text)
            end_all_ranks(comm, 1)
        logger.error(text)
    return 1
