"""What the core is asked to do."""

from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from fem_isp.contraction.settings import Contraction
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.domain import Domain
from fem_isp.refinement.policy import Instrument
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.choice import Choices


@dataclass(frozen=True, eq=False, kw_only=True)
class Brief:
    """What a client of the core has settled about one recording. By default, nothing.

    Attributes:
        choices: Its own, which the plan lists with the others.
        refinement: The settings to fit with in place of the user's. Their region needs no further assumption.
        shown: The box in which a fitted source is shown, if that is not all of its region.
        instrument: What the fit is to match, if the traces are not plain pressure with white noise.
        suits_contraction: False if the waves or the sensors differ from those that the contraction models.
        fit_alone: A reason to pass over the contraction, unless the user has asked for it.
        stand_in: The name of the client's own picture, which is the answer if the fit runs alone and fails.
    """

    choices: Choices = field(default_factory=dict)
    refinement: Refinement | None = None
    shown: np.ndarray | None = None
    instrument: Instrument | None = None
    suits_contraction: bool = True
    fit_alone: str | None = None
    stand_in: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """``Solver``'s arguments. ``refinement`` holds the defaults unless ``asks_for_refinement``.

    Without ``may_refine``, the user has asked for the contraction alone.
    """

    wave: WaveEquation
    contraction: Contraction
    refinement: Refinement
    asks_for_refinement: bool
    may_refine: bool
    domain: Domain | None
    draws: int
    find_causes: bool
    comm: MPI.Comm
    brief: Brief = field(default_factory=Brief)
