import numpy as np
import pytest
from exact import error, ring_recording
from mpi4py import MPI

import fem_isp
from fem_isp import Contraction, WaveEquation, reconstruct
from fem_isp.contraction.planning import theorem
from fem_isp.contraction.planning.unit_domain import UnitDomain
from fem_isp.geometry.boundary import infer_boundary


def layout(wave, settings, dimension=1):
    boundary = infer_boundary(*fem_isp.box_sensors([-1] * dimension, [1] * dimension, 8))
    return UnitDomain(boundary, np.linspace(0, 2, 21), WaveEquation(**wave), settings, MPI.COMM_WORLD)


@pytest.mark.parametrize(
    ("wave", "settings", "unmet"),
    [
        ({"nonlinearity": "sin(u) + grad_norm"}, {"x0": [-2.0], "eta": 0.2}, set()),
        ({}, {"x0": [-2.0], "eta": 0.2, "lambda_": 1}, {"lambda_above_one"}),
        ({"nonlinearity": "min(exp(u), 100)"}, {}, {"x0_outside_domain", "weight_exponent_positive"}),
        ({"nonlinearity": "-u**3"}, {"x0": [-2.0]}, {"bounded_derivatives_of_F", "weight_exponent_positive"}),
        ({"coefficient": "2 - x/2"}, {"x0": [-2.0], "eta": 0.1}, {"c_nondecreasing_away_from_x0"}),
        ({}, {"weight": lambda x, t: 1.0}, {"papers_weight_and_terms"}),
    ],
)
def test_the_hypotheses_that_fail_are_named(wave, settings, unmet):
    settings = Contraction(**settings)
    domain = layout(wave, settings)
    found = theorem.hypotheses(domain, domain.weight_shape(), settings, 0.0)
    assert {name for name, met in found.items() if met is False} == unmet | {"papers_functional"}


def test_a_gap_in_a_closed_array_is_reported_and_not_refused():
    domain = layout({}, settings := Contraction(theorem=True))
    found = theorem.hypotheses(domain, theorem.weight_shape(domain, settings), settings, 0.0, is_partial=True)
    assert found["data_on_whole_boundary"] is False


@pytest.mark.parametrize(
    ("wave", "is_bounded"),
    [
        *(
            ({"nonlinearity": text}, True)
            for text in (
                "0",
                "x*t",
                "-300*sin(u)",
                "abs(u) + sqrt(u**2 + 1) + grad_norm",
                "min(exp(u) + grad_norm, 10)",
                "min(u**2 + 1, 10) + grad_norm",
                "min(exp(u), 100) + grad_norm",
                "1e5*(1 - cos(u/1e5))",
                "u**2/sqrt(1e10 + u**2)",
                "where(u > 0.3, u - 0.3, 0)",
            )
        ),
        *(
            ({"nonlinearity": text}, False)
            for text in (
                "exp(u)",
                "u*u_t",
                "sin(u**2)",
                "1e-9*u**2",
                "0.1*sqrt(abs(u))",
                "where(u > 0.3, 0.1, 0)",
            )
        ),
        ({"nonlinearity": "-u**3", "cutoff": 1e4}, True),
        ({"nonlinearity": "where(u > 0.3, 0.1, 0)", "cutoff": 5}, False),
    ],
)
def test_bounded_derivatives_are_judged_alike_in_any_units(wave, is_bounded):
    assert theorem._has_bounded_slopes(layout(wave, Contraction())) == is_bounded


@pytest.mark.parametrize(
    ("dimension", "c", "side"), [(1, "2 - x/2", [1]), (2, "2 + y/2", [0, -1]), (3, "2 + x/2", [-1, 0, 0])]
)
def test_x0_goes_to_the_side_from_which_c_grows(dimension, c, side):
    settings = Contraction(theorem=True)
    domain = layout({"coefficient": c}, settings, dimension)
    shape = theorem.weight_shape(domain, settings)
    assert shape.x0 == pytest.approx(1.25 * np.array(side), abs=1e-9)
    assert shape.strength > 1 and 0 < shape.eta * domain.times[-1] ** 2 < 0.3**2


@pytest.mark.parametrize(
    ("wave", "settings", "cause"),
    [
        ({"nonlinearity": "-u**3"}, {}, "F's derivatives are not bounded.*`cutoff`"),
        ({"coefficient": "2 - x**2"}, {}, "c falls"),
        ({}, {"lambda_": 0.5}, "`lambda_` is not above 1"),
        ({}, {"x0": [0.3]}, "`x0` lies inside"),
    ],
)
def test_what_breaks_the_theorem_is_refused(wave, settings, cause):
    settings = Contraction(theorem=True, **settings)
    domain = layout(wave, settings)
    with pytest.raises(fem_isp.InputError, match=cause):
        theorem.hypotheses(domain, theorem.weight_shape(domain, settings), settings, 0.0)


def test_a_run_by_the_theorem_is_accurate_and_says_what_is_unchecked():
    recording, source = ring_recording(noise=0.05)
    result = reconstruct(recording, contraction=Contraction(cells=10, theorem=True))
    assert error(result.image, source) < 0.02
    hypotheses = result.report["hypotheses"]
    assert [name for name, met in hypotheses.items() if not met] == ["noise_below_bound", "papers_functional"]
    assert "unknown" in hypotheses["unchecked"] and "not constraints" in hypotheses["departures"][0]
    # x₀ is 1.25 from the centre of the unit ring, and uniform noise of 5% has a spread of 5% / √3.
    assert hypotheses["noise_bound"] == pytest.approx(np.exp(-1.1 * 2.25**2), rel=0.03)
    assert hypotheses["noise"] == pytest.approx(0.05 / np.sqrt(3), rel=0.25)
    assert np.hypot(*result.report["settings"]["x0"]) > 1
