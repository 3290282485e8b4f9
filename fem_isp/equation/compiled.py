"""F and its slopes as C functions, for the compiled time step.

The source holds only the form of F. Whatever does not depend on t or the state is computed beforehand by
NumPy, and reaches the code as a number or an array.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special.cython_special
import ufl.classes as nodes
from mpi4py import MPI

from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.pointwise import TINY, Pointwise
from fem_isp.runtime.native import Struct, load_together

# Powers with these exponents become products, which are far quicker than pow.
_WHOLE_EXPONENTS = range(-16, 17)

_SAME_IN_C = ("Exp", "Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh", "Asin", "Acos", "Atan", "Erf")
_LIBM = {name: name.lower() for name in _SAME_IN_C} | {"Ln": "log"}
# C has these for whole orders at best, so they are SciPy's.
_BESSELS = {"BesselJ": "jv", "BesselY": "yv", "BesselI": "iv", "BesselK": "kv"}
_INFIX = {"Sum": "+", "Product": "*", "Division": "/", "LT": "<", "LE": "<=", "GT": ">", "GE": ">="}
# By the name of UFL's class. Truth values are 0.0 and 1.0, and the minimum and maximum keep a NaN.
_TEMPLATES = {
    **{name: f"{function}({{0}})" for name, function in _LIBM.items()},
    **{name: f"data->bessels[{k}]({{0}}, {{1}}, 0)" for k, name in enumerate(_BESSELS)},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in (_INFIX | {"EQ": "==", "NE": "!="}).items()},
    "Power": "pow({0}, {1})",
    "Atan2": "atan2({0}, {1})",
    "Abs": "__builtin_fabs({0})",
    "Sqrt": f"__builtin_sqrt({{0}} + {TINY})",
    "MinValue": "({0} < {1}) | ({0} != {0}) ? {0} : {1}",
    "MaxValue": "({0} > {1}) | ({0} != {0}) ? {0} : {1}",
    "Conditional": "{0} != 0 ? {1} : {2}",
    "AndCondition": "{0} * {1}",
    "OrCondition": "{0} + {1} - {0} * {1}",
    "NotCondition": "1 - {0}",
}

# glibc has vector versions of these functions, but declares them only under -ffast-math, which hides NaN.
_HEADER = f"""#include <limits.h>
#include <stddef.h>
#define PURE __attribute__((const, nothrow))
#define VECTOR __attribute__((simd("notinbranch")))
PURE double {", ".join(f"{name}(double)" for name in _LIBM.values())};
PURE double pow(double, double), atan2(double, double);
#if defined __x86_64__ && !defined __clang__ && __GLIBC__ == 2 && __GLIBC_MINOR__ >= 22
VECTOR double exp(double), log(double), sin(double), cos(double), pow(double, double);
#if __GLIBC_MINOR__ >= 35
VECTOR double {", ".join(f"{name}(double)" for name in _LIBM.values())}, atan2(double, double);
#endif
#endif
struct data {{ double (*bessels[4])(double, double, int); const double *given[]; }};
"""
_FUNCTION = """
void {name}(const struct data *data, ptrdiff_t first, ptrdiff_t count, double t, const double *const *state,
            double *const *out) {{
  {before}
#pragma GCC ivdep
  for (ptrdiff_t i = 0; i < (count & -8); i++) {{
    {loop}
  }}
}}
"""
# Without its built-in functions, GCC does not merge sin and cos into a call that it cannot vectorise.
_FLAGS = ("-fno-builtin", "-w")
# The entries of the state that step.c knows: u, u_t and three components of the gradient.
_STATE_SIZE = 5


def compiled(forcing: NodalForcing, laid_out: Callable[[np.ndarray], np.ndarray], comm: MPI.Comm) -> Struct:
    """step.c's ``struct forcing``. ``laid_out`` pads values at F's points for the step. Collective."""
    uses = [*forcing.uses, *[False] * (_STATE_SIZE - len(forcing.uses))]
    if forcing.vanishes:
        return Struct(None, None, None, 0, *uses)
    given: list[Any] = []
    constants = range(_STATE_SIZE, _STATE_SIZE + len(forcing.constants))
    # As in ``NodalForcing.slopes``, a slope that is not finite counts as zero.
    stores = [f"out{k}[i] = __builtin_fabs({{0}}) <= __DBL_MAX__ ? {{0}} : 0;" for k in range(constants.stop)]
    slopes = {k: stores[k] for k, used in enumerate(forcing.uses) if used}
    slopes |= {len(forcing.uses) + k: stores[out] for k, out in enumerate(constants)}
    code = _HEADER + _function("value", forcing.value_program, {0: "out0[i] += {0};"}, 1, given)
    code += _function("slopes", forcing.slopes_program, slopes, constants.stop, given)
    library = load_together("forcing", code, comm, _FLAGS)
    arrays = [laid_out(each) if np.ndim(each) else np.array([each], float) for each in given]
    data = Struct(*map(_bessel, _BESSELS.values()), *arrays)
    return Struct(library.value, library.slopes, data, len(constants), *uses)


def _function(name: str, program: Pointwise, stores: dict[int, str], outs: int, given: list[Any]) -> str:
    """``stores`` says what to do with some of the program's outputs. Its fixed values join ``given``."""
    names = {0: "t"} | {1 + k: f"state{k}[i]" for k in range(program.inputs - 1)}
    before = [f"const double *state{k} = state[{k}];" for k in range(program.inputs - 1)]
    before += [f"double *out{k} = out[{k}];" for k in range(outs)]
    loop: list[str] = []

    def operand(slot: int) -> str:
        if slot in names:
            return names[slot]
        # Each use has an argument of its own, so that the code is the same whether or not two are equal.
        k = len(given)
        given.append(value := program.fixed[slot])
        if np.ndim(value):
            before.append(f"const double *given{k} = data->given[{k}] + first;")
            return f"given{k}[i]"
        before.append(f"const double given{k} = *data->given[{k}];")
        return f"given{k}"

    for slot, node, _, operands in program.steps:
        exponent = node.ufl_operands[1] if isinstance(node, nodes.Power) else None
        if isinstance(exponent, nodes.RealValue) and float(exponent) in _WHOLE_EXPONENTS:
            expression = f"__builtin_powi({operand(operands[0])}, {int(exponent)})"
        else:
            expression = _TEMPLATES[type(node).__name__].format(*map(operand, operands))
        names[slot] = f"v{len(loop)}"
        loop.append(f"const double {names[slot]} = {expression};")
    loop += [store.format(operand(program.outputs[k])) for k, store in stores.items()]
    return _FUNCTION.format(name=name, before="\n  ".join(before), loop="\n    ".join(loop))


def _bessel(name: str) -> int:
    """The address of the version for real arguments, of those that SciPy exports to compiled code."""
    capsules = scipy.special.cython_special.__pyx_capi__
    versions = [scipy.LowLevelCallable(capsules[f"__pyx_fuse_{k}{name}"]) for k in (0, 1)]
    real = next(each for each in versions if each.signature.startswith("double (double, double"))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(real.function, real.signature.encode()))
