"""Stage one: Nguyen and Klibanov's Carleman contraction, on a scaled domain."""

from fem_isp.runtime import backend  # noqa: F401
