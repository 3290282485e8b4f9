"""What the user asked for."""

from dataclasses import dataclass

from mpi4py import MPI

from fem_isp.contraction.settings import Contraction
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.domain import Domain
from fem_isp.refinement.settings import Refinement


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """``Solver``'s arguments. ``refinement`` holds the defaults unless ``asks_for_refinement``."""

    wave: WaveEquation
    contraction: Contraction
    refinement: Refinement
    asks_for_refinement: bool
    domain: Domain | None
    draws: int
    find_causes: bool
    comm: MPI.Comm
