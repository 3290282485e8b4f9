"""The search's choices for one recording, and the refusals that need no solve."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fem_isp.contraction.planning import tuning
from fem_isp.contraction.planning.plan import ContractionPlan
from fem_isp.contraction.settings import Contraction
from fem_isp.equation.wave import WaveEquation, coefficient_at, unknowns_in
from fem_isp.estimation.minima import GUESSES, spread
from fem_isp.geometry.box import points_over
from fem_isp.marching.constants import Bounded, assign, values_of
from fem_isp.runtime.choice import Choice, Choices
from fem_isp.traces.noise import Noise
from fem_isp.traces.recording import Recording

#: Draws of noise. With this many, a standard error is itself uncertain by 16%.
DRAWS = 20
# A descent and its last slopes take about this many solves for each constant.
_SOLVES_EACH = 8
# With its march, and from a warm start, a guess costs about this many times a solve whose factor is in hand.
_GUESS_COST = 2.0


def constants_of(wave: WaveEquation) -> tuple[Bounded, ...]:
    """Those of an equation that has been ``guessed``."""
    return tuple(Bounded(each, each.lower, each.upper) for each in wave.unknowns.values())


class SearchPlan:
    """Collective.

    Args:
        wave: With its unknowns in the middle of their ranges.
        planner: Plans a contraction with these settings, for this many further sets of traces, at the
            unknowns' present values.

    Attributes:
        contraction: The plan that all guesses share, so that their residuals can be compared.
        cells: Those of the last solve, which may be more.
        shares_factor: Whether the matrix is the same for all guesses.
        solves: About how many the search takes, if its first round succeeds.
        seconds, memory: On one core, and in bytes on all ranks beyond what the last solve takes.
    """

    def __init__(
        self,
        recording: Recording,
        noise: Sequence[Noise],
        wave: WaveEquation,
        settings: Contraction,
        planner: Callable[[Contraction, int], ContractionPlan],
    ) -> None:
        self.recording, self.noise, self.wave, self.planner = recording, noise, wave, planner
        self.constants, self.settings = constants_of(wave), replace(settings, monitor=None)
        self.shares_factor = not unknowns_in(wave, "coefficient", "sound_speed")
        whole = planner(self.settings, 0)
        self.cells, self.is_open = whole.cells, whole.layout.enclosure is not None
        if not self.shares_factor:
            self._require_positive_speed(whole)
        self.solves = GUESSES + _SOLVES_EACH * len(self.constants) + (0 if self.is_open else DRAWS)
        fewest = whole.cells if recording.dimension == 1 else tuning.CELLS[recording.dimension][0]
        cells = min(whole.cells, max(fewest, math.ceil(whole.cells / 2)))
        further = self.solves if self.shares_factor and not self.is_open else 0
        self.contraction = plan = planner(replace(self.settings, cells=cells), further)
        self.seconds = _GUESS_COST * plan.seconds if further else self.solves * plan.seconds
        self.memory = max(0.0, plan.memory - whole.memory)

    @property
    def choices(self) -> Choices:
        ranges = zip(self.wave.unknowns, self.constants, strict=True)
        return {
            **{f"range of {name}": Choice([each.lower, each.upper], "given") for name, each in ranges},
            "cells": Choice(self.contraction.cells, "up to half as many as the last solve takes"),
            "factors": Choice("one", "the unknowns are in F alone")
            if self.shares_factor
            else Choice("one for each guess", "c is in the matrix"),
        }

    def values_at(self, point: np.ndarray) -> np.ndarray:
        """The constants at these shares of their ranges."""
        lower, upper = np.array([(each.lower, each.upper) for each in self.constants]).T
        return (1 - point) * lower + point * upper

    def _require_positive_speed(self, plan: ContractionPlan) -> None:
        """At the ranges' corners and middles, and at the first guesses."""
        size, before, points = len(self.constants), values_of(self.constants), points_over(plan.layout.box)
        for point in [*itertools.product((0, 1, 0.5), repeat=size), *spread(size, GUESSES)]:
            assign(self.constants, self.values_at(np.array(point)))
            coefficient_at(self.wave, points, plan.layout.comm)
        assign(self.constants, before)
