"""Finds the equation's unknown constants: contract for a guess, march that source, and compare."""

from fem_isp.runtime import backend  # noqa: F401
