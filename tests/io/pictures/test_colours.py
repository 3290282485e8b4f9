import numpy as np
import pytest

from fem_isp.io.pictures.colours import ColourScale, choose_scale, grey_scale, half_heights

X, Y = np.meshgrid(*[np.linspace(-1, 1, 201)] * 2, indexing="ij")
NOISE = np.random.default_rng(0).normal(size=X.shape)


def bump(centre, width):
    return np.exp(-((X - centre) ** 2 + Y**2) / width**2)


def test_ripple_keeps_a_source_sequential():
    scale = choose_scale(bump(0, 0.3) + 0.01 * NOISE)
    assert scale.colour_map == "viridis"
    assert -0.06 < scale.low < 0 and scale.high == pytest.approx(1, abs=0.05)


def test_inclusions_of_both_signs_diverge_about_zero():
    scale = choose_scale(bump(-0.5, 0.2) - 2 * bump(0.5, 0.2))
    assert scale == ColourScale("RdBu_r", pytest.approx(-2), pytest.approx(2), "neither")


def test_hot_pixels_do_not_wash_out_a_scan():
    scan = NOISE.copy()
    scan[::50, ::50] = 1e6
    scale = choose_scale(scan)
    assert (scale.colour_map, scale.low) == ("gray", -scale.high)
    assert 2 < scale.high < 5


@pytest.mark.parametrize("width", [0.02, 0.1, 0.4])
def test_a_negative_source_stands_out_of_a_scans_noise(width):
    scale = grey_scale(0.02 * NOISE - bump(0, width))
    assert scale.low == -scale.high < -0.25


@pytest.mark.parametrize("weaker", [0.3, 0.5, 0.9])
def test_a_negative_source_is_not_saturated_for_the_sake_of_a_weaker_one(weaker):
    scale = grey_scale(weaker * bump(0.5, 0.2) - bump(-0.5, 0.2))
    assert scale.low == -scale.high < -0.9


@pytest.mark.parametrize(
    ("other", "levels"), [(0, [-0.5]), (0.1, [-0.5]), (0.4, [-0.5, 0.2]), (2, [1, -0.5])]
)
def test_each_sign_that_matters_gets_a_surface(other, levels):
    values = other * bump(0.5, 0.2) - bump(-0.5, 0.2)
    assert half_heights(values, choose_scale(values)) == pytest.approx(levels)


def test_a_small_source_is_not_taken_for_hot_pixels():
    assert choose_scale(bump(0, 0.03) + 0.005 * NOISE).high == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_a_blank_image_has_a_range(value):
    assert choose_scale(np.full((3, 3), value)) == ColourScale("viridis", 0, 1, "neither")


def test_a_smooth_source_in_3d_is_not_clipped():
    profile = np.exp(-(np.linspace(-1, 1, 41) ** 2) / 0.05)
    assert choose_scale(np.einsum("i,j,k", profile, profile, profile)) == ColourScale(
        "viridis", 0, 1, "neither"
    )
