"""The ``fem-isp`` command: a thin shell over the public interface."""

import contextlib
import importlib
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from typing import Any

from fem_isp.cli.arguments import parse
from fem_isp.cli.keywords import with_flags
from fem_isp.runtime.errors import FemIspError

logger = logging.getLogger("fem_isp")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = {logging.WARNING: "fem-isp: warning: ", logging.ERROR: "fem-isp: error: "}
        return prefix.get(record.levelno, "") + with_flags(record.getMessage())


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Only rank 0 speaks, and all ranks return the same status."""
    mpi = sys.modules.get("mpi4py.MPI")
    comm = mpi.COMM_WORLD if mpi else None
    if comm is not None and comm.size > 1 and "OMP_NUM_THREADS" not in os.environ:
        # Before NumPy loads, so that its idle threads are never started.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if comm is None or comm.rank == 0:
        return _run(argv, comm, sys.stderr)
    errors = sys.stderr
    with (
        open(os.devnull, "w") as nowhere,
        contextlib.redirect_stdout(nowhere),
        contextlib.redirect_stderr(nowhere),
    ):
        return _run(argv, comm, errors)


def _run(argv: Sequence[str] | None, comm: Any, errors: Any) -> int:
    arguments = parse(sys.argv[1:] if argv is None else argv)
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if arguments.quiet else logging.INFO)
    try:
        importlib.import_module("fem_isp.runtime.backend")
        return importlib.import_module(f"fem_isp.cli.{arguments.command}").run(arguments)
    except FemIspError as error:
        logger.error(traceback.format_exc() if arguments.debug else error)
        return 1
    except KeyboardInterrupt:
        logger.error("interrupted")
        status = 130
    except Exception as error:
        cause = "out of memory" if isinstance(error, MemoryError) else f"unexpected {type(error).__name__}"
        text = traceback.format_exc() if arguments.debug else f"{cause}: {error} (--debug shows where)"
        print(f"fem-isp: error: {text}", file=errors, flush=True)
        status = 1
    finally:
        logger.removeHandler(handler)
    if comm is not None and comm.size > 1:
        # This rank may be alone in failing, with the others waiting for it.
        comm.Abort(status)
    return status
