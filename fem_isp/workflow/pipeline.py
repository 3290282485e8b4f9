"""From a recording to its source: which stages run, in what order, and what is reported."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_isp import __version__
from fem_isp.contraction.discretisation.space_time import solution_in_user_units
from fem_isp.contraction.quality.diagnosis import diagnose
from fem_isp.contraction.quality.uncertainty import standard_deviation
from fem_isp.contraction.stage import Contracted, ContractionStage
from fem_isp.contraction.unit_domain import UnitDomain
from fem_isp.equation.nodal import NodalForcing
from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.domain import Domain
from fem_isp.geometry.spline import Spline
from fem_isp.io.checkpoints import Checkpoint
from fem_isp.marching.free_space import bounding_box
from fem_isp.refinement.stage import RefinementStage, Start
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.timing import Timings
from fem_isp.settings import Contraction, Refinement
from fem_isp.traces.conditioning import faults
from fem_isp.traces.recording import Recording
from fem_isp.workflow import screening
from fem_isp.workflow.canvas import Canvas
from fem_isp.workflow.result import Result

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Job:
    """What the user asked for."""

    wave: WaveEquation
    contraction: Contraction
    refinement: Refinement | None
    domain: Domain | None
    draws: int
    comm: MPI.Comm


class Pipeline:
    """Runs a job on recordings that share the geometry of ``first``. Collective."""

    def __init__(self, job: Job, first: Recording) -> None:
        self._job, self._first = job, first
        self._wave = screening.with_recorded_speed(job.wave, first)
        self._speed = screening.plausible_speed(first, self._wave, job.comm)
        # In one order, the seeded draws fall on the same sensors whatever order they came in.
        corner = first.sensors.min(axis=0)
        keys = (first.sensors - corner) / ((first.sensors - corner).max() or 1.0)
        keys = keys if first.normals is None else np.hstack([keys, first.normals])
        self._order = np.lexsort(np.round(keys * 9973.1).T[::-1])
        self._boundary = infer_boundary(first.sensors[self._order], self._sorted(first.normals))
        if job.domain is not None:
            screening.require_matching_domain(job.domain, self._boundary)
        self.stage: ContractionStage | None = None

    def accepts(self, recording: Recording) -> bool:
        names = ("sensors", "normals", "t", *(["sound_speed"] if self._wave is not self._job.wave else []))
        return all(np.array_equal(getattr(recording, name), getattr(self._first, name)) for name in names)

    def run(self, given: Recording, timings: Timings, checkpoint: str | PathLike[str] | None) -> Result:
        job, recording = self._job, self._in_order(given)
        warnings = screening.recording_warnings(given, self._boundary, self._speed, job.contraction.duration)
        skipped, touches = (
            self._why_skip_contraction(recording),
            screening.reaches_boundary(recording, self._speed),
        )
        if skipped and job.draws:
            raise InputError(f"--uncertainty covers the contraction alone, and {skipped}")
        refinement = None
        if skipped or job.refinement:
            settings = job.refinement or Refinement()
            store_for = None if checkpoint is None else partial(Checkpoint, checkpoint, comm=job.comm)
            refinement = RefinementStage(recording, self._boundary, self._wave, settings, store_for, job.comm)

        sources: dict[str, Spline] = {}
        reports: dict[str, Any] = {"contraction": None, "refinement": None}
        doubts: list[str] = []
        chosen, start, solution, std = "contraction", None, None, None
        if skipped:
            logger.info("Going straight to the refinement: %s", skipped)
        else:
            stage, outcome = self._contract(recording, timings)
            system, canvas = stage.system, self._coarse_canvas
            with timings.of("diagnosis"):
                misfit, doubts = diagnose(stage, outcome, reaches_boundary=touches)
            doubts += screening.contraction_warnings(recording, self._wave)
            sources["contraction"], reports["contraction"] = (
                system.source(outcome.u),
                outcome.report | {"misfit": misfit},
            )
            start = Start(sources["contraction"], outcome.fitted[0])
            solution = partial(solution_in_user_units, system.product, system.scaling, outcome.u)
        if refinement:
            with timings.of("refinement"):
                refined = refinement.run(start, reaches_boundary=touches)
            sources["refinement"], reports["refinement"] = refined.source, refined.report
            canvas = Canvas(
                refined.region, refined.report["resolution"], self._boundary, job.domain, job.comm
            )
            warnings += refined.warnings
            if refined.report["improved"]:
                chosen, doubts = "refinement", []
        if job.draws:
            with timings.of("uncertainty"):
                std = standard_deviation(stage, outcome, job.draws, canvas.axes)
            if recording.band:
                warnings.append("The band filter hides the noise from its estimate, so p_std is too small.")
        if not reports[chosen]["converged"]:
            doubts.append(f"The {chosen} reached its limit of iterations before it converged.")
        report = self._report(given, chosen, reports, skipped) | {
            "warnings": warnings + doubts,
            "timings": timings,
        }
        return Result(recording, canvas, sources, report, std, solution)

    def _sorted(self, values: np.ndarray | None) -> Any:
        return None if values is None else values[self._order]

    def _in_order(self, recording: Recording) -> Recording:
        """With the sensors sorted, and without the samples from before the source fired."""
        fired = recording.t >= 0
        derivative = self._sorted(recording.normal_derivative)
        return replace(
            recording,
            sensors=self._sorted(recording.sensors),
            normals=self._sorted(recording.normals),
            t=recording.t[fired],
            pressure=self._sorted(recording.pressure)[:, fired],
            normal_derivative=None if derivative is None else derivative[:, fired],
        )

    def _why_skip_contraction(self, recording: Recording) -> str | None:
        if not screening.surrounds(recording, self._boundary):
            return "the working sensors do not surround the source, so the contraction does not apply"
        if (refinement := self._job.refinement) is None or self._job.draws:
            return None
        if refinement.start == "zero":
            return "the refinement was asked to start from zero"
        if recording.normal_derivative is None and NodalForcing(self._wave, recording.sensors).is_zero:
            return "the equation is linear, so the refinement needs no starting guess"
        return None

    def _contract(self, recording: Recording, timings: Timings) -> tuple[ContractionStage, Contracted]:
        job, settings = self._job, self._job.contraction
        if self.stage is None:
            with timings.of("set_up"):
                layout = UnitDomain(self._boundary, recording.t, self._wave, settings, job.comm)
                self.stage = ContractionStage(layout, settings, recording)
            detail = layout.scaling.length / self.stage.cells
            self._coarse_canvas = Canvas(
                bounding_box(recording.sensors), detail, self._boundary, job.domain, job.comm
            )

        def monitor(number: int, change: float, source: Spline) -> None:
            assert settings.monitor is not None
            settings.monitor(number, change, self._coarse_canvas.image(source))

        return self.stage, self.stage.run(recording, timings, monitor if settings.monitor else None)

    def _report(
        self, given: Recording, chosen: str, reports: dict[str, Any], skipped: str | None
    ) -> dict[str, Any]:
        job, contraction = self._job, dict(reports["contraction"] or {})
        return {
            "fem_isp_version": __version__,
            "source": chosen,
            "converged": reports[chosen]["converged"],
            "iterations": (contraction or reports["refinement"])["iterations"],
            "misfit": reports[chosen]["misfit"]["pressure"],
            "settings": {
                **{name: _described(value) for name, value in vars(self._wave).items()},
                **contraction.pop("settings", {}),
                "band": given.band and list(given.band),
                "domain": job.domain is not None,
                "noise_draws": job.draws,
                "ranks": job.comm.size,
            },
            "hypotheses": contraction.pop("hypotheses", None),
            "contraction": contraction or None,
            "contraction_skipped": skipped,
            "refinement": reports["refinement"],
            **faults(given),
            "notes": list(given.notes),
        }


def _described(value: object) -> object:
    """A formula or a number as it is; anything else by its name."""
    if value is None or isinstance(value, str):
        return value
    return (
        float(value) if isinstance(value, Real) else f"<{getattr(value, '__name__', type(value).__name__)}>"
    )
