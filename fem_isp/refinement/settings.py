"""The refinement's settings. Whatever is left as None is chosen from the data and the geometry."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_choice, check_number


@dataclass(frozen=True, eq=False, kw_only=True)
class Refinement:
    """Settings of the fit by time marching. Lengths are in the user's units.

    Args:
        prior: ``"smooth"``, or ``"tv"`` (total variation) for a source with sharp edges.
        nonnegative: Keep p ≥ 0.
        resolution: The spacing of the grid that carries p.
        region: Where the source lies: (xmin, xmax, ymin, ymax, ...).
        spreading: For sensors in a plane, whether the waves spread in ``"2d"`` or in ``"3d"``.
        prior_weight: Multiplies the prior's weight, which comes from the noise.
        iterations: Stop after this many.
        start: ``"contraction"``, or ``"zero"`` to skip the contraction.
    """

    prior: str = "smooth"
    nonnegative: bool = False
    resolution: float | None = None
    region: Sequence[float] | None = None
    spreading: str | None = None
    prior_weight: float = 1.0
    iterations: int | None = None
    start: str = "contraction"

    def __post_init__(self) -> None:
        check_choice("`prior`", self.prior, ("smooth", "tv"))
        check_choice("`Refinement.start`", self.start, ("contraction", "zero"))
        if self.spreading is not None:
            check_choice("`spreading`", self.spreading, ("2d", "3d"))
        check_number("`resolution`", self.resolution, above=0)
        check_number("`prior_weight`", self.prior_weight, least=0)
        check_number("`Refinement.iterations`", self.iterations, least=1, whole=True)
        if self.region is not None:
            bounds = np.ravel(self.region)
            for bound in bounds:
                check_number("each bound of `region`", bound)
            if bounds.size not in (2, 4, 6) or not (bounds[::2] < bounds[1::2]).all():
                raise InputError(
                    "`region` must be XMIN XMAX YMIN YMAX (ZMIN ZMAX), each maximum above its minimum"
                )
