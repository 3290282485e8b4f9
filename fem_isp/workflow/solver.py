"""The entry points: ``reconstruct`` for one recording, ``Solver`` for several or for a look inside."""

import contextlib
import logging
from os import PathLike

from mpi4py import MPI
from petsc4py import PETSc

from fem_isp.contraction.discretisation.space_time import Forms
from fem_isp.contraction.settings import Contraction
from fem_isp.equation.wave import WaveEquation
from fem_isp.io.meshes import DomainLike, open_domain
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.timing import Timings
from fem_isp.runtime.validation import check_kind, check_number
from fem_isp.traces.conditioning import condition, screen
from fem_isp.traces.recording import Recording
from fem_isp.workflow.first_stage import Contractor
from fem_isp.workflow.outcome import Job
from fem_isp.workflow.pipeline import Pipeline
from fem_isp.workflow.result import Result

logger = logging.getLogger(__name__)

# With this many draws, the estimate of a standard deviation is itself uncertain by 10%.
_DRAWS = 48


class Solver:
    """Reconstructs recordings one after another. Those with the same geometry share one factorisation.

    Every method is collective, and every rank must pass the same recording.

    Args:
        wave: The equation; u_tt = Δu at the recording's sound speed by default.
        contraction: Settings of the first stage.
        refinement: Settings of the second stage, which runs if they are given or the sensors do not close.
        domain: A DOLFINx mesh, or a Gmsh or XDMF file, on which to give the source.
        uncertainty: How many draws of noise to estimate ``Result.std`` from; True means 48.
    """

    def __init__(
        self,
        wave: WaveEquation | None = None,
        *,
        contraction: Contraction | None = None,
        refinement: Refinement | None = None,
        domain: DomainLike | None = None,
        uncertainty: bool | int = False,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        wave, contraction = wave or WaveEquation(), contraction or Contraction()
        check_kind("wave", wave, WaveEquation)
        check_kind("contraction", contraction, Contraction)
        check_kind("refinement", refinement or Refinement(), Refinement)
        draws = _DRAWS if uncertainty is True else uncertainty
        check_number("the number of noise draws", draws or None, least=2, whole=True)
        opened = None if domain is None else open_domain(domain, comm)
        self._job = Job(wave, contraction, refinement, opened, int(draws), comm)
        self._pipeline: Pipeline | None = None

    def solve(self, recording: Recording, *, checkpoint: str | PathLike[str] | None = None) -> Result:
        """Recover the source.

        Args:
            checkpoint: A folder in which the refinement saves each iterate, and from which it resumes.
        """
        check_kind("the recording", recording, Recording)
        timings = Timings()
        with timings.of("total"):
            recording = screen(condition(recording))
            if self._pipeline is None or not self._pipeline.accepts(recording):
                self.close()
                self._pipeline = Pipeline(self._job, recording)
            result = self._pipeline.run(recording, timings, checkpoint)
        for warning in result.warnings:
            logger.warning(warning)
        return result

    @property
    def ksp(self) -> PETSc.KSP:
        """The contraction's linear solver. Its matrix is scaled to a unit diagonal, and ordered by vertex."""
        return self._contractor.ksp

    @property
    def forms(self) -> Forms:
        """The contraction's UFL forms on the space-time mesh (1D and 2D), at the last solution."""
        return self._contractor.forms

    def close(self) -> None:
        """Free the factorisation. Results stay usable."""
        if self._pipeline is not None:
            self._pipeline.contractor.close()
        self._pipeline = None

    @property
    def _contractor(self) -> Contractor:
        if self._pipeline is None or not self._pipeline.contractor.has_run:
            raise InputError("the contraction has not run: call solve first")
        return self._pipeline.contractor


def reconstruct(
    recording: Recording,
    wave: WaveEquation | None = None,
    *,
    contraction: Contraction | None = None,
    refinement: Refinement | None = None,
    domain: DomainLike | None = None,
    uncertainty: bool | int = False,
    checkpoint: str | PathLike[str] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Result:
    """Recover the source of one recording. Collective. ``Solver`` describes the arguments."""
    solver = Solver(
        wave,
        contraction=contraction,
        refinement=refinement,
        domain=domain,
        uncertainty=uncertainty,
        comm=comm,
    )
    with contextlib.closing(solver):
        return solver.solve(recording, checkpoint=checkpoint)
