"""The contraction that a scan passes over, which runs only if a program reads its solution.

Programs written for the first release count on ``Result.solution`` and ``Solver.ksp`` for such scans.
"""

import weakref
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
    """Runs on the solver's own ``stage``, or on a new one once the solver has gone on to other work.

    The stage is held weakly, so that a result which is kept does not keep its factors in memory.
    """

    def __init__(self, plan: Plan, stage: ContractionStage) -> None:
        self._survey, self._stage = plan.survey, weakref.WeakSet([stage])
        cells = min(_CELLS, tuning.CELLS[plan.survey.recording.dimension][1])
        self._job = replace(plan.job, contraction=replace(plan.job.contraction, cells=cells))
        self._answer: tuple[Solution, Spline] | None = None

    def __call__(self) -> tuple[Solution, Spline]:
        """Collective."""
        if self._answer is None:
            stage = next(iter(self._stage), None) or ContractionStage()
            plan = contraction_for(self._survey, self._job, None, memory.available(self._job.comm))
            stage.prepare(plan, Timings())
            contracted = stage.run(Timings())
            self._answer = contracted.solution, contracted.source
            if not self._stage:
                stage.release()
        return self._answer

    def leave_solver(self) -> None:
        self._stage.clear()
