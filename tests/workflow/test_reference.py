"""Recordings made by other programs, with default settings. benchmarks/reference.py runs them all."""

import dataclasses

import pytest

import fem_isp

EQUATIONS = {
    "test3": {"nonlinearity": "min(u**2 + 1, 10) + grad_norm"},
    "sine_gordon": {"nonlinearity": "-60*sin(u)"},
    "disk": {"nonlinearity": "-0.5*u_t - u**3 + 0.5*grad_norm", "coefficient": "1 + 0.3*(x**2 + y**2)"},
}


def load(folder, case):
    return fem_isp.read(folder / f"{case}.npz"), fem_isp.WaveEquation(**EQUATIONS.get(case.split("/")[1], {}))


@pytest.mark.parametrize(("case", "most"), [("paper/test3", 32.5), ("hard/sine_gordon", 2)])
def test_the_contraction(reference_data, reference_error, case, most):
    result = fem_isp.reconstruct(*load(reference_data, case))
    assert reference_error(result, case) < most
    assert result.iterations <= (30 if "sine" in case else 7)
    is_sharp = case == "paper/test3"
    assert ["cannot resolve" in warning for warning in result.warnings] == [True] * is_sharp


def test_pressure_alone(reference_data, reference_error):
    recording, wave = load(reference_data, "hard/disk")
    result = fem_isp.reconstruct(dataclasses.replace(recording, normal_derivative=None, normals=None), wave)
    assert reference_error(result, "hard/disk") < 3
    assert not result.warnings


def test_the_refinement(reference_data, reference_error):
    result = fem_isp.reconstruct(
        *load(reference_data, "ring/water"), refinement=fem_isp.Refinement(nonnegative=True)
    )
    assert reference_error(result, "ring/water") < 2.5
    assert not result.warnings
