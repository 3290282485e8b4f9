"""The physics: one definition of the equation, shared by the simulator and both stages."""

from fem_isp.runtime import backend  # noqa: F401
