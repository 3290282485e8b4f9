import itertools
from dataclasses import replace

import numpy as np
import pytest
from exact import distance, error, gaussian_recording, ring_recording
from mpi4py import MPI

import fem_isp
from fem_isp import Refinement, reconstruct
from fem_isp.refinement.misfit import Misfit
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.optimiser.priors import GRADIENT_TOLERANCE, OwnPrior
from fem_isp.refinement.slabs import Slabs
from fem_isp.traces.noise import recording_noise

RECORDING, SOURCE = ring_recording(count=32, samples=41, noise=0.05, pressure_only=True)
SETTINGS = Refinement(resolution=0.1, iterations=20, spreading="2d")
LATTICE = Lattice(np.array([[0, 1], [2, 4]]), 0.25, lambda x: np.ones(len(x), bool))
SLABS = Slabs(LATTICE.free, MPI.COMM_SELF)


def near(level):
    return lambda p: (np.sum((p.values - level) ** 2) / 2, p.values - level)


def test_it_is_given_the_values_of_p_and_its_gradient_is_carried_back():
    lattice, seen = LATTICE, []
    prior = OwnPrior(lambda p: seen.append(p) or near(1)(p), 3.0, LATTICE, SLABS)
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


@pytest.mark.parametrize("weight", [10, 1000, 30_000])
def test_a_gaussian_one_gives_the_minimiser_in_closed_form(weight):
    clean = gaussian_recording(
        *fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 2, 201), (0.1,), 0.2, pressure_only=True
    )
    recording = replace(
        clean, pressure=clean.pressure + 0.02 * np.random.default_rng(1).standard_normal((2, 201))
    )
    settings = Refinement(prior=near(0), prior_weight=weight, resolution=0.05)
    result, model = (
        reconstruct(recording, refinement=settings),
        fem_isp.ForwardModel(recording, resolution=0.05),
    )
    matrix = model.linearised() @ np.eye(model.inside.size)
    weighted = matrix.T * Misfit(recording, recording_noise(recording), 0.05, fits_all=True).weights.ravel()
    exact = np.linalg.solve(weighted @ matrix + weight * np.eye(len(weighted)), weighted @ model.data.ravel())
    assert result.converged and distance(result.image.at(model.axes[0][:, None]), exact) < 0.01


def test_its_last_round_ends_where_the_stated_objectives_gradient_vanishes():
    """With a nonlinear F and multiplicative noise, from a contraction that fits the data far better."""
    wave, ends = fem_isp.WaveEquation("-5*sin(u) - 0.3*u_t"), fem_isp.box_sensors([-1], [1], 1)[0]
    recording = fem_isp.simulate(
        "exp(-20*x**2)", wave, sensors=ends, t=np.linspace(0, 2, 101), noise=0.1, pressure_only=True
    )
    settings = Refinement(prior=near(0), prior_weight=3e3, resolution=0.1)
    result, model = (
        reconstruct(recording, wave, refinement=settings),
        fem_isp.ForwardModel(recording, wave, resolution=0.1),
    )
    weights = Misfit(recording, recording_noise(recording), 0.1, fits_all=True).weights
    p = result.image.at(model.axes[0][:, None])
    gradient = model.linearised(p).T @ (weights * (model(p) - model.data)).ravel() + 3e3 * p
    assert result.report["source"] == "refinement" and 0.3 < p.max() < 0.9
    assert np.linalg.norm(gradient) < 0.02 * np.linalg.norm(3e3 * p)


def test_right_gradients_pass_the_check_and_wrong_ones_do_not():
    def huber(p, corner):
        return np.sum(np.hypot(p, corner)), p / np.hypot(p, corner)

    penalties = [
        lambda p, size: (np.sum(p**2) / 2, p),
        lambda p, size: (np.abs(p).sum() - 1e3 * size, np.sign(p)),
        lambda p, size: huber(p, 0.01 * size),
        lambda p, size: huber(p.astype("f4"), np.float32(0.1 * size)),
        lambda p, size: (np.sum(np.minimum(p, 0) ** 2), 2 * np.minimum(p, 0)),
    ]
    faults = [
        np.zeros_like,
        np.negative,
        np.abs,
        lambda g: 1.1 * g,
        lambda g: g / 2,
        lambda g: np.roll(g, 1, 0),
    ]
    for penalty, size, fault in itertools.product(penalties, (1e-6, 1.0, 1e5), [None, *faults]):

        def hook(image, penalty=penalty, size=size, fault=fault):
            value, gradient = penalty(image.values, size)
            return value, fault(gradient) if fault else gradient

        found = OwnPrior(hook, 1.0, LATTICE, SLABS).gradient_error(size)
        assert (found > GRADIENT_TOLERANCE) == (fault is not None)


def test_a_wrong_gradient_is_named():
    result = reconstruct(
        RECORDING, refinement=replace(SETTINGS, prior=lambda p: (np.sum(p.values**2), p.values))
    )
    assert any("gradient that the `prior` returns is 50% away" in warning for warning in result.warnings)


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
