"""The entry points: which stages run, and what is reported."""

from fem_isp.runtime import backend  # noqa: F401
