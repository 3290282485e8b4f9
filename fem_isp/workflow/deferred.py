"""The contraction that a scan passes over, which runs only if a program reads its solution.

Programs written for the first release count on ``Result.solution`` and ``Solver.ksp`` for such scans.
"""

from dataclasses import replace

from fem_isp.contraction.planning import tuning
from fem_isp.contraction.solution import Solution
from fem_isp.contraction.stage import ContractionStage
from fem_isp.geometry.spline import Spline
from fem_isp.planning.plan import Plan, contraction_for
from fem_isp.runtime import memory
from fem_isp.runtime.timing import Timings

# A contraction on this many cells takes under a minute.
_CELLS = 24


class DeferredContraction:
    """A result keeps this, so it holds no stage and no factors. Running it is collective."""

    def __init__(self, plan: Plan) -> None:
        self._survey = plan.survey
        cells = min(_CELLS, tuning.CELLS[plan.survey.recording.dimension][1])
        self._job = replace(plan.job, contraction=replace(plan.job.contraction, cells=cells))
        self._answer: tuple[Solution, Spline] | None = None

    def __call__(self) -> tuple[Solution, Spline]:
        if self._answer is None:
            self._answer = self.run_on(stage := ContractionStage())
            stage.release()
        return self._answer

    def run_on(self, stage: ContractionStage) -> tuple[Solution, Spline]:
        plan = contraction_for(self._survey, self._job, None, memory.available(self._job.comm))
        stage.prepare(plan, Timings())
        contracted = stage.run(Timings())
        self._answer = contracted.solution, contracted.source
        return self._answer
