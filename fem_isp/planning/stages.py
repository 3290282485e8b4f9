"""Which stages run. docs/method.md has this as a table."""

from numbers import Real
from typing import NamedTuple

import numpy as np

from fem_isp.contraction.settings import Contraction
from fem_isp.equation.local import is_local
from fem_isp.geometry.enclosure import Enclosure
from fem_isp.planning.job import Job
from fem_isp.planning.survey import Survey
from fem_isp.runtime.errors import InputError

# The contraction needs sensors on this share of their circle or box. It still helps with a line, which is one
# side of the box that it faces.
_LEAST_COVERAGE = 0.2

_FROM_ZERO = "the refinement was asked to start from zero"
_PARTIAL_DATA = "the `theorem` does not cover partial data"
TOO_OPEN = "the working sensors surround too little of the source for the contraction"


class Stages(NamedTuple):
    """Which of the two run, and why.

    Attributes:
        defers: Whether the contraction runs after all if a program reads its solution.
        is_coarse: Whether a closed array's contraction runs on a coarse mesh, only to give the fit a start.
    """

    contracts: bool
    refines: bool
    reason: str
    defers: bool = False
    is_coarse: bool = False


def choose_stages(survey: Survey, job: Job, enclosure: Enclosure | None) -> Stages:
    """The first rule that applies decides."""
    refines = job.asks_for_refinement
    if not job.may_refine and (enclosure or survey.surrounds):
        if enclosure and job.contraction.theorem:
            raise InputError(f"{_PARTIAL_DATA}, and `refinement=False` leaves no other stage")
        return Stages(True, False, "the contraction alone was asked for")
    if enclosure or not survey.surrounds:
        return _for_open_array(survey, job, enclosure)
    if job.draws:
        return Stages(True, refines, "`uncertainty` needs the contraction")
    if job.refinement.start == "zero":
        return Stages(False, True, _FROM_ZERO)
    is_linear = survey.forcing.is_zero and not job.wave.unknowns
    if refines and is_linear and survey.recording.normal_derivative is None:
        return Stages(False, True, "the equation is linear, so the refinement needs no starting guess")
    if refines:
        return Stages(True, True, "the refinement was asked for, and the contraction gives its start")
    if job.brief.fit_alone and not given_settings(job.contraction):
        return Stages(False, True, job.brief.fit_alone, defers=True)
    return Stages(True, False, "the sensors surround the source; `refinement` adds fine detail")


def _for_open_array(survey: Survey, job: Job, enclosure: Enclosure | None) -> Stages:
    if survey.has_walls and not np.nan_to_num(survey.recording.pressure).any():
        raise InputError(
            "f = 0 shows a wall, but the sensors cover only a part of it: list the rest as sensors too, with "
            "f = 0 and with NaN for the normal derivative"
        )
    reason = None
    if enclosure is None:
        reason = TOO_OPEN
    elif job.refinement.start == "zero":
        reason = _FROM_ZERO
    elif job.contraction.theorem:
        reason = _PARTIAL_DATA
    elif is_own_problem(survey, job):
        return Stages(True, job.asks_for_refinement, "the refinement would leave out what you have added")
    elif job.draws or given_settings(job.contraction):
        return Stages(True, True, "the contraction was asked for, and an open array needs the refinement too")
    elif survey.forcing.is_linear and not job.wave.unknowns:
        reason = "the array is open and the equation linear, so no starting guess is needed"
    elif enclosure.coverage < _LEAST_COVERAGE:
        reason = TOO_OPEN
    if reason and not job.may_refine:
        raise InputError(f"`refinement=False` asks for the contraction alone, but {reason}")
    if reason and job.draws:
        raise InputError(f"`uncertainty` covers the contraction alone, and {reason}")
    return Stages(not reason, True, reason or "the array is open, so the contraction only gives a start")


def for_strong_wave(survey: Survey, job: Job, reason: str) -> Stages | None:
    """The stages that stand in for a closed array's contraction, if the user has left the choice to us."""
    is_ours = job.may_refine and not (job.draws or given_settings(job.contraction))
    if not (is_ours and survey.can_march) or (survey.forcing.is_zero and not job.wave.unknowns):
        return None
    if survey.forcing.is_linear and not job.wave.unknowns:
        return Stages(False, True, f"{reason}, and a linear equation needs no starting guess", defers=True)
    return Stages(
        True, True, f"{reason}, so a coarse one starts the fit (`refinement=False` overrides)", is_coarse=True
    )


def is_own_problem(survey: Survey, job: Job) -> bool:
    """Whether the user has changed the problem in a way that only the contraction takes in."""
    settings, has_local_f = job.contraction, is_local(survey.wave, survey.recording.dimension)
    return bool(settings.terms or settings.regulariser or not survey.knows_velocity or not has_local_f)


def given_settings(settings: Contraction) -> list[str]:
    """Those that are not the defaults. Whoever sets any wants the contraction to run."""
    defaults = vars(Contraction())
    return [
        name
        for name, value in vars(settings).items()
        if value is not defaults[name]
        and not (isinstance(value, str | Real | tuple | dict) and value == defaults[name])
    ]
