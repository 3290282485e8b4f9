"""The entry points: ``reconstruct`` for one recording, ``Solver`` for several or for a look inside."""

import logging
from dataclasses import replace
from os import PathLike
from typing import Literal, Self

from mpi4py import MPI
from petsc4py import PETSc

from fem_isp.contraction.forms import Forms
from fem_isp.contraction.settings import Contraction
from fem_isp.equation.wave import WaveEquation, guessed
from fem_isp.geometry.domain import Domain
from fem_isp.io.meshes import DomainLike, open_domain
from fem_isp.planning.job import Job
from fem_isp.planning.plan import Plan, make_plan
from fem_isp.planning.survey import TraceFacts, survey
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime import communicators, memory
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import fingerprint, require_same
from fem_isp.runtime.timing import Timings
from fem_isp.runtime.validation import check_kind, check_number, or_default
from fem_isp.traces.conditioning import condition, screen
from fem_isp.traces.recording import Recording
from fem_isp.workflow.copies import SharesInternals
from fem_isp.workflow.pipeline import Pipeline
from fem_isp.workflow.result import Result
from fem_isp.workflow.routes import Route, choose_route
from fem_isp.workflow.runner import Runner
from fem_isp.workflow.simulation import require_same_equation

logger = logging.getLogger(__name__)

# With this many draws, the estimate of a standard deviation is itself uncertain by 10%.
_DRAWS = 48


class Solver(SharesInternals):
    """Reconstructs recordings one after another. Those with the same matrix share one factorisation.

    Making one and every method are collective, and all ranks must pass the same arguments. Lengths and times
    are in the units of the recordings. In a ``with`` block, it is closed at the end.

    A copy or a pickle has the same settings, and no factorisation yet. A pickle belongs to the one process
    that unpickles it, and keeps the region of a ``domain`` without its mesh.

    Args:
        wave: The equation; u_tt = Δu at the recording's sound speed by default. Its Constants and Functions
            are read at each solve.
        contraction: Settings of the first stage.
        refinement: Settings of the second stage. Giving them asks for it, and False forbids it. Strong
            waves, open arrays and most scans get it unasked. ``report["plan"]`` says what ran, and why.
        domain: A DOLFINx mesh, or a Gmsh or XDMF file, on which to give the source.
        uncertainty: How many draws of noise to estimate ``Result.std`` from; True means 48.
        find_causes: Whether to search for the cause of a large misfit, for at most as long as the solve took.
        comm: The ranks that share the work.

    Raises:
        InputError: If an argument cannot be used, or differs between ranks.
    """

    def __init__(
        self,
        wave: WaveEquation | None = None,
        *,
        contraction: Contraction | None = None,
        refinement: Refinement | Literal[False] | None = None,
        domain: DomainLike | None = None,
        uncertainty: bool | int = False,
        find_causes: bool = True,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        draws = _DRAWS if uncertainty is True else uncertainty
        is_file = isinstance(domain, str | PathLike)
        require_same(comm, {"`wave`": wave, "`contraction`": contraction, "`Refinement`": refinement})
        require_same(comm, {"`domain`": (domain is None, is_file), "`uncertainty`": draws})
        require_same(comm, {"`find_causes`": bool(find_causes)})
        check_number("the number of noise draws", draws or None, least=2, whole=True)
        opened = None
        if domain is not None:
            communicators.make_room(comm)
            opened = open_domain(domain, comm)
            opened = communicators.shared(comm, opened, _layout) if is_file else opened
        self._job = Job(
            wave=or_default("wave", wave, WaveEquation),
            contraction=or_default("contraction", contraction, Contraction),
            refinement=or_default("refinement", refinement, Refinement),
            asks_for_refinement=bool(refinement),
            may_refine=refinement is not False,
            domain=opened,
            draws=int(draws),
            find_causes=bool(find_causes),
            comm=comm,
        )
        self._pipeline: Pipeline | None = None

    def __copy__(self) -> Self:
        twin = super().__copy__()
        twin._pipeline = None
        return twin

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_job": replace(self._job, comm=MPI.COMM_SELF), "_pipeline": None}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def solve(self, recording: Recording, *, checkpoint: str | PathLike[str] | None = None) -> Result:
        """Recover the source. Collective.

        Args:
            recording: The traces, in any consistent units.
            checkpoint: A folder in which the refinement saves each iterate, and from which it resumes.

        Returns:
            The source, with its report. Its warnings are logged too.

        Raises:
            InputError: If the recording or a setting cannot be used, or differs between ranks.
            DivergenceError: If the iteration fails, or no source explains the data.
            MemoryLimitError: If the job would not fit.
        """
        require_same(self._job.comm, {"`checkpoint`": checkpoint is None})
        timings = Timings()
        with timings.of("total"):
            pipeline, recording = self._ready_for(recording)
            result = pipeline.run(recording, timings, checkpoint)
        for warning in result.warnings:
            logger.warning(warning)
        return result

    def linear_problem(self, recording: Recording) -> Forms:
        """All that defines one iteration of the contraction, without solving it. Collective.

        Args:
            recording: The traces, in any consistent units.

        Returns:
            The forms and the data terms, on the unit domain, with an ``iterate`` of zero. The settings are
            those that ``solve`` would begin with: λ is not raised.

        Raises:
            InputError: Where ``solve`` does; if the sensors stand at one place; or in 3D, since DOLFINx
                has no 4D cell.
            MemoryLimitError: If the job would not fit.
        """
        pipeline, recording = self._ready_for(recording)
        return pipeline.linear_problem(recording)

    @property
    def ksp(self) -> PETSc.KSP:
        """The contraction's linear solver, on the unit domain. Collective.

        With the modal solver, its matrix and preconditioner are of PETSc's type ``python``. With the direct
        one, the matrix is assembled, and scaled to a unit diagonal.

        Raises:
            InputError: If the contraction has not run, or the solver is closed.
        """
        return self._solved().contraction.ksp

    @property
    def forms(self) -> Forms:
        """The contraction's UFL forms on the unit domain's space-time mesh, at the last solution. Collective.

        Raises:
            InputError: If the contraction has not run, the solver is closed, or the problem is 3D.
        """
        return self._solved().forms()

    def close(self) -> None:
        """Free the factorisation. Results stay usable, and so does the solver. Collective; raises nothing."""
        if self._pipeline is not None:
            self._pipeline.runner.contraction.release()
        self._pipeline = None

    def _ready_for(self, recording: Recording) -> tuple[Pipeline, Recording]:
        job = self._job
        require_same(job.comm, {"the recording": recording})
        check_kind("the recording", recording, Recording)
        require_same_equation(guessed(job.wave), recording.sensors, job.comm)
        communicators.release_if_short(job.comm, self.close)
        communicators.make_room(job.comm)
        recording = screen(condition(recording))
        geometry = fingerprint([recording.sensors, recording.normals, recording.t])
        if self._pipeline is None or self._pipeline.geometry != geometry:
            self.close()
            self._pipeline = Pipeline(job, geometry)
        return self._pipeline, recording

    def _solved(self) -> Runner:
        if self._pipeline is None or not self._pipeline.runner.has_contracted():
            raise InputError("the contraction has not run, or the solver is closed: call solve first")
        return self._pipeline.runner


def planned(solver: Solver, facts: TraceFacts) -> tuple[Route, Plan]:
    """What the solver would do with a recording. Collective."""
    route = choose_route(facts, solver._job)
    return route, make_plan(survey(route.facts, route.job), route.job, memory.available(route.job.comm))


def reconstruct(
    recording: Recording,
    wave: WaveEquation | None = None,
    *,
    contraction: Contraction | None = None,
    refinement: Refinement | Literal[False] | None = None,
    domain: DomainLike | None = None,
    uncertainty: bool | int = False,
    find_causes: bool = True,
    checkpoint: str | PathLike[str] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Result:
    """Recover the source of one recording. Collective: all ranks must pass the same arguments.

    Args:
        recording: The traces, in any consistent units. The other arguments and the result use the same.
        wave: The equation; u_tt = Δu at the recording's sound speed by default.
        contraction: Settings of the first stage.
        refinement: Settings of the second stage. Giving them asks for it, and False forbids it. Strong
            waves, open arrays and most scans get it unasked. ``report["plan"]`` says what ran, and why.
        domain: A DOLFINx mesh, or a Gmsh or XDMF file, on which to give the source.
        uncertainty: How many draws of noise to estimate ``Result.std`` from; True means 48.
        find_causes: Whether to search for the cause of a large misfit, for at most as long as the solve took.
        checkpoint: A folder in which the refinement saves each iterate, and from which it resumes.
        comm: The ranks that share the work.

    Returns:
        The source, with its report. Its warnings are logged too.

    Raises:
        InputError: If an argument cannot be used, or differs between ranks.
        DivergenceError: If the iteration fails, or no source explains the data.
        MemoryLimitError: If the job would not fit.
    """
    with Solver(
        wave,
        contraction=contraction,
        refinement=refinement,
        domain=domain,
        uncertainty=uncertainty,
        find_causes=find_causes,
        comm=comm,
    ) as solver:
        return solver.solve(recording, checkpoint=checkpoint)


def _layout(domain: Domain) -> bytes:
    return fingerprint([domain.mesh.geometry.x, domain.mesh.geometry.dofmaps[0]])
