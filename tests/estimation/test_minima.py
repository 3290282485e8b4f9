"""The search in the unit cube, on residuals that are known in closed form."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from fem_isp.estimation.minima import GUESSES, Minimiser, pseudo_inverse, spread

T = np.linspace(0, 1, 200)


def ringing(point):
    """A damped tone whose pitch has a narrow valley, as a has in −a sin u."""
    return np.cos(40 * point[0] * T) * np.exp(-3 * point[1] * T) / 6


def search(model, data, size, count=GUESSES):
    def residual(point, is_rough):
        assert ((point >= 0) & (point <= 1)).all()
        return None if (found := model(point)) is None else found - data

    minimiser, guesses = Minimiser(residual, size, change=0.01, least_gain=1e-3), spread(size, count)
    misfits = np.array([minimiser.misfit(guess) for guess in guesses])
    return sorted(minimiser.minima(guesses, misfits, []), key=lambda each: each.misfit), minimiser


@pytest.mark.parametrize("seed", range(8))
def test_it_finds_the_minimum_that_least_squares_finds_from_the_truth(seed):
    random = np.random.default_rng(seed)
    truth = random.uniform(0.1, 0.9, 2)
    data = ringing(truth) + 2e-3 * random.standard_normal(T.size)
    expected = least_squares(lambda point: ringing(point) - data, truth).x
    assert search(ringing, data, 2)[0][0].point == pytest.approx(expected, abs=3e-3)


def test_a_value_beyond_the_range_gives_its_end_exactly():
    best = search(ringing, ringing([0.5, 1.3]), 2)[0][0]
    assert best.point[0] == pytest.approx(0.5, abs=0.01) and best.point[1] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("limit", "is_blocked"), [(0.6, False), (0.48, True)])
def test_a_guess_that_diverges_is_only_a_bad_guess(limit, is_blocked):
    def model(point):
        return ringing([point[0], 0.5]) if point[0] < limit else None

    best = search(model, ringing([0.5, 0.5]), 1)[0][0]
    assert best.is_blocked == is_blocked and best.point[0] == pytest.approx(min(limit, 0.5), abs=0.012)
    assert search(lambda point: None, T, 1)[0] == []


def test_two_valleys_are_both_found_and_one_only_once():
    minima = search(lambda point: ringing([abs(point[0] - 0.5), 0.5]), ringing([0.3, 0.5]), 1)[0]
    assert sorted(each.point[0] for each in minima) == pytest.approx([0.2, 0.8], abs=1e-3)
    assert len(search(lambda point: ringing([point[0], 0.5]), ringing([0.3, 0.5]), 1)[0]) == 1


@pytest.mark.parametrize("point", [(0.3, 0.2, 0.5, 0.5), (0.0, 1.0, 1.0, 0.0)])
def test_the_slopes_show_which_constants_stand_in_for_each_other(point):
    def model(point):
        return ringing([(point[0] + 3 * point[1]) / 4, point[2]])

    point, minimiser = np.array(point), search(model, model(point), 4)[1]
    jacobian = minimiser.slopes(point, 0 * T, central=True)
    inverse, ties = pseudo_inverse(jacobian)
    assert ties.tolist() == [[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1]]
    assert inverse[2] @ (model(point + np.array([0, 0, 1e-6, 0])) - model(point)) == pytest.approx(
        1e-6, rel=0.02
    )


@pytest.mark.parametrize("tread", [0.004, 0.02, 0.07, 0.2])
def test_a_constant_that_acts_in_steps_has_a_slope_and_an_error_of_about_a_step(tread):
    for offset in np.random.default_rng(0).random(6):

        def model(point, offset=offset):
            return np.cos(3 * tread * (np.round(point[0] / tread + offset) - offset) + 5 * T) / 10

        data = np.cos(3 * 0.4 + 5 * T) / 10
        (best, *_), minimiser = search(model, data, 1)
        jacobian, (error,) = minimiser.last_slopes(best.point, model(best.point) - data)
        assert np.linalg.norm(jacobian) == pytest.approx(3, rel=0.4)
        assert abs(best.point[0] - 0.4) < max(tread, 0.01) and tread / 10 < error < max(tread, 0.01)
