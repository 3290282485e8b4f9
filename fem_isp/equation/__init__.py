"""The physics: one definition of the equation, shared by the simulator and both stages."""

from fem_isp import backend  # noqa: F401
