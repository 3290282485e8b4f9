"""Which stages run. docs/method.md has this as a table."""

from numbers import Real
from typing import NamedTuple

from fem_isp.contraction.settings import Contraction
from fem_isp.planning.job import Job
from fem_isp.planning.survey import Survey
from fem_isp.runtime.errors import InputError
from fem_isp.scans.scan import Scan

# An array that spans more wavelengths than this resolves more than a quick contraction does, and the
# closed-form fit gets there in a fraction of the time.
_FINE_DETAIL = 12

NOT_SURROUNDED = "the working sensors do not surround the source, so the contraction does not apply"


class Stages(NamedTuple):
    """With ``defers``, the contraction runs after all if a program reads its solution."""

    contracts: bool
    refines: bool
    reason: str
    defers: bool = False


def choose_stages(survey: Survey, job: Job) -> Stages:
    """The first rule that applies decides."""
    refines, scan = job.asks_for_refinement, survey.scan
    if not survey.surrounds:
        if job.draws:
            raise InputError(f"`uncertainty` covers the contraction alone, and {NOT_SURROUNDED}")
        return Stages(False, True, NOT_SURROUNDED)
    if job.draws:
        return Stages(True, refines, "`uncertainty` needs the contraction")
    if job.refinement.start == "zero":
        return Stages(False, True, "the refinement was asked to start from zero")
    if refines and survey.recording.normal_derivative is None and survey.forcing.is_zero:
        return Stages(False, True, "the equation is linear, so the refinement needs no starting guess")
    if refines:
        return Stages(True, True, "the refinement was asked for, and the contraction gives its start")
    if scan and _is_beyond_contraction(scan) and not given_settings(job.contraction):
        reason = "the equation is linear, and the scan is beyond what a quick contraction can model"
        return Stages(False, True, reason, defers=True)
    return Stages(True, False, "the sensors surround the source; `refinement` adds fine detail")


def _is_beyond_contraction(scan: Scan) -> bool:
    return scan.is_measured or scan.sensors.in_3d or scan.wavelengths > _FINE_DETAIL


def given_settings(settings: Contraction) -> list[str]:
    """Those that are not the defaults. Whoever sets any wants the contraction to run."""
    defaults = vars(Contraction())
    return [
        name
        for name, value in vars(settings).items()
        if value is not defaults[name]
        and not (isinstance(value, str | Real | tuple | dict) and value == defaults[name])
    ]
