"""Explicit time marching with spectral elements, in the user's units."""

from fem_isp.runtime import backend  # noqa: F401
