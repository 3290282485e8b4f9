"""The contraction's choices for one recording, made before any mesh is."""

import logging
import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from fem_isp.contraction.planning import theorem, tuning
from fem_isp.contraction.planning.data import Data, leading_part, scaled_traces
from fem_isp.contraction.functional import takes_strength
from fem_isp.contraction.settings import Contraction
from fem_isp.contraction.planning.solvers import LinearSolvers
from fem_isp.contraction.terms.weights import Weights
from fem_isp.contraction.planning.unit_domain import UnitDomain
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.boundary import Boundary
from fem_isp.runtime.choice import Choice, Choices
from fem_isp.runtime.errors import InputError
from fem_isp.traces.noise import Noise
from fem_isp.traces.recording import Recording

logger = logging.getLogger(__name__)


class ContractionPlan:
    """Collective.

    Args:
        draws: Those of noise for error bars, which the one matrix will serve too.
        can_march: Whether a march in free space could give the traces, and so judge an iterate.
        free_memory: In bytes, on all ranks together.

    Attributes:
        needed: The cells that the data need.
        hands_on: Whether to stop once a source is a good enough start for the refinement.
        weights: Those of the first attempt. If it does not contract, λ is raised.
        seconds, memory: On one core, and in bytes on all ranks, for a mild F.
    """

    def __init__(
        self,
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
    ) -> None:
        if settings.assembly == "space-time" and recording.dimension == 3:
            raise InputError("DOLFINx has no 4D cell, so a 3D problem needs the separated assembly")
        self.settings = settings
        self.layout = layout = UnitDomain(boundary, recording.t, wave, settings, comm)
        is_users_to_stop = settings.iterations is not None or settings.tolerance != Contraction.tolerance
        self.hands_on = bool(layout.enclosure and can_march and not draws and not is_users_to_stop)
        recordings = (1 + draws) * (tuning.OPEN_ITERATIONS if layout.enclosure else 1)
        self.solvers = LinearSolvers(layout, settings, recordings, free_memory)
        signal = (traces := scaled_traces(recording, layout))[leading_part(traces)]
        self.needed = tuning.cells_needed(signal, layout.times, layout.slowness, layout.dimension)
        self.cells = settings.cells or self._default_cells()
        # A mesh that cannot fit is refused before any work that grows with it.
        self.solvers.fitting(self.cells)
        self.data = Data(layout, recording, noise, self.cells, self.needed)
        self._shape = theorem.weight_shape(layout, settings) if settings.theorem else layout.weight_shape()
        self.hypotheses = theorem.hypotheses(layout, self._shape, settings, self.data.relative_noise)
        self.weights = self.weights_at(self._shape.strength)
        self.solvers.expect(self.weights.epsilon, on_mesh=settings.assembly == "space-time")
        self.solver = self.solvers.fitting(self.cells)[0]
        cost = self.solvers.cost(self.solver, self.cells)
        self.seconds, self.memory = cost.seconds(recordings), cost.memory

    def weights_at(self, strength: float) -> Weights:
        shape, fineness = self._shape._replace(strength=strength), self.data.useful_for_f / self.needed
        return tuning.choose_weights(self.settings, self.data.level, shape, self.layout.slowness, fineness)

    def choices_at(self, weights: Weights) -> Choices:
        """In the user's units where a setting has any."""
        settings, scaling, is_ours = self.settings, self.layout.scaling, self.settings.weight is None
        from_noise = f"from the noise, {self.data.level.pressure:.2g} of the signal"
        first_strength = "the paper's value" + (
            ", raised once for an open array" if self.layout.enclosure else ""
        )
        choices = {
            "cells": Choice(self.cells, "from the data's bandwidth, within what sensors and memory allow"),
            "lambda_": Choice(
                weights.strength if takes_strength(settings.weight) else None,
                first_strength if weights == self.weights else "raised until the iteration contracted",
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
            "linear_solver": Choice(
                self.solver, "the quickest by estimate, of those that fit and are allowed"
            ),
        }
        for name, (value, _) in choices.items():
            if getattr(settings, name) is not None:
                choices[name] = Choice(value, "given")
            elif settings.theorem and name in ("lambda_", "eta", "x0") and weights == self.weights:
                choices[name] = Choice(value, "for the hypotheses that can be checked")
        return {name.rstrip("_"): choice for name, choice in choices.items()}

    @property
    def choices(self) -> Choices:
        return self.choices_at(self.weights)

    def _default_cells(self) -> int:
        layout = self.layout
        wanted = tuning.default_cells(self.needed, layout.sensor_spacing, layout.dimension)
        if layout.dimension == 3 and self.solvers.on_a_box and "tensor" in self.solvers.solvers:
            wanted = max(wanted, tuning.cells_on_a_box(self.needed, layout.sensor_spacing))
        fewest = tuning.CELLS[layout.dimension][0]
        if layout.enclosure:
            # Its source need only start the refinement, and on a fine mesh its solves take many CG steps.
            return min(math.ceil(wanted / (1 + tuning.MARGIN)), fewest)
        cells = max(self.solvers.most_cells(wanted), fewest)
        if cells < wanted:
            logger.info("The data call for %d cells, but only %d fit in memory", wanted, cells)
        return cells
