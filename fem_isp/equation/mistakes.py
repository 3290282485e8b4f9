"""What to say when a function of the user's, which should return UFL, raises one of Python's errors."""

import re

import ufl

_NUMPY_CALL = re.compile(r"no callable (\w+) method|no attribute '(arctan2|hypot)'")
_UFL_NAMES = {"log": "ln", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}


def advice(error: Exception) -> str:
    """A sentence to put after the error's own, if it is a common one; otherwise nothing."""
    if call := _NUMPY_CALL.search(str(error)):
        name = call[1] or call[2]
        twin = _UFL_NAMES.get(name, name)
        remedy = f"write ufl.{twin}, not np.{name}" if hasattr(ufl, twin) else "use UFL's functions"
        return f" NumPy cannot take UFL's symbols: {remedy}."
    if "bool" in str(error) and "UFL" in str(error):
        return " Write ufl.conditional(condition, a, b), ufl.min_value or ufl.max_value."
    if "__float__" in str(error) or "must be real number" in str(error):
        return " Python's math cannot take UFL's symbols: write ufl.exp, ufl.sin and the like."
    return ""
