"""The equation's unknown constants, and what it keeps of its arguments."""

import copy
import pickle

import numpy as np
import pytest
from dolfinx import fem, mesh
from mpi4py import MPI

import fem_isp
from fem_isp import Contraction, Image, WaveEquation
from fem_isp.cli.arguments import parse
from fem_isp.cli.inputs import equation_from
from fem_isp.equation.local import is_local
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.unknowns import with_error
from fem_isp.equation.wave import coefficient_at, guessed

POINTS, RANGES = np.array([[0.5], [2.0]]), {"a": (0, 4), "b_2": (-1, 3)}


@pytest.mark.parametrize(
    ("nonlinearity", "coefficient"),
    [
        ("a*u + b_2*x", "1 + a*x"),
        (
            lambda x, t, u, u_t, grad_u, b_2, a: a * u + b_2 * x[0],
            lambda x, *, a: 1 + np.log(np.exp(a * x[0])),
        ),
        (lambda *state, **k: k["a"] * state[2] + k["b_2"] * state[0][0], lambda x, **k: 1 + k["a"] * x[0]),
    ],
)
def test_formulas_and_functions_take_unknowns_by_name(nonlinearity, coefficient):
    wave = guessed(WaveEquation(nonlinearity, coefficient=coefficient, unknowns=RANGES), {"a": 3, "b_2": -1})
    for a in (3, 0):
        wave.unknowns["a"].value = a
        assert NodalForcing(wave, POINTS).value(0, [7, 0, 0]) == pytest.approx(7 * a - POINTS[:, 0])
        assert coefficient_at(wave, POINTS, MPI.COMM_SELF) == pytest.approx(1 + a * POINTS[:, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nonlinearity": "abs(u)", "unknowns": {"a": (0, 1)}}, "a is not in F"),
        ({"nonlinearity": lambda x, t, u, a, g: a, "unknowns": {"a": (0, 1)}}, "a is not in F"),
        ({"initial_velocity": "a", "unknowns": {"a": (0, 1)}}, "unknown name 'a'"),
        ({"nonlinearity": "a*u", "unknowns": {"a": (1, 1)}}, "range of a is empty"),
        ({"nonlinearity": "a*u", "unknowns": {"a": (0, np.inf)}}, "finite"),
        ({"nonlinearity": "a*u", "unknowns": {"a": 3}}, "two numbers"),
        ({"nonlinearity": "a*u", "unknowns": ["a"]}, "dictionary"),
        ({"nonlinearity": "a(u)", "unknowns": {"a": (0, 1)}}, r"write a\*"),
        ({"nonlinearity": "t*u", "unknowns": {"t": (0, 1)}}, "already has a meaning"),
        ({"nonlinearity": "u", "unknowns": {"2a": (0, 1)}}, "cannot name"),
        ({"on_iterate": 1}, "must be a function"),
        ({"cutoff": "3"}, "must be a finite number, not '3'"),
    ],
)
def test_a_faulty_equation_is_refused_when_it_is_made(arguments, message):
    with pytest.raises(fem_isp.InputError, match=message):
        WaveEquation(**arguments)


def test_flags_add_to_a_models_unknowns(tmp_path):
    (model := tmp_path / "model.py").write_text(
        "nonlinearity = 'a*u + b'\nunknowns = {'a': (0, 1), 'b': (0, 1)}"
    )
    words = f"inspect data.npz --model {model} --unknown b -2e3 -1 --unknown s 1 2 --sound-speed s"
    wave = WaveEquation(**equation_from(parse(words.split())))
    assert wave.unknowns == {"a": (0, 1), "b": (-2000, -1), "s": (1, 2)} and wave.sound_speed == "s"
    with pytest.raises(fem_isp.InputError, match="given twice"):
        equation_from(parse(f"{words} --unknown s 1 3".split()))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (59.96041, 0.005, "59.9604 ± 0.0050"),
        (1482.3, 12, "1482 ± 12"),
        (2.31e-5, 4e-7, "2.310e-05 ± 4.0e-07"),
    ],
)
def test_a_value_is_given_to_the_digits_of_its_error(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize("twin", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_settings_keep_their_own_copies_and_can_be_copied(twin):
    image, ranges = Image((np.arange(2.0),), np.ones(2)), {"a": [0, 2]}
    x0, options, terms = np.zeros(1), {"ksp_rtol": 1e-9}, [max]
    wave = WaveEquation("a*u", sound_speed=image, initial_velocity=image, unknowns=ranges)
    settings = Contraction(x0=x0, start=image, petsc_options=options, terms=terms)
    image.values[:] = x0[:] = ranges["a"][1] = options["ksp_rtol"] = terms[0] = 5
    wave, guess, settings = twin((wave, guessed(wave), settings))
    assert [each.values.max() for each in (wave.sound_speed, wave.initial_velocity, settings.start)] == [
        1,
        1,
        1,
    ]
    assert (settings.x0, settings.petsc_options, settings.terms) == ((0,), {"ksp_rtol": 1e-9}, (max,))
    assert wave.unknowns == {"a": (0, 2)} and NodalForcing(guess, POINTS).value(0, [7, 0, 0]) == 7


def test_only_a_field_on_a_mesh_with_one_more_axis_varies_in_time():
    square = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    number, field = fem.Constant(square, 1.0), fem.Function(fem.functionspace(square, ("P", 1)))
    for part, dimension, expected in ((number, 1, True), (field, 2, True), (field, 1, False)):
        assert is_local(WaveEquation(lambda *state, part=part: part), dimension) == expected


def test_a_deep_copy_shares_a_function():
    c = fem.Function(fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("P", 1)))
    wave, settings = copy.deepcopy((WaveEquation(coefficient=c), Contraction(start=c)))
    assert wave.coefficient is c and settings.start is c
