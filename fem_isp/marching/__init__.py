"""Explicit time marching with spectral elements, in the user's units."""

from fem_isp import backend  # noqa: F401
