"""The contraction's choices for one recording, made before any mesh is."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from fem_isp.contraction.functional import takes_strength
from fem_isp.contraction.iteration import MOST_ITERATIONS
from fem_isp.contraction.linear.cost import assembly_seconds
from fem_isp.contraction.planning import theorem, tuning
from fem_isp.contraction.planning.data import Data, leading_part, scaled_traces
from fem_isp.contraction.planning.solvers import LinearSolvers
from fem_isp.contraction.planning.unit_domain import UnitDomain
from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.terms.weights import Weights
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.boundary import Boundary
from fem_isp.runtime.choice import Choice, Choices
from fem_isp.runtime.errors import InputError
from fem_isp.traces.noise import Noise
from fem_isp.traces.recording import Recording

logger = logging.getLogger(__name__)

# A solve for a fresh draw of noise stops at this fraction of the noise, so that its own error does not show.
_ERROR_OVER_NOISE = 0.02
# That tolerance stays above the linear solver's rounding, and below the default tolerance.
_DRAW_TOLERANCES = (1e-6, Contraction.tolerance)


class Attempt(NamedTuple):
    """One value of λ. The first of its linear ``solvers`` runs, and the others take over if that stalls."""

    weights: Weights
    solvers: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class ContractionPlan:
    """What ``plan_contraction`` chose.

    Attributes:
        needed: The cells that the data need.
        attempts: They are made in turn, until the iteration contracts.
        is_impatient: Whether λ is also raised where the iteration contracts, but slowly.
        hands_on: Whether to stop once a source is a good enough start for the refinement.
        seconds, memory: On one core, and in bytes on all ranks, for a mild F.
    """

    settings: Contraction
    layout: UnitDomain
    data: Data
    cells: int
    needed: int
    hypotheses: dict[str, Any]
    solvers: LinearSolvers
    attempts: tuple[Attempt, ...]
    is_impatient: bool
    hands_on: bool
    seconds: float
    memory: float

    @property
    def iteration_limit(self) -> int:
        return self.settings.iterations or MOST_ITERATIONS

    @property
    def draw_tolerance(self) -> float:
        """The tolerance of an iteration that shows the effect of a fresh draw of noise."""
        return float(np.clip(_ERROR_OVER_NOISE * self.data.relative_noise, *_DRAW_TOLERANCES))

    def only(self, attempt: int, data: Data, tolerance: float, iterations: int) -> "ContractionPlan":
        """One of its attempts alone, on the same mesh."""
        settings = replace(self.settings, tolerance=tolerance, iterations=iterations)
        return replace(self, settings=settings, data=data, attempts=(self.attempts[attempt],))

    @property
    def choices(self) -> Choices:
        return self.choices_at(self.attempts[0].weights)

    def choices_at(self, weights: Weights) -> Choices:
        """In the user's units where a setting has any."""
        settings, scaling, is_ours = self.settings, self.layout.scaling, self.settings.weight is None
        from_noise = f"from the noise, {self.data.level.pressure:.2g} of the signal"
        is_first, if_open = weights == self.attempts[0].weights, ", raised once for an open array"
        choices = {
            "cells": Choice(self.cells, "from the data's bandwidth, within what sensors and memory allow"),
            "lambda_": Choice(
                weights.strength if takes_strength(settings.weight) else None,
                f"the paper's value{if_open if self.layout.enclosure else ''}"
                if is_first
                else "raised until the iteration contracted",
            ),
            "eta": Choice(weights.eta if is_ours else None, "the paper's value, for the mean sound speed"),
            "x0": Choice(scaling.to_user(np.array(weights.x0)).tolist() if is_ours else None, "the centre"),
            "epsilon": Choice(weights.epsilon, f"{from_noise}, and the mesh"),
            "pressure_weight": Choice(weights.pressure, from_noise),
            "derivative_weight": Choice(weights.normal_derivative, "from the noise in g against that in f"),
            "duration": Choice(
                float(self.layout.times[-1] * scaling.duration),
                "the whole record, or until the weight has made it negligible",
            ),
            "linear_solver": Choice(self.attempts[0].solvers[0], self.solvers.reason),
        }
        for name, (value, _) in choices.items():
            if getattr(settings, name) is not None:
                choices[name] = Choice(value, "given")
            elif settings.theorem and name in ("lambda_", "eta", "x0") and is_first:
                choices[name] = Choice(value, "for the hypotheses that can be checked")
        return {name.rstrip("_"): choice for name, choice in choices.items()}

    @property
    def fallbacks(self) -> list[str]:
        first, *later = self.attempts
        strengths = ", then ".join(f"{each.weights.strength:g}" for each in later)
        slowly = ", or does so only slowly" if self.is_impatient else ""
        raised = [f"if the iteration does not contract{slowly}, λ goes to {strengths}"] if later else []
        pairs = zip(first.solvers, first.solvers[1:], strict=False)
        exact = ["if the direct solver's quick factor is too rough, it is made again exactly"]
        stalls = [f"if the {a} solver stalls, the {b} solver takes over" for a, b in pairs]
        return raised + stalls + exact * ("direct" in first.solvers)


def plan_contraction(
    recording: Recording,
    noise: Sequence[Noise],
    boundary: Boundary,
    wave: WaveEquation,
    settings: Contraction,
    *,
    draws: int,
    can_march: bool,
    free_memory: float,
    comm: MPI.Comm,
) -> ContractionPlan:
    """Collective.

    Args:
        draws: Those of noise for error bars, which the one matrix will serve too.
        can_march: Whether a march in free space could give the traces, and so judge an iterate.
        free_memory: In bytes, on all ranks together.
    """
    if settings.assembly == "space-time" and recording.dimension == 3:
        raise InputError("DOLFINx has no 4D cell, so a 3D problem needs the separated assembly")
    layout = UnitDomain(boundary, recording.t, wave, settings, comm)
    recordings = (1 + draws) * (tuning.OPEN_ITERATIONS if layout.enclosure else 1)
    signal = (traces := scaled_traces(recording, layout))[leading_part(traces)]
    needed = tuning.cells_needed(signal, layout.times, layout.slowness, layout.dimension)
    shape = theorem.weight_shape(layout, settings) if settings.theorem else layout.weight_shape()

    solvers = LinearSolvers(layout, settings, recordings, free_memory)
    # A mesh that cannot fit is refused before any work that grows with it.
    solvers.fitting(cells := settings.cells or _default_cells(layout, needed, solvers))
    if inseparable := layout.inseparable_terms(cells, shape):
        solvers = LinearSolvers(layout, settings, recordings, free_memory, inseparable)
        solvers.fitting(cells := settings.cells or _default_cells(layout, needed, solvers))
    data = Data(layout, recording, noise, cells, needed)

    is_users_to_stop = settings.iterations is not None or settings.tolerance != Contraction.tolerance
    hands_on = bool(layout.enclosure and can_march and not draws and not is_users_to_stop)
    is_costly = layout.size(cells).unknowns > tuning.COSTLY_UNKNOWNS
    # The refinement may still succeed from a poor start, and is the better use of the time.
    retries = 1 if hands_on else tuning.COSTLY_RETRIES if is_costly else tuning.RETRIES
    attempts = []
    for _ in range(1 + retries * (settings.lambda_ is None and takes_strength(settings.weight))):
        fineness = data.useful_for_f / needed
        weights = tuning.choose_weights(settings, data.level, shape, layout.slowness, fineness)
        attempts.append(Attempt(weights, solvers.in_turn(cells, weights.epsilon)))
        shape = shape._replace(strength=round(tuning.LAMBDA_GROWTH * shape.strength, 1))
    first = attempts[0]
    cost = solvers.cost(first.solvers[0], cells, first.weights.epsilon)
    shape = shape._replace(strength=first.weights.strength)
    return ContractionPlan(
        settings=settings,
        layout=layout,
        data=data,
        cells=cells,
        needed=needed,
        hypotheses=theorem.hypotheses(layout, shape, settings, data.relative_noise),
        solvers=solvers,
        attempts=tuple(attempts),
        is_impatient=is_costly and not hands_on,
        hands_on=hands_on,
        seconds=cost.seconds(recordings) + assembly_seconds(layout.size(cells), first.solvers[0]),
        memory=cost.memory,
    )


def _default_cells(layout: UnitDomain, needed: int, solvers: LinearSolvers) -> int:
    wanted = tuning.default_cells(needed, layout.sensor_spacing, layout.dimension)
    if layout.dimension == 3 and solvers.on_a_box and "tensor" in solvers.names:
        wanted = max(wanted, tuning.cells_on_a_box(needed, layout.sensor_spacing))
    fewest = tuning.CELLS[layout.dimension][0]
    if layout.enclosure:
        # Its source need only start the refinement, and on a fine mesh its solves take many CG steps.
        return min(math.ceil(wanted / (1 + tuning.MARGIN)), fewest)
    cells = max(solvers.most_cells(wanted), fewest)
    if cells < wanted:
        logger.info("The data call for %d cells, but only %d fit in memory", wanted, cells)
    return cells
