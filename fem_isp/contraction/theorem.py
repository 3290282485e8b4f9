"""The hypotheses of the convergence theorem: which a run meets, and a weight that meets them."""

import itertools
from dataclasses import dataclass

import numpy as np

from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.terms.weights import WeightShape
from fem_isp.contraction.unit_domain import UnitDomain
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import coefficient_at
from fem_isp.geometry.image import grid_points
from fem_isp.runtime.errors import InputError

# Just above the theorem's bound of 1: accuracy falls as the weight's range grows.
_STRENGTH = 1.1
# How far beyond the sensors x₀ is tried, on the unit domain.
_GAPS = (0.25, 0.5, 1.0, 2.0)
# η's share of the most that keeps the weight's exponent positive.
_ETA_SHARE = 0.96
# F's slopes are sampled at this many random states.
_STATES = 4000

_BROKEN = {
    "x0_outside_domain": "`x0` lies inside the domain",
    "lambda_above_one": "`lambda_` is not above 1",
    "c_nondecreasing_away_from_x0": "c falls somewhere along a ray from x₀, where (x − x₀)·∇c ≥ 0 is needed",
    "weight_exponent_positive": "`eta` is too large for |x − x₀|² − ηt² to stay positive",
    "bounded_derivatives_of_F": "F's derivatives are not bounded, which `cutoff` would mend",
    "papers_functional": "it does not cover a `weight`, `regulariser` or `terms` of your own",
}


@dataclass(frozen=True, kw_only=True)
class Hypotheses:
    """Those that can be checked. The theorem also needs λ > λ₀ and η < η₀, and gives neither bound."""

    x0_outside_domain: bool
    lambda_above_one: bool
    c_nondecreasing_away_from_x0: bool
    weight_exponent_positive: bool
    bounded_derivatives_of_F: bool
    papers_functional: bool


def hypotheses(layout: UnitDomain, shape: WeightShape, settings: Contraction) -> Hypotheses:
    """Collective."""
    distance = _distance(layout, np.array(shape.x0))
    return Hypotheses(
        x0_outside_domain=distance > 0,
        lambda_above_one=bool(shape.strength > 1),
        c_nondecreasing_away_from_x0=_c_grows_outward(layout, np.array(shape.x0)),
        weight_exponent_positive=bool(distance**2 > shape.eta * layout.times[-1] ** 2),
        bounded_derivatives_of_F=layout.wave.cutoff is not None or _has_bounded_slopes(layout),
        papers_functional=not (settings.weight or settings.regulariser or settings.terms),
    )


def weight_shape(layout: UnitDomain, settings: Contraction) -> WeightShape:
    """The user's λ, η and x₀ where given, and others that meet the hypotheses; or a refusal. Collective."""
    x0 = _centre(layout) if settings.x0 is None else layout.x0
    eta = _ETA_SHARE * (_distance(layout, x0) / layout.times[-1]) ** 2
    shape = WeightShape(
        _STRENGTH if settings.lambda_ is None else settings.lambda_,
        float(f"{eta:.3g}") if settings.eta is None else settings.eta,
        tuple(x0.tolist()),
    )
    if broken := [
        _BROKEN[name] for name, met in vars(hypotheses(layout, shape, settings)).items() if not met
    ]:
        raise InputError(f"the `theorem` cannot apply: {'; '.join(broken)}")
    return shape


def _centre(layout: UnitDomain) -> np.ndarray:
    """Of the points around the domain from which c grows, that for which the weight varies least."""
    sensors = layout.scaling.to_unit(layout.boundary.points)
    directions = grid_points((np.linspace(1, -1, 5),) * layout.dimension)[:, ::-1]
    directions = directions[np.abs(directions).max(axis=1) == 1]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    candidates = [((sensors @ e).max() + gap) * e for gap, e in itertools.product(_GAPS, directions)]
    # Rounded, so that a change of units does not pick another of several equal ones.
    candidates.sort(key=lambda x0: round(np.ptp(np.sum((sensors - x0) ** 2, axis=1)), 3))
    return next((x0 for x0 in candidates if _c_grows_outward(layout, x0)), candidates[0])


def _distance(layout: UnitDomain, x0: np.ndarray) -> float:
    """From the unit domain; zero inside it."""
    return (
        max(0.0, float(layout.boundary.signed_distance(layout.scaling.to_user(x0[None]))[0]))
        / layout.scaling.length
    )


def _c_grows_outward(layout: UnitDomain, x0: np.ndarray) -> bool:
    points = layout.inside
    further = points + 1e-4 * (points - layout.scaling.to_user(x0))
    here, beyond = (coefficient_at(layout.wave, each, layout.comm) for each in (points, further))
    return bool((beyond >= here * (1 - 1e-12)).all())


def _has_bounded_slopes(layout: UnitDomain) -> bool:
    """Whether F's slopes stop growing, on random states of ever larger size. A test, not a proof."""
    points = np.resize(layout.inside, (_STATES, layout.dimension))
    forcing, random = NodalForcing(layout.wave, points), np.random.default_rng(0)
    t = random.uniform(0, layout.times[-1] * layout.scaling.duration, len(points))

    def steepest(lowest: float, highest: float) -> np.ndarray:
        """Over states between these powers of ten."""
        shape = (len(forcing.uses), len(points))
        state = random.choice([-1, 1], shape) * 10 ** random.uniform(lowest, highest, shape)
        return np.array([np.abs(slope).max() for slope in forcing.slopes(t, list(state))])

    moderate = np.maximum(steepest(-3, 1.5), steepest(-3, 2))
    return bool((steepest(-3, 12) <= 5 * moderate).all() and (steepest(2, 2.8) <= 50 * moderate).all())
