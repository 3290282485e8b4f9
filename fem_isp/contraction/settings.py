"""The contraction's settings. Whatever is left as None is chosen from the data and the geometry."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_isp.geometry.image import Image
from fem_isp.runtime.validation import check_choice, check_number


@dataclass(frozen=True, eq=False, kw_only=True)
class Contraction:
    """Settings of the Carleman contraction.

    λ, η, ε and the weights refer to the unit domain, whose longest side spans (−1, 1) and whose
    fastest sound has speed 1. Positions and times are in the user's units.

    Args:
        cells: Cells across the domain's longest side.
        lambda_: λ. If it is not given, it is raised until the iteration contracts.
        eta: η.
        x0: x₀; the centre by default.
        epsilon: ε.
        pressure_weight: The weight on the misfit in f.
        derivative_weight: The weight on the misfit in g.
        duration: How much of the record to use.
        start: ``"zero"``, ``"paper"``, a field of x that holds at all times, a function of (x, t), or
            a space-time ``Function``.
        tolerance: Stop once an iterate changes by less than this, relative to its size.
        iterations: Stop after this many. An iteration that is cut short has ``converged`` false.
        assembly: ``"separated"`` builds the matrix from space forms and time forms; ``"space-time"``
            builds the same matrix, more slowly, on the space-time mesh.
        petsc_options: Options for the matrix and the KSP, without a prefix.
        monitor: Called on all ranks with each iterate's number, relative change and source. The start
            is number 0, with a change of NaN.
    """

    cells: int | None = None
    lambda_: float | None = None
    eta: float | None = None
    x0: Sequence[float] | None = None
    epsilon: float | None = None
    pressure_weight: float | None = None
    derivative_weight: float | None = None
    duration: float | None = None
    start: Any = "zero"
    tolerance: float = 1e-3
    iterations: int | None = None
    assembly: str = "separated"
    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    monitor: Callable[[int, float, Image], None] | None = None

    def __post_init__(self) -> None:
        check_number("`cells`", self.cells, least=2, whole=True)
        check_number("`lambda_`", self.lambda_, least=0)
        check_number("`eta`", self.eta, least=0)
        check_number("`epsilon`", self.epsilon, above=0)
        check_number("`pressure_weight`", self.pressure_weight, above=0)
        check_number("`derivative_weight`", self.derivative_weight, above=0)
        check_number("`duration`", self.duration, above=0)
        check_number("`tolerance`", self.tolerance, least=0)
        check_number("`iterations`", self.iterations, least=1, whole=True)
        check_choice("`assembly`", self.assembly, ("separated", "space-time"))
        for coordinate in () if self.x0 is None else np.ravel(self.x0):
            check_number("each coordinate of `x0`", coordinate)
