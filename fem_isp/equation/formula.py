"""Users' formulas, turned from text into UFL. Python parses the text, but never runs it."""

import ast
import difflib
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import ufl
from ufl.classes import ComplexValue, Condition, Expr, RealValue, Zero

from fem_isp.runtime.errors import InputError

MAX_LENGTH = 50_000  #: The most characters in a formula.
MAX_TERMS = 1000  #: The most terms in one sum, product or argument list of a formula.
MAX_NESTING = 50  #: The most operations inside one another in a formula. A sum of n terms counts as log₂ n.

_COORDINATES = ("x", "y", "z")
_DERIVATIVES = ("u_x", "u_y", "u_z")
_VARIABLES = (*_COORDINATES, "t", "u", "u_t", *_DERIVATIVES, "grad_norm")

# A part of a formula is a float for as long as it is constant, so that its faults show at once.
type _Value = float | Expr
# What to do with floats, and what to do with UFL.
type _Operation = tuple[Callable[..., Any], Callable[..., Any]]


def parse_nonlinearity(text: str, constants: Iterable[str] = ()) -> Callable[..., Expr]:
    """F(x, t, u, u_t, grad_u, **constants) from a formula in ``x y z t u u_t u_x u_y u_z grad_norm pi``."""
    formula = _Formula(text, (*_VARIABLES, *constants))

    def nonlinearity(x: Expr, t: Expr, u: Expr, u_t: Expr, grad_u: Expr, **values: Expr) -> Expr:
        values |= {"t": t, "u": u, "u_t": u_t, "grad_norm": ufl.sqrt(ufl.inner(grad_u, grad_u))}
        return formula.to_ufl(values | _components(_COORDINATES, x) | _components(_DERIVATIVES, grad_u))

    return nonlinearity


def parse_field(text: str, constants: Iterable[str] = ()) -> Callable[..., Expr]:
    """A function (x, **constants) from a formula in ``x y z pi``."""
    formula = _Formula(text, (*_COORDINATES, *constants))

    def field(x: Expr, **values: Expr) -> Expr:
        return formula.to_ufl(values | _components(_COORDINATES, x))

    return field


def _components(names: Sequence[str], vector: Expr) -> dict[str, Expr]:
    return {name: vector[axis] for axis, name in enumerate(names[: len(vector)])}


def _as_number(value: _Value) -> _Value:
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, Condition) else value


def _as_condition(value: _Value) -> Expr:
    return value if isinstance(value, Condition) else ufl.ne(value, 0.0)


def _numeric(on_floats: Callable[..., Any], on_ufl: Callable[..., Any] | None = None) -> _Operation:
    return on_floats, lambda *values: (on_ufl or on_floats)(*map(_as_number, values))


def _logical(on_floats: Callable[..., Any], on_ufl: Callable[..., Any]) -> _Operation:
    return on_floats, lambda *values: on_ufl(*map(_as_condition, values))


def _power(base: _Value, exponent: _Value) -> Expr:
    # With a whole exponent UFL sees a polynomial. The bound is that of a C int.
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 2**31:
        return base ** int(exponent)
    return ufl.as_ufl(base) ** exponent


def _where(condition: _Value, if_true: _Value, if_false: _Value) -> _Value:
    if isinstance(condition, float):
        return if_true if condition else if_false
    return ufl.conditional(_as_condition(condition), _as_number(if_true), _as_number(if_false))


def _sign(value: Expr) -> Expr:
    # ufl.sign yields integers, which C would divide as integers.
    return _as_number(ufl.gt(value, 0.0)) - _as_number(ufl.lt(value, 0.0))


_OPERATORS: dict[type[ast.AST], _Operation] = {
    ast.Add: _numeric(operator.add),
    ast.Sub: _numeric(operator.sub),
    ast.Mult: _numeric(operator.mul),
    ast.Div: _numeric(operator.truediv),
    ast.Pow: _numeric(operator.pow, _power),
    ast.UAdd: _numeric(lambda a: a),
    ast.USub: _numeric(operator.neg),
    ast.Lt: _numeric(operator.lt, ufl.lt),
    ast.LtE: _numeric(operator.le, ufl.le),
    ast.Gt: _numeric(operator.gt, ufl.gt),
    ast.GtE: _numeric(operator.ge, ufl.ge),
    ast.Eq: _numeric(operator.eq, ufl.eq),
    ast.NotEq: _numeric(operator.ne, ufl.ne),
    ast.And: _logical(lambda a, b: bool(a and b), ufl.And),
    ast.Or: _logical(lambda a, b: bool(a or b), ufl.Or),
    ast.Not: _logical(operator.not_, ufl.Not),
}

_FUNCTIONS: dict[str, _Operation] = {
    **{
        name: _numeric(getattr(math, name), getattr(ufl, name))
        for name in "sqrt exp sin cos tan asin acos atan atan2 sinh cosh tanh erf".split()  # noqa: SIM905
    },
    "log": _numeric(math.log, ufl.ln),
    "log10": _numeric(math.log10, lambda a: ufl.ln(a) / math.log(10)),
    "sign": _numeric(lambda a: (a > 0) - (a < 0), _sign),
    "hypot": _numeric(math.hypot, lambda a, b: ufl.sqrt(a * a + b * b)),
    "pow": _OPERATORS[ast.Pow],
    "abs": _numeric(abs),
    "min": _numeric(min, ufl.min_value),
    "max": _numeric(max, ufl.max_value),
    "where": (_where, _where),
}
_SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_ARGUMENT_COUNTS = {"atan2": 2, "hypot": 2, "pow": 2, "where": 3}
_VARIADIC = ("min", "max")
#: The names that mean something in every formula.
RESERVED = frozenset([*_VARIABLES, "pi", "grad_u", "auto", *_FUNCTIONS, *_SYNONYMS])

# Typeset mathematics, as it comes when pasted from a paper.
_SPELLINGS = {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "π": " pi "}
_ALLOWED_CHARACTER = re.compile(r"[A-Za-z0-9_.,()+\-*/<>=! ]")
_CHARACTER_HINTS = {
    "&": "write 'and'",
    "|": "write 'or', or abs(...)",
    "[": "use round brackets, and x, y, z for the coordinates",
    "{": "use round brackets",
    "²": "write **2",
    "³": "write **3",
}
_SYNTAX_HINTS: dict[type[ast.AST], str] = {
    ast.Attribute: "write names without a prefix: sin(u), not np.sin(u)",
    ast.IfExp: "write where(condition, a, b)",
    ast.Tuple: "a formula is one value, and decimals take a point, not a comma",
}
_NAME_HINTS = {"e": "exp(1)", "r": "hypot(x, y)", "grad": "grad_norm", "grad_u": "grad_norm"}
_TOO_DEEP = f"more than {MAX_NESTING} levels of nesting"
_TOO_MANY = f"more than {MAX_TERMS} terms in a row"


class _Formula:
    """A checked formula, which knows where in the user's text each of its parts stands."""

    def __init__(self, text: str, variables: Sequence[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"the formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
        self._text = re.sub(r"\s", " ", text).strip()
        if not self._text:
            raise InputError("the formula is empty")
        self._variables = variables
        self._columns: list[int] = []
        self._tree = self._parse()
        self.to_ufl({name: ufl.variable(ufl.as_ufl(1.0)) for name in variables})

    def to_ufl(self, values: dict[str, Expr]) -> Expr:
        symbols = {name: ufl.as_ufl(value) for name, value in values.items()}
        return ufl.as_ufl(_as_number(self._build(self._tree, symbols, 0)))

    def _parse(self) -> ast.expr:
        source = ""
        for column, character in enumerate(self._text):
            spelling = _SPELLINGS.get(character, character)
            self._columns += [column] * len(spelling)
            if not _ALLOWED_CHARACTER.match(spelling):
                hint = f"; {_CHARACTER_HINTS[character]}" if character in _CHARACTER_HINTS else ""
                self._refuse(len(source), f"unexpected character {character!r}{hint}")
            source += spelling
        indent = len(source) - len(source.lstrip())
        del self._columns[:indent]
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(source[indent:], mode="eval").body
        except SyntaxError as error:
            offset = error.offset - 1 if error.offset else len(source)
            self._refuse(offset, _explain_syntax_error(error.msg))
        except (RecursionError, MemoryError):
            self._refuse(0, f"{_TOO_DEEP}, or {_TOO_MANY}")

    def _build(self, node: ast.expr, symbols: dict[str, Expr], depth: int) -> _Value:
        if depth > MAX_NESTING:
            self._refuse(node.col_offset, _TOO_DEEP)

        def build(parts: Sequence[ast.expr]) -> list[_Value]:
            if len(parts) > MAX_TERMS:
                self._refuse(parts[MAX_TERMS].col_offset, _TOO_MANY)
            levels = 1 if len(parts) <= 3 else math.ceil(math.log2(len(parts)))
            return [self._build(part, symbols, depth + levels) for part in parts]

        match node:
            case ast.Constant(value=int() | float() as number):
                return self._apply(node, _numeric(float), number)
            case ast.Name():
                return self._look_up(node, symbols)
            case ast.UnaryOp() if type(node.op) in _OPERATORS:
                return self._apply(node, _OPERATORS[type(node.op)], *build([node.operand]))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms, joints = _chain(node, (ast.Add, ast.Sub))
                signed = [
                    self._apply(node, _OPERATORS[ast.USub], term) if joint is ast.Sub else term
                    for joint, term in zip(joints, build(terms), strict=True)
                ]
                return self._reduce(node, _OPERATORS[ast.Add], signed)
            case ast.BinOp(op=ast.Mult()):
                return self._reduce(node, _OPERATORS[ast.Mult], build(_chain(node, (ast.Mult,))[0]))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return self._apply(node, _OPERATORS[type(node.op)], *build([node.left, node.right]))
            case ast.BoolOp():
                return self._reduce(node, _OPERATORS[type(node.op)], build(node.values))
            case ast.Compare() if all(type(relation) in _OPERATORS for relation in node.ops):
                sides = build([node.left, *node.comparators])
                links = [
                    self._apply(node, _OPERATORS[type(relation)], *sides[index : index + 2])
                    for index, relation in enumerate(node.ops)
                ]
                return self._reduce(node, _OPERATORS[ast.And], links)
            case ast.Call(func=ast.Name(id=name)):
                name = self._check_call(node, name)
                if name in _VARIADIC:
                    return self._reduce(node, _FUNCTIONS[name], build(node.args))
                return self._apply(node, _FUNCTIONS[name], *build(node.args))
            case ast.Call(func=ast.Attribute()):
                self._refuse(node.col_offset, _SYNTAX_HINTS[ast.Attribute])
            case ast.Call():
                self._refuse(node.func.end_col_offset or 0, "a * is missing before the bracket")
        self._refuse(node.col_offset, _SYNTAX_HINTS.get(type(node), "this cannot be part of a formula"))

    def _look_up(self, node: ast.Name, symbols: dict[str, Expr]) -> _Value:
        name = node.id
        if name == "pi":
            return math.pi
        if name in symbols:
            return symbols[name]
        known = (*self._variables, "pi")
        if name in self._variables:
            problem = f"there is no {name} in a {sum(axis in symbols for axis in _COORDINATES)}D problem"
        elif name in _VARIABLES:
            problem = f"{name} cannot be used here: this formula may depend only on x, y and z"
        elif name in _FUNCTIONS or name in _SYNONYMS:
            problem = f"{name} is a function: write {name}(...)"
        else:
            problem = f"unknown name {_shorten(name)!r}{_suggest(name, known)}"
            problem += f" The names are {' '.join(known)}"
        self._refuse(node.col_offset, problem)

    def _check_call(self, node: ast.Call, spelling: str) -> str:
        """The function's name in the table."""
        name = _SYNONYMS.get(spelling, spelling)
        expected = _ARGUMENT_COUNTS.get(name, 1)
        if name in (*_VARIABLES, *self._variables, "pi"):
            problem = f"{name} is not a function; to multiply, write {name}*(...)"
        elif name not in _FUNCTIONS:
            known = sorted([*_FUNCTIONS, *_SYNONYMS])
            problem = f"unknown function {_shorten(name)!r}{_suggest(name, known)}"
            problem += f" The functions are {' '.join(known)}"
        elif node.keywords:
            problem = f"{spelling} takes no named arguments; to compare, write =="
        elif name in _VARIADIC and len(node.args) < 2:
            problem = f"{spelling} takes 2 or more arguments, not {len(node.args)}"
        elif name not in _VARIADIC and len(node.args) != expected:
            problem = f"{spelling} takes {expected} argument{'s' * (expected > 1)}, not {len(node.args)}"
        else:
            return name
        self._refuse(node.col_offset, problem)

    def _reduce(self, node: ast.expr, operation: _Operation, values: list[_Value]) -> _Value:
        """Combine in a balanced tree: UFL recurses over expressions, and a long chain would overflow."""
        if len(values) == 1:
            return values[0]
        half = (len(values) + 1) // 2
        left, right = (self._reduce(node, operation, part) for part in (values[:half], values[half:]))
        return self._apply(node, operation, left, right)

    def _apply(self, node: ast.expr, operation: _Operation, *values: _Value) -> _Value:
        on_floats, on_ufl = operation
        try:
            value = (on_ufl if any(isinstance(value, Expr) for value in values) else on_floats)(*values)
            if isinstance(value, complex | ComplexValue):
                raise ValueError("complex")
            # UFL makes constants of its own, as from 0*u.
            if isinstance(value, Expr) and not isinstance(value, RealValue | Zero):
                return value
            if not math.isfinite(float(value)):
                raise OverflowError
            return float(value)
        except OverflowError:
            self._refuse(node.col_offset, "this overflows: numbers must stay below 1.8e308")
        except (ZeroDivisionError, ValueError) as error:
            by_zero = isinstance(error, ZeroDivisionError) or "division by zero" in str(error).lower()
            self._refuse(node.col_offset, "division by zero" if by_zero else "this is not a real number")

    def _refuse(self, offset: int, problem: str) -> NoReturn:
        column = self._columns[offset] if offset < len(self._columns) else len(self._text)
        start, end = max(0, column - 50), max(column, 50) + 25
        before = ("..." if start > 0 else "") + self._text[start:column]
        after = self._text[column:end] + ("..." if end < len(self._text) else "")
        shown = "".join(character if character.isprintable() else "?" for character in before + after)
        raise InputError(f"in the formula, {problem}\n    {shown}\n    {' ' * len(before)}^") from None


def _chain(node: ast.expr, kinds: tuple[type, ...]) -> tuple[list[ast.expr], list[type | None]]:
    """The operands of ``a + b - c``, and the operator before each."""
    operands: list[ast.expr] = []
    joints: list[type | None] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, kinds):
        operands.append(node.right)
        joints.append(type(node.op))
        node = node.left
    return [node, *reversed(operands)], [None, *reversed(joints)]


def _shorten(name: str) -> str:
    return name if len(name) <= 30 else name[:27] + "..."


def _suggest(name: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(_shorten(name).lower(), known, n=1)
    guess = _NAME_HINTS.get(name, close[0] if close else None)
    return f": did you mean {guess}?" if guess else "."


def _explain_syntax_error(message: str) -> str:
    if "too many nested" in message:
        return _TOO_DEEP
    if "Exceeds the limit" in message:
        return "a number has too many digits"
    if "never closed" in message or "unmatched" in message:
        return "this bracket has no partner"
    if "leading zeros" in message:
        return "a whole number cannot start with 0"
    return "the syntax is wrong here: is an operator such as *, or a value, missing?"
