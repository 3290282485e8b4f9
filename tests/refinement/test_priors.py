import numpy as np
import pytest
import scipy.fft
from mpi4py import MPI

from fem_isp.refinement.optimiser.curvature import Curvature
from fem_isp.refinement.optimiser.priors import PRIORS, Smooth, TotalVariation
from fem_isp.refinement.slabs import Slabs

SHAPE = (20, 24)
SLABS = Slabs(np.ones(SHAPE, dtype=bool), MPI.COMM_SELF)


def spike(height):
    values = np.zeros(SHAPE)
    values[7, 9] = height
    return values


# A flat spectrum: this is a Hessian of 9 times the identity.
CURVATURE = Curvature(scipy.fft.idctn(np.full(SHAPE, 3.0), norm="ortho"), SLABS)


def test_the_smooth_prior_of_a_spike():
    """Δp is −4 with 1 on four sides. Its slopes are 5 on four edges and 1 on twelve: Σ |∇Δp|² = 112."""
    prior = Smooth(CURVATURE, 1.0, spike(0), 5.0)
    assert prior.value(spike(2))[0] == pytest.approx(5 * 9 / 2 * 112 * 2**2, rel=1e-5)


def test_the_smooth_priors_weight_is_the_likeliest():
    """β Σ |∇Δp|² is then the number of coefficients that the data decide, times the noise's variance."""
    weight = Smooth(CURVATURE, 2.0, spike(3), 1.0).weight
    cosines = (np.cos(np.pi * np.arange(n) / n) for n in SHAPE)
    decided = np.sum(9 / (9 + weight * (4 - 2 * np.add.outer(*cosines)) ** 3))
    assert weight * 112 * 3**2 == pytest.approx(2 * decided, rel=1e-4)


def test_the_total_variation_of_a_spike():
    """It has a slope of 2√2 at the spike, and of 2 at two neighbours. β is 5 · √(4 · 9)/2, and δ is 1."""
    prior = TotalVariation(CURVATURE, 4.0, spike(-100), 5.0)
    assert prior.value(spike(2))[0] == pytest.approx(15 * ((3 - 1) + 2 * (np.sqrt(5) - 1)))


@pytest.mark.parametrize("name", PRIORS)
def test_the_gradients_are_exact(name):
    point, direction = np.random.default_rng(0).standard_normal((2, *SHAPE))
    uneven = Curvature(point * np.arange(SHAPE[1]), SLABS, by_place=True)
    value = PRIORS[name](uneven, 1.0, point, 1.0).value
    slope = (value(point + 1e-6 * direction)[0] - value(point - 1e-6 * direction)[0]) / 2e-6
    assert np.vdot(value(point)[1], direction) == pytest.approx(slope, rel=1e-6)
