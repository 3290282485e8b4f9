"""The hypotheses of the convergence theorem: which a run meets, and a weight that meets them."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_isp.contraction.planning.unit_domain import UnitDomain
from fem_isp.contraction.settings import Contraction, has_hooks
from fem_isp.contraction.terms.weights import WeightShape
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import coefficient_at, is_acoustic
from fem_isp.geometry.image import grid_points
from fem_isp.runtime.errors import InputError

_STRENGTH = 1.1  # λ just above the theorem's bound of 1, since accuracy falls as the weight's range grows.
_GAPS = (0.25, 0.5, 1.0, 2.0)  # Distances beyond the sensors, on the unit domain, at which x₀ is tried.
_ETA_FRACTION = 0.96  # η as a fraction of the largest that keeps the weight's exponent positive.
_STATES = 4000  # F's slopes are sampled at this many random values of (u, u_t, ∇u).
_USUAL_POWERS = (-12, 12)  # The range of log₁₀ |u| that should hold all F's features, in any units.
_EXTREME_POWERS = ((-50, -40), (40, 50))  # Ranges of log₁₀ |u| in which F's slopes must not have grown.
_SLOPE_GROWTH = 3.0  # F's slopes count as bounded if extreme u steepens them by at most this factor.

_BROKEN = {
    "data_on_whole_boundary": "it does not cover partial data, from an open array",
    "x0_outside_domain": "`x0` lies inside the domain",
    "lambda_above_one": "`lambda_` is not above 1",
    "c_nondecreasing_away_from_x0": "c falls somewhere along a ray from x₀, where (x − x₀)·∇c ≥ 0 is needed",
    "weight_exponent_positive": "`eta` is too large for |x − x₀|² − ηt² to stay positive",
    "bounded_derivatives_of_F": "F's derivatives are not bounded (`cutoff` mends growth, but not a jump)",
    "papers_weight_and_terms": "it does not cover a `weight`, `regulariser` or `terms` of your own",
    "papers_equation": "it does not cover `westervelt` or `loss`",
}
_DEPARTURES = [
    "f, g and q are least-squares terms, not constraints",
    "the regulariser has order 2, below that of the proof",
    "the residual is collocated, on a mesh",
]
_UNCHECKED = (
    "the theorem also needs lambda > lambda_0 and eta < eta_0, whose bounds are unknown; a true u in a "
    "Sobolev space of high order; and noise that is the trace of a smooth function"
)


def hypotheses(
    layout: UnitDomain, shape: WeightShape, settings: Contraction, noise: float, *, is_partial: bool = False
) -> dict[str, Any]:
    """Which hypotheses hold, for the report. With ``theorem``, a run that could meet more is refused.

    ``noise`` is relative to the signal. Hypotheses on the weight are None if it is the user's own.
    Collective.
    """
    x0, is_partial = np.array(shape.x0), is_partial or layout.enclosure is not None
    distance, sensors = _distance(layout, x0), layout.scaling.to_unit(layout.boundary.points)
    # δ < exp(−λP²/γ) for some γ in (0, 1), where P is the greatest |x − x₀|.
    bound = float(np.exp(-shape.strength * np.sum((sensors - x0) ** 2, axis=1).max()))
    on_weight = {
        "x0_outside_domain": distance > 0,
        "lambda_above_one": bool(shape.strength > 1),
        "c_nondecreasing_away_from_x0": _c_grows_outward(layout, x0),
        "weight_exponent_positive": bool(distance**2 > shape.eta * layout.times[-1] ** 2),
        "noise_below_bound": noise < bound,
        "noise_bound": bound,
    }
    found = {
        **{name: None if settings.weight else value for name, value in on_weight.items()},
        "noise": noise,
        "data_on_whole_boundary": not is_partial,
        "bounded_derivatives_of_F": _has_bounded_slopes(layout),
        "c_at_least_one": True,
        "note_on_c": "c >= 1 holds by our scaling, which gives the fastest sound speed 1",
        "papers_weight_and_terms": not has_hooks(settings),
        "papers_equation": not is_acoustic(layout.wave),
        "papers_functional": False,
        "departures": _DEPARTURES
        + ["a weight, regulariser or terms of your own"] * has_hooks(settings)
        + ["the theorem does not cover Westervelt's term or a loss"] * is_acoustic(layout.wave),
        "unchecked": _UNCHECKED,
        **({"note_on_data": "the theorem does not cover partial data"} if is_partial else {}),
    }
    # Like noise, a gap in an array that closes is reported, but stops no run.
    needed = found | {"data_on_whole_boundary": layout.enclosure is None}
    if settings.theorem and (broken := [why for name, why in _BROKEN.items() if needed[name] is False]):
        raise InputError(f"the `theorem` cannot apply: {'; '.join(broken)}")
    return found


def weight_shape(layout: UnitDomain, settings: Contraction) -> WeightShape:
    """The user's λ, η and x₀ where given, and others that meet the hypotheses. Collective."""
    x0 = _centre(layout) if settings.x0 is None else layout.x0
    eta = _ETA_FRACTION * (_distance(layout, x0) / layout.times[-1]) ** 2
    return WeightShape(
        _STRENGTH if settings.lambda_ is None else settings.lambda_,
        float(f"{eta:.3g}") if settings.eta is None else settings.eta,
        tuple(x0.tolist()),
    )


def _centre(layout: UnitDomain) -> np.ndarray:
    """The x₀ outside the domain for which the weight varies least, among those from which c grows."""
    sensors = layout.scaling.to_unit(layout.boundary.points)
    directions = grid_points((np.linspace(1, -1, 5),) * layout.dimension)[:, ::-1]
    directions = directions[np.abs(directions).max(axis=1) == 1]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    candidates = [((sensors @ e).max() + gap) * e for gap, e in itertools.product(_GAPS, directions)]
    # Rounded, so that a change of units does not pick another of several equal ones.
    candidates.sort(key=lambda x0: round(np.ptp(np.sum((sensors - x0) ** 2, axis=1)), 3))
    return next((x0 for x0 in candidates if _c_grows_outward(layout, x0)), candidates[0])


def _distance(layout: UnitDomain, x0: np.ndarray) -> float:
    """The distance from x₀ to the domain, on the unit scale; zero if it is inside."""
    distance = layout.boundary.signed_distance(layout.scaling.to_user(x0[None]))[0]
    return max(0.0, float(distance)) / layout.scaling.length


def _c_grows_outward(layout: UnitDomain, x0: np.ndarray) -> bool:
    points = layout.inside
    further = points + 1e-4 * (points - layout.scaling.to_user(x0))
    here, beyond = (coefficient_at(layout.wave, each, layout.comm) for each in (points, further))
    return bool((beyond >= here * (1 - 1e-12)).all())


def _has_bounded_slopes(layout: UnitDomain) -> bool:
    """Whether, on random states, F has no jump and its slopes stop growing. A test, not a proof."""
    points = np.resize(layout.inside, (_STATES, layout.dimension))
    forcing, random = NodalForcing(layout.wave, points), np.random.default_rng(0)
    t = random.uniform(0, layout.times[-1] * layout.scaling.duration, _STATES)

    def states(lowest: float, highest: float) -> np.ndarray:
        shape = (len(forcing.uses), _STATES)
        return random.choice([-1, 1], shape) * 10 ** random.uniform(lowest, highest, shape)

    def steepest(state: np.ndarray) -> float:
        if np.isinf(forcing.value(t, list(state))).any():
            return np.inf
        return max(np.abs(slope).max() for slope in forcing.slopes(t, list(state)))

    usual = steepest(states(*_USUAL_POWERS))
    if usual == np.inf or any(steepest(states(*each)) > _SLOPE_GROWTH * usual for each in _EXTREME_POWERS):
        return False
    with np.errstate(all="ignore"):
        return not _jumps(lambda state: forcing.value(t, list(state)), states(-6, 6), states(-6, 6))


def _jumps(value: Callable[[np.ndarray], np.ndarray], near: np.ndarray, far: np.ndarray) -> bool:
    """Bisect each segment towards its larger change. A jump is a change that ten more halvings keep."""
    at_near, at_far = value(near), value(far)
    changes, rounding = [], 1e-12 * np.nanmax(np.abs([at_near, at_far]))
    for _ in range(45):
        middle = (near + far) / 2
        at_middle = value(middle)
        is_nearer = abs(at_middle - at_near) > abs(at_middle - at_far)
        near, at_near = np.where(is_nearer, near, middle), np.where(is_nearer, at_near, at_middle)
        far, at_far = np.where(is_nearer, middle, far), np.where(is_nearer, at_middle, at_far)
        changes.append(abs(at_far - at_near))
    return bool(np.any(changes[-1] > np.maximum(changes[-11] / 2, rounding)))
