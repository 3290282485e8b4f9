"""Stage two: fit p on a fine grid, with the equation enforced exactly."""

from fem_isp.runtime import backend  # noqa: F401
