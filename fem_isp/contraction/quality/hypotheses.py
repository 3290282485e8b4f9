"""Which hypotheses of the convergence theorem a run met."""

import numpy as np

from fem_isp.contraction.discretisation.problem import Weights
from fem_isp.contraction.discretisation.scaling import Scaling
from fem_isp.contraction.unit_domain import UnitDomain
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation, coefficient_at


def hypotheses(layout: UnitDomain, weights: Weights) -> dict[str, bool]:
    """Check them on the unit domain. Collective."""
    wave, boundary, inside, scaling, comm = (
        layout.wave,
        layout.boundary,
        layout.inside,
        layout.scaling,
        layout.comm,
    )
    duration = layout.times[-1]
    x0 = scaling.to_user(np.array(weights.x0))
    outside = bool(boundary.signed_distance(x0[None])[0] > 0)
    nearest = np.linalg.norm(inside - x0, axis=1).min() / scaling.length if outside else 0.0
    c = scaling.coefficient_to_unit(coefficient_at(wave, inside, comm))
    further_out = scaling.coefficient_to_unit(coefficient_at(wave, inside + 1e-4 * (inside - x0), comm))
    return {
        "x0_outside_domain": outside,
        "c_at_least_one": bool(c.min() >= 1 - 1e-9),
        "c_nondecreasing_away_from_x0": bool((further_out >= c * (1 - 1e-12)).all()),
        "weight_exponent_positive": bool(nearest**2 > weights.eta * duration**2),
        "bounded_derivatives_of_F": wave.cutoff is not None
        or _has_bounded_slopes(wave, inside, scaling, duration),
    }


def _has_bounded_slopes(wave: WaveEquation, inside: np.ndarray, scaling: Scaling, duration: float) -> bool:
    """Whether F's slopes stop growing, on random states of ever larger size. A test, not a proof."""
    points = np.resize(inside, (4000, inside.shape[1]))
    forcing, random = NodalForcing(wave, points), np.random.default_rng(0)
    t = random.uniform(0, duration * scaling.duration, len(points))

    def steepest(lowest: float, highest: float) -> np.ndarray:
        shape = (len(forcing.uses), len(points))
        state = random.choice([-1, 1], shape) * 10 ** random.uniform(lowest, highest, shape)
        return np.array([np.abs(slope).max() for slope in forcing.slopes(t, list(state))])

    moderate = np.maximum(steepest(-3, 1.5), steepest(-3, 2))
    return bool((steepest(-3, 12) <= 5 * moderate).all() and (steepest(2, 2.8) <= 50 * moderate).all())
