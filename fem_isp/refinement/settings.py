"""The refinement's settings. Whatever is left as None is chosen from the data and the geometry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fem_isp.geometry.image import Image
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.validation import check_choice, check_number

type Penalty = Callable[[Image], tuple[float, np.ndarray]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Refinement:
    """Settings of the fit, which minimises χ²/2 plus a prior. Lengths are in the user's units.

    χ² is the sum of (residual / noise)² over the samples. With our priors, the noise includes whatever the
    model cannot explain, and a sixteenth of the samples is held out. Not collective.

    Args:
        prior: ``"smooth"``, or ``"tv"`` (total variation) for a source with sharp edges. By default, ``"tv"``
            for measured traces and ``"smooth"`` otherwise. Or a function of your own, which takes an
            ``Image`` of p and returns a penalty and its gradient with respect to ``Image.values``. The
            image's axes are ``resolution`` apart and reach a few points beyond the region, where p is zero.
            It is called on rank 0 alone, so it must not communicate. Its gradient is checked against its
            value once, and the result warns of a mismatch.
        nonnegative: Keep p ≥ 0.
        resolution: The spacing of the grid that carries p.
        region: Where the source lies: (xmin, xmax, ymin, ymax, ...).
        spreading: For sensors in a plane, whether the waves spread in ``"2d"`` or in ``"3d"``.
        prior_weight: Multiplies the prior. The weight of ours comes from the noise; your own has no other.
        iterations: Stop after this many.
        start: ``"contraction"``, or ``"zero"`` to skip the contraction.
        phase: The turn, in degrees, that the sensors give to every frequency: 0 for plain pressure, 180
            for inverted polarity, 90 for a time derivative. By default it is found by focusing.
        delays: Whether measured traces get travel times along straight rays: through the speed map that is
            given, or else found from the data. With False, a map is marched through, and one speed is kept.

    Raises:
        InputError: If a setting is out of range.
    """

    prior: str | Penalty | None = None
    nonnegative: bool = False
    resolution: float | None = None
    region: Sequence[float] | None = None
    spreading: str | None = None
    prior_weight: float = 1.0
    iterations: int | None = None
    start: str = "contraction"
    phase: float | None = None
    delays: bool = True

    def __post_init__(self) -> None:
        if self.prior is not None and not callable(self.prior):
            check_choice("`prior`, unless it is a function,", self.prior, ("smooth", "tv"))
        check_number("`phase`", self.phase)
        check_choice("`Refinement.start`", self.start, ("contraction", "zero"))
        if self.spreading is not None:
            check_choice("`spreading`", self.spreading, ("2d", "3d"))
        check_number("`resolution`", self.resolution, above=0)
        check_number("`prior_weight`", self.prior_weight, least=0, optional=False)
        check_number("`Refinement.iterations`", self.iterations, least=1, whole=True)
        if self.region is not None:
            bounds = np.array(self.region, dtype=object).ravel()
            for bound in bounds:
                check_number("each bound of `region`", bound)
            if bounds.size not in (2, 4, 6) or not (bounds[::2] < bounds[1::2]).all():
                raise InputError(
                    "`region` must be XMIN XMAX YMIN YMAX (ZMIN ZMAX), each maximum above its minimum"
                )
            rows = np.array(self.region, dtype=float).tolist()
            object.__setattr__(self, "region", tuple(tuple(row) if np.ndim(row) else row for row in rows))


def prior_name(settings: Refinement) -> str:
    return "own" if callable(settings.prior) else settings.prior or "smooth"
