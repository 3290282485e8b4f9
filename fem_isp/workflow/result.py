"""What a reconstruction returns."""

import functools
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from fem_isp.contraction.solution import Solution
from fem_isp.geometry.image import Image
from fem_isp.geometry.spline import Spline
from fem_isp.io.results import write_result
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import Recording
from fem_isp.workflow.canvas import Canvas


class Result:
    """A recovered source. ``reconstruct`` and ``Solver.solve`` make one.

    Attributes:
        image: p on a regular grid, NaN outside the domain. Every rank has it whole.
        std: The standard deviation that noise causes in the contraction's p, on that grid, if asked for.
        stages: Each stage's image, under ``"contraction"`` and ``"refinement"``.
        report: What ``report.json`` holds: the settings and why, the history, misfits, timings, warnings.
    """

    def __init__(
        self,
        recording: Recording,
        canvas: Canvas,
        sources: dict[str, Spline],
        report: dict[str, Any],
        std: np.ndarray | None,
        solution: Solution | None,
    ) -> None:
        self._sensors, self._axis_names = recording.sensors, recording.axis_names
        self._canvas, self._source, self._solution = canvas, sources[report["source"]], solution
        self.stages: dict[str, Image] = {name: canvas.image(source) for name, source in sources.items()}
        self.image: Image = self.stages[report["source"]]
        self.std: Image | None = None if std is None else canvas.masked(std)
        self.report = report

    @property
    def converged(self) -> bool:
        return self.report["converged"]

    @property
    def iterations(self) -> int:
        """The contraction's iterations; the refinement's where it ran alone."""
        return self.report["iterations"]

    @property
    def warnings(self) -> list[str]:
        return self.report["warnings"]

    @functools.cached_property
    def source(self) -> fem.Function:
        """p in the user's units, as cubic Lagrange elements, on the ``domain`` if given. Collective."""
        return self._canvas.function(self._source)

    @functools.cached_property
    def solution(self) -> fem.Function:
        """The contraction's u in the user's units, on a mesh with time as its last axis. Collective."""
        if self._solution is None:
            raise InputError("the contraction did not run, so there is no space-time solution")
        return self._solution.function()

    def save(self, folder: str | PathLike[str], *, plot: bool = True) -> None:
        """Write ``source.npz``, ``source.vti``, ``report.json`` and pictures, all or nothing. Collective."""
        write_result(
            Path(folder),
            self.stages,
            self.std,
            self.report,
            sensors=self._sensors,
            axis_names=self._axis_names,
            on_domain=self.source if self.report["settings"]["domain"] else None,
            plot=plot,
            comm=self._canvas.comm,
        )
