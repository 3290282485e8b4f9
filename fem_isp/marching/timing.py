"""How many steps a march needs, to be stable and to follow F."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_isp.equation.acoustics import LEAST_INERTIA
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation, is_acoustic, medium_at, unknowns_in
from fem_isp.marching.line import Line
from fem_isp.marching.relaxation import Relaxation, fitted_relaxation
from fem_isp.runtime.errors import InputError

#: Samples are interpolated from this many steps, so no march has fewer.
STENCIL = 8
# The share of the stability limit that a step takes.
_COURANT = 0.8
# A march of more steps than this must have been given in the wrong units.
_MOST_STEPS = 1_000_000
# F's terms are second-order only, so a step is at most these shares of 1/ω (a spring) and 1/γ (damping).
_SPRING, _DAMPING = 0.1, 0.03
# Those rates are taken at states that may never occur, so they shorten the step by this factor at most.
_STIFFEST = 8


class Amplitude(NamedTuple):
    """The size of u that is ``likely``, at which F's stiffness is taken, and the ``most`` it may reach."""

    likely: float
    most: float


def steps_needed(
    wave: WaveEquation,
    forcing: NodalForcing,
    speed_squared: np.ndarray,
    lines: Sequence[Line],
    duration: float,
    amplitude: Amplitude,
    comm: MPI.Comm,
    multiple_of: int = 1,
) -> tuple[int, Relaxation]:
    """For the medium at the points of ``forcing``; and the loss's variables for that step. Collective."""

    def largest(values: np.ndarray) -> float:
        return comm.allreduce(np.abs(values).max(initial=1e-300), op=MPI.MAX)

    def strongest(part: str) -> float:
        if getattr(wave, part) is None:
            return 0.0
        # A fit keeps this step as it changes an unknown β or b, so leave room for twice their first values.
        room = 2 if forcing.constants and unknowns_in(wave, part) else 1
        return room * largest(medium_at(wave, part, forcing.points, comm))

    highest = math.sqrt(sum(line.highest_eigenvalue for line in lines) * largest(speed_squared))
    leapfrog = _COURANT * 2 / highest
    longest = leapfrog * math.sqrt(3 if lines[0].degree > 1 and not is_acoustic(wave) else 1)
    if any(forcing.uses[:2]):
        rates = forcing.rates(duration / 2, amplitude.likely, amplitude.likely * highest / 10, speed_squared)
        for_forcing = min(_SPRING / math.sqrt(largest(rates[0])), _DAMPING / largest(rates[1]))
        longest = float(np.clip(for_forcing, longest / _STIFFEST, longest))
    beta, b = strongest("westervelt"), strongest("loss")
    inertia = max(1 - 2 * beta * amplitude.most, 2 * LEAST_INERTIA)
    relaxation = Relaxation(np.empty(0), np.empty(0))
    while True:
        steps = max(STENCIL, math.ceil(duration / longest - 1e-6))
        if (steps := steps + -steps % multiple_of) > _MOST_STEPS:
            units = "time and speed" if wave.loss is None else "time, speed and `loss`"
            raise InputError(f"the march needs {steps:.3g} steps: check the units of {units}")
        if wave.loss is not None:
            # The grid suits the data's band, and is accurate up to a third of its own highest frequency.
            relaxation = fitted_relaxation(wave.loss_order, 1 / duration, highest / 3, duration / steps)
        # β and b lower the leapfrog's limit, which a wave that changes sign at each step sets.
        stiffness = 1 + b * max(relaxation.response(np.array([np.pi]))[0].real, 0.0)
        stable = leapfrog * math.sqrt(inertia / stiffness)
        if not is_acoustic(wave) or duration / steps <= stable:
            return steps, relaxation
        longest = 0.97 * stable
