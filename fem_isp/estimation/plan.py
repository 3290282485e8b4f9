"""The search's choices for one recording, and the refusals that need no solve."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem_isp.contraction.planning import tuning
from fem_isp.contraction.planning.plan import ContractionPlan
from fem_isp.contraction.settings import Contraction
from fem_isp.equation.wave import WaveEquation, coefficient_at, medium_at, unknowns_in
from fem_isp.estimation.minima import GUESSES, spread
from fem_isp.geometry.box import points_over
from fem_isp.marching.constants import Bounded, assign, values_of
from fem_isp.runtime.choice import Choice, Choices
from fem_isp.traces.noise import Noise
from fem_isp.traces.recording import Recording

#: The draws of noise for the standard errors. They leave one uncertain by a tenth, or less.
DRAWS = 20
# A descent and its last slopes take about this many solves for each constant.
_SOLVES_EACH = 8
# With its march, and from a warm start, a guess costs about this many times a solve whose factor is in hand.
_GUESS_COST = 2.0

type Planner = Callable[[Contraction, int], ContractionPlan]


def constants_of(wave: WaveEquation) -> tuple[Bounded, ...]:
    """Those of an equation that has been ``guessed``."""
    return tuple(Bounded(each, each.lower, each.upper) for each in wave.unknowns.values())


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchPlan:
    """What ``plan_search`` chose.

    Attributes:
        planner: Plans a contraction with these settings, for this many further sets of traces, at the
            unknowns' present values.
        contraction: The plan that all guesses share, so that their residuals can be compared.
        shares_factor: Whether one matrix serves all guesses, as it does unless an unknown is in c or b.
        cells: Those of the last solve, which may be more.
        solves: About how many the search takes, if its first round succeeds.
        seconds, memory: On one core, and in bytes on all ranks beyond what the last solve takes.
    """

    recording: Recording
    noise: Sequence[Noise]
    wave: WaveEquation
    settings: Contraction
    planner: Planner
    contraction: ContractionPlan
    shares_factor: bool
    cells: int
    solves: int
    seconds: float
    memory: float

    @property
    def constants(self) -> tuple[Bounded, ...]:
        return constants_of(self.wave)

    @property
    def is_open(self) -> bool:
        return self.contraction.layout.enclosure is not None

    @property
    def fallbacks(self) -> list[str]:
        raised = ", and λ is raised if some diverged" if len(self.contraction.attempts) > 1 else ""
        return [f"while no guess at the unknowns explains the data, the guesses are doubled{raised}"]

    @property
    def choices(self) -> Choices:
        ranges = zip(self.wave.unknowns, self.constants, strict=True)
        return {
            **{f"range of {name}": Choice([each.lower, each.upper], "given") for name, each in ranges},
            "cells": Choice(self.contraction.cells, "up to half as many as the last solve takes"),
            "factors": Choice("one", "the unknowns are in F or β alone")
            if self.shares_factor
            else Choice("one for each guess", "c and the loss are in the matrix"),
        }

    def values_at(self, point: np.ndarray) -> np.ndarray:
        """The constants at these shares of their ranges."""
        lower, upper = np.array([(each.lower, each.upper) for each in self.constants]).T
        return (1 - point) * lower + point * upper


def plan_search(
    recording: Recording, noise: Sequence[Noise], wave: WaveEquation, settings: Contraction, planner: Planner
) -> SearchPlan:
    """``wave`` has its unknowns in the middle of their ranges. Collective."""
    whole = planner(settings := replace(settings, monitor=None), 0)
    is_open = whole.layout.enclosure is not None
    solves = GUESSES + _SOLVES_EACH * len(wave.unknowns) + (0 if is_open else DRAWS)
    fewest = whole.cells if recording.dimension == 1 else tuning.CELLS[recording.dimension][0]
    cells = min(whole.cells, max(fewest, math.ceil(whole.cells / 2)))
    shares_factor = not unknowns_in(wave, "coefficient", "sound_speed", "loss")
    further = solves if shares_factor and not is_open else 0
    each = planner(replace(settings, cells=cells), further)
    plan = SearchPlan(
        recording=recording,
        noise=noise,
        wave=wave,
        settings=settings,
        planner=planner,
        contraction=each,
        shares_factor=shares_factor,
        cells=whole.cells,
        solves=solves,
        seconds=(_GUESS_COST if further else solves) * each.seconds,
        memory=max(0.0, each.memory - whole.memory),
    )
    if not shares_factor:
        _require_sound_medium(plan)
    return plan


def _require_sound_medium(plan: SearchPlan) -> None:
    """c > 0 and b ≥ 0: at the ranges' corners and middles, and at the first guesses."""
    constants, layout, before = plan.constants, plan.contraction.layout, values_of(plan.constants)
    for point in [*itertools.product((0, 1, 0.5), repeat=len(constants)), *spread(len(constants), GUESSES)]:
        assign(constants, plan.values_at(np.array(point)))
        coefficient_at(plan.wave, points := points_over(layout.box), layout.comm)
        medium_at(plan.wave, "loss", points, layout.comm)
    assign(constants, before)
