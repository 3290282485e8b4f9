"""The former name of ``solvers.LinearSolvers``."""

from fem_isp.contraction.solvers import LinearSolvers as Planner

__all__ = ["Planner"]
