"""The constants that stand at the end of a run, and their entries in the report."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_isp.equation.unknowns import with_error
from fem_isp.equation.wave import WaveEquation
from fem_isp.estimation.plan import constants_of
from fem_isp.estimation.stage import Searched
from fem_isp.marching.constants import assign
from fem_isp.refinement.stage import Refined


@dataclass(frozen=True, eq=False)
class Estimate:
    """In the user's units. A constant that the data leave free has an infinite variance.

    Attributes:
        wave: The equation, with its unknowns at these ``values``.
        refined: The joint fit, if the values are its own rather than the search's.
    """

    wave: WaveEquation
    values: np.ndarray
    covariance: np.ndarray
    searched: Searched | None
    refined: Refined | None

    @classmethod
    def of(cls, wave: WaveEquation, searched: Searched | None, refined: Refined | None) -> "Estimate":
        """Those of the stage that gave the source. It sets the equation's unknowns to them."""
        by_search = None if searched is None else searched.covariance
        if refined and refined.improved:
            values, covariance = refined.constants, refined.constants_covariance.copy()
            if by_search is not None:
                covariance[np.isinf(by_search)] = np.inf
        else:
            assert searched is not None
            values, refined = searched.values, None
            covariance = np.diag(np.full(values.size, np.inf)) if by_search is None else by_search
        assign(constants_of(wave), values)
        return cls(wave, values, covariance, searched, refined)

    @property
    def standard_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def leeway(self) -> np.ndarray | None:
        """The search's, if the values are its own."""
        return self.searched.leeway if self.searched and not self.refined else None

    @property
    def correlations(self) -> np.ndarray:
        """NaN for a constant whose standard error is zero or infinite."""
        errors = np.where(np.isfinite(self.standard_errors), self.standard_errors, 0.0)
        scale = np.outer(errors, errors)
        return np.divide(self.covariance, scale, out=np.full_like(scale, np.nan), where=scale > 0).clip(-1, 1)

    def report(self) -> dict[str, Any]:
        """The entries ``unknowns`` and ``search``. What is not finite is None."""
        names, searched, leeway = list(self.wave.unknowns), self.searched, self.leeway
        unknowns = {
            name: {
                "value": float(self.values[k]),
                "standard_error": _finite(self.standard_errors[k]),
                "correlations": {
                    other: _finite(self.correlations[k, j]) for j, other in enumerate(names) if j != k
                },
                "leeway": None if leeway is None else _finite(leeway[k]),
                "range": [symbol.lower, symbol.upper],
                "from": "refinement" if self.refined else "search",
            }
            for k, (name, symbol) in enumerate(self.wave.unknowns.items())
        }
        search = searched and {
            "values": searched.by_name,
            "misfit": searched.misfit,
            "cells": searched.plan.contraction.cells,
            "lambda": searched.strength,
            "guesses": [
                {"values": dict(zip(names, values.tolist(), strict=True)), "misfit": _finite(misfit)}
                for values, misfit in searched.guesses
            ],
        }
        return {"unknowns": unknowns, "search": search}


def summary(unknowns: dict[str, Any]) -> str:
    """From that entry of a report: a line for each, to follow a run's own."""
    text = ""
    for name, entry in unknowns.items():
        text += f"\n  {name} = {with_error(entry['value'], error := entry['standard_error'])}"
        if error is not None:
            text += " (one standard error"
            text += f"; the misfit that is left could hide {entry['leeway']:.2g})" if entry["leeway"] else ")"
    return text


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
