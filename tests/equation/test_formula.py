import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from ufl.algorithms import compute_form_data

from fem_isp.equation.formula import MAX_LENGTH, MAX_NESTING, MAX_TERMS, parse_field, parse_nonlinearity
from fem_isp.runtime.errors import InputError

x, y, z, t, u, u_t, u_x, u_y, u_z = POINT = (0.3, -0.7, 1.1, 0.4, 0.6, -1.3, 2.0, -3.0, 6.0)


def value_of(text):
    """The formula at POINT, through UFL's operators and not through constant folding."""
    symbols = [ufl.variable(ufl.as_ufl(value)) for value in POINT]
    expression = parse_nonlinearity(text)(
        ufl.as_vector(symbols[:3]), *symbols[3:6], ufl.as_vector(symbols[6:])
    )
    assert isinstance(expression, ufl.classes.Expr) and expression.ufl_shape == ()
    return expression((0.0,))


def arguments(dimension):
    cell = ("interval", "triangle", "tetrahedron")[dimension - 1]
    domain = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(dimension,)))
    space = ufl.FunctionSpace(domain, basix.ufl.element("P", cell, 1))
    wave = ufl.Coefficient(space)
    return ufl.SpatialCoordinate(domain), ufl.Constant(domain), wave, ufl.Coefficient(space), ufl.grad(wave)


def refusal(text, parse=parse_nonlinearity):
    with pytest.raises(InputError) as caught:
        parse(text)
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x + 2*y - 3*z + t/u - u_t", x + 2 * y - 3 * z + t / u - u_t),
        ("u_x - u_y - u_z - 1 - (2 - u)", u_x - u_y - u_z - 1 - (2 - u)),
        ("min(exp(u) + grad_norm, 10)", math.exp(u) + 7),
        ("max(x, y, z, -1) + min(x, y, z)", z + y),
        (" \t−60*sin(u)\n", -60 * math.sin(u)),
        ("π × u", math.pi * u),
        ("-u^2 + 2*y^3 + 2^3^2 + 2**u", -(u**2) + 2 * y**3 + 512 + 2**u),
        ("u/2/4*3 + 1/2 + u*2/3*0", u * 3 / 8 + 0.5),
        ("(0 < x < 1) + 2*(0 < y < 1) + 4*(x != y) + 8*(x == y) + 16*(x >= 0.3)", 21),
        ("x > 0 and not y > 0", 1),
        ("x < 0 or 0 or u_t", 1),
        ("-(x > 0) + (1 < 2 and y <= 0)", 0),
        ("where(y > 0, 1, u) + where(u, 2, 3) + where(1 > 2, u, x > 0)", u + 3),
        ("arctan2(y, x) + hypot(x, 2) + pow(y, -2)", math.atan2(y, x) + math.hypot(x, 2) + y**-2),
        ("3", 3),
        ("0*u", 0),
    ],
)
def test_values(text, expected):
    assert value_of(text) == pytest.approx(expected, rel=1e-13)


NUMPY_NAMES = "sqrt exp log log10 sin cos tan asin acos atan arcsin arccos arctan sinh cosh tanh sign abs"


@pytest.mark.parametrize("name", [*NUMPY_NAMES.split(), "ln", "erf"])
def test_functions_of_variables_and_of_constants(name):
    expected = ({"ln": math.log, "erf": math.erf}.get(name) or getattr(np, name))(u)
    assert value_of(f"{name}(u)") == pytest.approx(expected, rel=1e-13)
    assert value_of(f"{name}({u})") == pytest.approx(expected, rel=1e-13)


def test_compiled_values_match_numpy():
    square = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    field = parse_field("(x > 0.3)/(1 + (y < 0.6)) + sign(x - 0.4)/(3 + sign(y)) + (y - 2)^3 + erf(0*x)")
    position = ufl.SpatialCoordinate(square)
    expression = fem.Expression(ufl.as_vector([*position, field(position)]), np.array([[0.2, 0.3]]))
    a, b, values = expression.eval(square, np.arange(18, dtype=np.int32)).reshape(-1, 3).T
    np.testing.assert_allclose(values, (a > 0.3) / (1 + (b < 0.6)) + np.sign(a - 0.4) / 4 + (b - 2) ** 3)


def test_whole_exponents_stay_integers():
    exponent = parse_nonlinearity("u**(6/2)")(*arguments(2)).ufl_operands[1]
    assert isinstance(exponent, ufl.classes.IntValue) and int(exponent) == 3


@pytest.mark.parametrize(("name", "dimension"), [("z", 2), ("u_z", 2), ("y", 1), ("u_y", 1)])
def test_a_missing_axis_is_named(name, dimension):
    nonlinearity = parse_nonlinearity(f"u + {name}")
    assert nonlinearity(*arguments(dimension + 1)).ufl_shape == ()
    with pytest.raises(InputError, match=f"no {name} in a {dimension}D problem"):
        nonlinearity(*arguments(dimension))


def test_a_field_depends_on_position_only():
    assert "only on x, y and z" in refusal("1 + u", parse_field)


@pytest.mark.parametrize(
    ("text", "cause", "marked"),
    [
        ("  u^2 − gradnorm", "did you mean grad_norm?", "gradnorm"),
        ("π + U", "did you mean u?", "U"),
        ("1 + sine(u)", "did you mean sin?", "sine(u)"),
        ("u + " * 100 + "ut" + " + u" * 100, "did you mean u_t?", "ut + u"),
        ("1 + sin", "is a function", "sin"),
        ("np.sin(u)", "without a prefix", "np"),
        ("u + * 2", "syntax", "* 2"),
        ("1 + 2u", "operator such as *", "2u"),
        ("2(u + 1)", "* is missing", "(u"),
        ("exp(-(u + 1)", "no partner", "(-(u"),
        ("0,5*u", "not a comma", "0,5"),
        ("u # damping", "unexpected character", "#"),
        ("(x > 0) & (y > 0)", "write 'and'", "&"),
        ("1 + min(u)", "2 or more", "min"),
        ("where(u, 1)", "3 arguments", "where"),
        ("u + 9**9**9", "overflows", "9**9**9"),
        ("u + 1e999", "overflows", "1e999"),
        ("u + 1e200*1e200", "overflows", "1e200*"),
        ("u + 1/(2 - 2)", "division by zero", "1/"),
        ("1 + u/0", "division by zero", "u/0"),
        ("u + sqrt(-1)", "not a real number", "sqrt"),
        ("u + (-8)**(1/3)", "not a real number", "(-8)"),
        ("u + log(0*u)", "not a real number", "log"),
        ("u + 2j", "cannot be part", "2j"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_explained_and_pointed_at(text, cause, marked):
    problem, shown, caret = refusal(text).splitlines()
    assert cause in problem
    assert shown[caret.index("^") :].startswith(marked)
    assert len(shown) < 90


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("u" + " " * MAX_LENGTH, f"{MAX_LENGTH:,}"),
        ("u" + "+u" * MAX_TERMS, f"{MAX_TERMS} terms"),
        ("u" + "+u" * 20_000, f"{MAX_TERMS} terms"),
        ("sin(" * (MAX_NESTING + 1) + "u" + ")" * (MAX_NESTING + 1), f"{MAX_NESTING} levels"),
        ("(" * 5000 + "u" + ")" * 5000, f"{MAX_NESTING} levels"),
        ("-" * 20_000 + "u", f"{MAX_NESTING} levels"),
    ],
    ids=["length", "terms", "far more terms", "calls", "brackets", "signs"],
)
def test_limits_are_stated(text, limit):
    assert limit in refusal(text)


def test_a_long_sum_is_right():
    centres = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    text = " + ".join(f"exp(-((x - {a})**2 + (y - {b})**2)/0.1)" for a, b in centres)
    assert value_of(text) == pytest.approx(np.exp(-((centres - (x, y)) ** 2).sum(axis=1) / 0.1).sum())


@pytest.mark.parametrize(
    "text",
    ["+".join(f"sin({k}*u)" for k in range(MAX_TERMS)), "hypot(u, " * MAX_NESTING + "u" + ")" * MAX_NESTING],
    ids=["longest", "deepest"],
)
def test_ufl_can_differentiate_formulas_at_the_limits(text):
    position, time, wave, velocity, gradient = arguments(2)
    energy = parse_nonlinearity(text)(position, time, wave, velocity, gradient) * ufl.dx(degree=2)
    assert compute_form_data(ufl.derivative(energy, wave)).rank == 1


TOKENS = "x z u u_t pi 0 1 .5 1e308 9 + - * / ** ^ // ( ) , < == = . and not if else in is min sin lambda −"
LEAVES = st.sampled_from(["x", "u", "grad_norm", "0", "1", "-1", "0.5", "1e308", "(0*u)", "True"])


def combinations(parts):
    joints = st.sampled_from(["+", "-", "*", "/", "**", "<", "==", "and", "or"])
    return st.one_of(
        st.builds("({} {} {})".format, parts, joints, parts),
        st.builds("({}({}))".format, st.sampled_from([*NUMPY_NAMES.split(), "not", "-"]), parts),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "atan2", "hypot"]), parts, parts),
        st.builds("where({}, {}, {})".format, parts, parts, parts),
    )


@settings(max_examples=120)
@given(
    st.text()
    | st.builds(str.join, st.sampled_from(["", " "]), st.lists(st.sampled_from(TOKENS.split())))
    | st.recursive(LEAVES, combinations, max_leaves=8)
)
def test_any_text_gives_a_scalar_or_an_input_error(text):
    try:
        expression = parse_nonlinearity(text)(*arguments(2))
    except InputError as error:
        assert "formula" in str(error)
    else:
        assert expression.ufl_shape == () and not isinstance(expression, ufl.classes.Condition)
