from dataclasses import replace

import numpy as np
import pytest
from exact import error, ring_recording
from mpi4py import MPI

import fem_isp
from fem_isp import Refinement, reconstruct
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.priors import OwnPrior

RECORDING, SOURCE = ring_recording(count=32, samples=41, noise=0.05, pressure_only=True)
SETTINGS = Refinement(resolution=0.1, iterations=20, spreading="2d")


def near(level):
    return lambda p: (np.sum((p.values - level) ** 2) / 2, p.values - level)


def test_it_is_given_the_values_of_p_and_its_gradient_is_carried_back():
    lattice, seen = Lattice(np.array([[0, 1], [2, 4]]), 0.25, lambda x: np.ones(len(x), bool)), []
    prior = OwnPrior(lambda p: seen.append(p) or near(1)(p), 3.0, lattice, MPI.COMM_SELF)
    unknowns, step = np.random.default_rng(0).standard_normal((2, lattice.size))
    value, gradient = prior.value(lattice.expand(unknowns))
    values = lattice.spline(unknowns).on_axes(seen[0].axes)
    assert value == pytest.approx(
        3 * np.sum((values - 1)[1:-1, 1:-1] ** 2) / 2 + 1.5 * (2 * sum(values.shape) - 4)
    )
    ahead, behind = (prior.value(lattice.expand(unknowns + sign * step))[0] for sign in (1, -1))
    assert np.vdot(gradient[lattice.free], step) == pytest.approx((ahead - behind) / 2)


def test_its_weight_moves_the_answer_from_the_data_to_the_prior():
    weak, strong = (
        reconstruct(RECORDING, refinement=replace(SETTINGS, prior=near(0.3), prior_weight=weight))
        for weight in (1e-3, 1e7)
    )
    assert error(weak.image, SOURCE) < 0.05 and weak.report["refinement"]["prior"] == "own"
    assert strong.image.at(np.array([[0.15, -0.1], [-0.4, 0.3]])) == pytest.approx(0.3, abs=0.02)


def test_a_checkpoint_resumes_under_the_same_prior_only(tmp_path):
    def resumed_at(prior):
        settings = replace(SETTINGS, prior=prior, iterations=3)
        return reconstruct(RECORDING, refinement=settings, checkpoint=tmp_path).report["refinement"][
            "resumed_at"
        ]

    assert [resumed_at(prior) for prior in (near(0), near(0), near(1), "smooth")] == [None, 3, None, None]


@pytest.mark.parallel([1, 2])
def test_a_bad_one_is_named_on_all_ranks():
    for hook, cause in [
        (lambda p: 1 / 0, "ZeroDivisionError"),
        (lambda p: 0.0, "two real things"),
        (lambda p: (0.0, 1j * p.values), "two real things"),
        (lambda p: (0.0, p.values.ravel()), "shape"),
        (lambda p: (p.values, p.values), "one number"),
        (lambda p: (np.nan, p.values), "not finite"),
    ]:
        with pytest.raises(fem_isp.InputError, match=f"`prior` <lambda>.*{cause}"):
            reconstruct(RECORDING, refinement=replace(SETTINGS, prior=hook))
