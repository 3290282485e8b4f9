"""The library's messages name Python's keywords, in backquotes. The command shows the matching flags."""

import re

from fem_isp.cli.arguments import all_flags

_KEYWORD = re.compile(r"`([\w.]+)(?:=([^`]*))?`")
# The keywords whose flags are not simply their names with hyphens.
_RENAMED = {
    "lambda_": "lambda",
    "petsc_options": "petsc",
    "refinement": "refine",
    "unknowns": "unknown",
    "Refinement.iterations": "refine_iterations",
    "Refinement.start": "refine_start",
}


def with_flags(message: str) -> str:
    """`cells=12` becomes --cells 12, and `remove_offset=False` becomes --no-remove-offset."""

    def flag_for(match: re.Match[str]) -> str:
        name, value = _RENAMED.get(match[1], match[1]).replace("_", "-"), match[2]
        flag = f"--no-{name}" if value == "False" else f"--{name}"
        if flag not in all_flags():
            return match[0]
        words = [] if value in (None, "True", "False") else re.findall(r"[^\s,()']+", value)
        return " ".join([flag, *words])

    return _KEYWORD.sub(flag_for, message)
