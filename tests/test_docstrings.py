"""Every public name says what it takes, in which units, what it gives or raises, and if it is collective."""

import functools
import inspect
import re

import pytest
from commands import ROOT

import fem_isp


def public_names():
    for name in fem_isp.__all__:
        yield name, (thing := getattr(fem_isp, name)), ""
        for key, member in vars(thing).items() if inspect.isclass(thing) else ():
            is_code = isinstance(member, property | functools.cached_property | classmethod)
            if (key == "__call__" or key[0] != "_") and (is_code or inspect.isfunction(member)):
                yield f"{name}.{key}", getattr(thing, key), inspect.getdoc(thing)


def entries(text, *titles):
    """The names that the sections with these titles describe."""
    sections = re.findall(rf"^(?:{'|'.join(titles)}):\n((?:    .*\n?)+)", text, re.MULTILINE)
    return set(re.findall(r"^    (\w+): \S", "".join(sections), re.MULTILINE))


def gaps(name, thing, of_its_class):
    text = inspect.getdoc(thing) or ""
    if not text:
        return ["a docstring"]
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    missing = {"units": not re.search(r"\bunits?\b", text + of_its_class)}
    missing["whether it is collective"] = "collective" not in text.lower()
    # Users receive a Result, and never make one.
    if callable(thing) and name != "Result":
        signature = inspect.signature(thing)
        parameters = set(signature.parameters) - {"self"}
        missing |= dict.fromkeys(parameters - entries(text, "Args", "Attributes"), True)
        missing |= {f"no entry for {stale}": True for stale in entries(text, "Args") - parameters}
        gives = not inspect.isclass(thing) and signature.return_annotation is not None
        missing["Returns"] = gives and "\nReturns:\n" not in text
        missing["Raises"] = "\nRaises:\n" not in text and not re.search(r"[Rr]aises\s+nothing", text)
    return [what for what, is_missing in missing.items() if is_missing]


@pytest.mark.parametrize("entry", list(public_names()), ids=lambda entry: entry[0])
def test_a_public_name_is_documented(entry):
    assert not gaps(*entry)


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert not [name for name in fem_isp.__all__ if not re.search(rf"`{name}\b", text)]
