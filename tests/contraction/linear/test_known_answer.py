"""Under a tiny ε, waves that slip between the samples leave no residual that a solver could see."""

import numpy as np
import pytest
from exact import error, gaussian, gaussian_recording

import fem_isp
from fem_isp import Contraction
from fem_isp.contraction import factoring
from fem_isp.contraction.planning.solvers import LinearSolvers

SOURCE = gaussian((0.1,), 0.3)


def solved(samples, **settings):
    recording = gaussian_recording(
        *fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 2, samples), (0.1,), 0.3
    )
    settings = Contraction(**{"cells": 12, "epsilon": 1e-12} | settings)
    return fem_isp.reconstruct(recording, contraction=settings, find_causes=False)


@pytest.mark.parametrize("name", ["modal", "tensor"])
def test_an_iterative_solver_answers_only_if_the_samples_leave_no_wave_unseen(name):
    assert error(solved(41, linear_solver=name).image, SOURCE) < 0.02
    with pytest.raises(fem_isp.DivergenceError, match=r"missed the known answer.*raise `epsilon`"):
        solved(13, linear_solver=name, epsilon=1e-14)


@pytest.mark.parallel([1, 2])
def test_it_hands_over_to_a_factor_that_is_exact(monkeypatch):
    monkeypatch.setattr(LinearSolvers, "ranked", lambda self, *mesh: self.names[::-1])
    result = solved(13)
    assert result.report["settings"]["linear_solver"] == "direct" and error(result.image, SOURCE) < 0.05
    assert result.report["contraction"]["fell_back_to_exact_factor"]


def test_a_matrix_that_is_singular_to_rounding_is_an_error():
    with pytest.raises(fem_isp.DivergenceError, match="ill-conditioned"):
        solved(7, epsilon=1e-20)


@pytest.mark.parametrize("strength", [2.1, 3.4, 5.4])
def test_a_run_with_the_default_epsilon_is_spared_the_test(monkeypatch, strength):
    monkeypatch.setattr(factoring, "_error_on_known_wave", None)
    assert solved(41, epsilon=None, lambda_=strength).converged
