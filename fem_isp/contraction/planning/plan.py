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
from fem_isp.contraction.planning.data import Data, scaled_traces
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
        seconds, memory: On one core, and in bytes on all ranks, as F's strength leads us to expect.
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
        from_noise = f"from the noise, {self.data.level.pressure:.2g} of the signal over a patch of samples"
        is_first = weights == self.attempts[0].weights
        first = "the paper's value" + ", raised for F or an open array" * (weights.strength > tuning.STRENGTH)
        first = "lowered, so that the echoes from walls count" if self.layout.stretch > 1 else first
        mesh = "coarse, since the fit adds the detail" if self.hands_on else "from the data's bandwidth"
        is_lossy = self.layout.wave.loss is not None
        choices = {
            "cells": Choice(self.cells, f"{mesh}, within what sensors and memory allow"),
            "lambda_": Choice(
                weights.strength if takes_strength(settings.weight) else None,
                first if is_first else "raised until the iteration contracted",
            ),
            "eta": Choice(weights.eta if is_ours else None, "the paper's value, for the mean sound speed"),
            "x0": Choice(scaling.to_user(np.array(weights.x0)).tolist() if is_ours else None, "the centre"),
            "epsilon": Choice(weights.epsilon, f"{from_noise}, {'the loss ' * is_lossy}and the mesh"),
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
    is_partial: bool,
    needs_echoes: bool,
    can_march: bool,
    is_start: bool,
    free_memory: float,
    comm: MPI.Comm,
) -> ContractionPlan:
    """Collective.

    Args:
        draws: Those of noise for error bars, which the one matrix will serve too.
        is_partial: Whether a part of the boundary lacks f or g.
        needs_echoes: Whether waves that meet that part are heard only as they come back from it.
        can_march: Whether a march in free space could give the traces, and so judge an iterate.
        is_start: Whether a fit follows that needs only a rough start.
        free_memory: In bytes, on all ranks together.
    """
    if settings.assembly == "space-time" and recording.dimension == 3:
        raise InputError("DOLFINx has no 4D cell, so a 3D problem needs the separated assembly")
    layout = UnitDomain(boundary, recording.t, wave, settings, comm, tuning.MIRRORED if needs_echoes else 1.0)
    recordings = (1 + draws) * (tuning.OPEN_ITERATIONS if layout.enclosure else 1)
    signal = (traces := scaled_traces(recording, layout))[tuning.leading_part(traces)]
    needed = tuning.cells_needed(signal, layout.times, layout.slowness, layout.dimension)
    shape = theorem.weight_shape(layout, settings) if settings.theorem else layout.weight_shape()

    is_users_to_stop = settings.iterations is not None or settings.tolerance != Contraction.tolerance
    hands_on = is_start and can_march and not draws and not is_users_to_stop
    # A source is a few times as tall as the waves that reach the sensors.
    frequency = layout.frequency(3 * np.nanmax(np.abs(signal), initial=0.0)) if can_march else 0.0

    def fitted_cells(solvers: LinearSolvers) -> int:
        """A mesh that cannot fit is refused before any work that grows with it."""
        cells = settings.cells or _default_cells(layout, needed, solvers, frequency if is_start else None)
        solvers.fitting(cells)
        return cells

    cells = fitted_cells(solvers := LinearSolvers(layout, settings, recordings, free_memory))
    if inseparable := layout.inseparable_terms(cells, shape):
        cells = fitted_cells(solvers := LinearSolvers(layout, settings, recordings, free_memory, inseparable))
    data = Data(layout, recording, noise, cells, needed)
    is_costly = layout.size(cells).unknowns > tuning.COSTLY_UNKNOWNS

    strengths, attempts = [shape.strength], []
    if settings.lambda_ is None and takes_strength(settings.weight):
        for _ in range(tuning.COSTLY_RETRIES if is_costly and not hands_on else tuning.RETRIES):
            strengths.append(round(tuning.LAMBDA_GROWTH * strengths[-1], 1))
        strengths = [each for each in strengths if each <= tuning.START_BOUNDS[0] or not hands_on]
    # These first values of λ are likely to be too small for F. Only a start may pass them over.
    too_small = sum(each <= tuning.START_STRENGTH * frequency for each in strengths[1:])
    strengths = strengths[too_small:] if hands_on else strengths
    for strength in strengths:
        shaped, fineness = shape._replace(strength=strength), data.useful_for_f / needed
        weights = tuning.choose_weights(settings, data.level, shaped, layout.to_sensors, fineness)
        if hands_on and settings.epsilon is None:
            weights = weights._replace(epsilon=max(weights.epsilon, tuning.START_BOUNDS[1]))
        is_rough = hands_on and not layout.enclosure
        attempts.append(Attempt(weights, solvers.in_turn(cells, weights.epsilon, is_rough=is_rough)))
    first = attempts[0]
    cost = solvers.cost(first.solvers[0], cells, first.weights.epsilon)
    shape = shape._replace(strength=first.weights.strength)
    seconds = cost.seconds(recordings) + assembly_seconds(layout.size(cells), first.solvers[0])
    seconds *= 1 if wave.loss is None else 2  # A loss makes the CG steps dearer, and more.
    return ContractionPlan(
        settings=settings,
        layout=layout,
        data=data,
        cells=cells,
        needed=needed,
        hypotheses=theorem.hypotheses(layout, shape, settings, data.relative_noise, is_partial=is_partial),
        solvers=solvers,
        attempts=tuple(attempts),
        is_impatient=is_costly and not hands_on,
        hands_on=hands_on,
        # Each λ that fails is followed by an attempt that takes more iterations, and more steps in each.
        seconds=seconds * (1 if hands_on else (1 + too_small) ** 1.5),
        memory=cost.memory,
    )


def _default_cells(layout: UnitDomain, needed: int, solvers: LinearSolvers, frequency: float | None) -> int:
    """With F's ``frequency``, those of a mesh that need only give the fit a start."""
    wanted = tuning.default_cells(needed, layout.sensor_spacing, layout.dimension)
    if layout.dimension == 3 and solvers.on_a_box and "tensor" in solvers.names:
        wanted = max(wanted, tuning.cells_on_a_box(needed, layout.sensor_spacing))
    fewest = tuning.CELLS[layout.dimension][0]
    # An open array's grid reaches beyond its sensors, so the same work pays for fewer cells across them.
    wider = 1 + tuning.MARGIN * bool(layout.enclosure)
    if frequency is not None:
        # The fit adds the detail, so the mesh need only follow the oscillation that F causes.
        for_forcing = np.clip(tuning.START_CELLS * frequency, fewest / wider, 1.5 * fewest / wider)
        return math.ceil(min(wanted / wider, for_forcing))
    if layout.enclosure:
        return min(math.ceil(wanted / wider), fewest)
    cells = max(solvers.most_cells(wanted), fewest)
    if cells < wanted:
        logger.info("The data call for %d cells, but only %d fit in memory", wanted, cells)
    return cells
