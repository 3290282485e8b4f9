"""A misfit that noise does not account for, in words, with its likeliest cause."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np

from fem_isp.diagnosis.causes import Budget, Cause, Refit, likely_causes
from fem_isp.diagnosis.finding import Finding
from fem_isp.planning.survey import Survey

# A cause that explains over this share of the misfit is reported as its whole explanation.
_WHOLE = 0.9
# Other causes are named too if the share that they explain is within this much of the likeliest's.
_RIVAL = 0.1


@dataclass(frozen=True, kw_only=True)
class Symptom:
    """A stage's sign that its model misses the data.

    Attributes:
        misfit: Relative to the signal, where the stage can tell.
        is_large: Whether it is far above the noise, and so calls for a warning even if no cause is found.
        is_rough: Whether even a fit that bends the equation misses the traces.
        refit: Sets up the search for a cause, if there is a sign of one. Collective.
        of: Words that say whose misfit it is, unless it is the one in the run's summary.
    """

    misfit: float | None
    is_large: bool
    is_rough: bool = False
    refit: Callable[[], Refit] | None = None
    of: str = ""

    @property
    def headline(self) -> str:
        if not self.is_large:
            return "The model misses the data in a way that noise does not."
        share = "" if self.misfit is None else f", {self.misfit:.0%} of the signal,"
        return f"The misfit{self.of if share else ''}{share} is far above the noise."


@dataclass(frozen=True)
class Diagnosis:
    """``is_explained`` says that a fault was named, which makes any other sign of a misfit redundant.

    ``misfits`` are those of the contraction's source that were measured to judge it, by their report's keys.
    """

    findings: list[Finding] = field(default_factory=list)
    causes: list[Cause] = field(default_factory=list)
    is_explained: bool = False
    misfits: dict[str, float] = field(default_factory=dict)


def explain(symptom: Symptom, survey: Survey, budget: Budget, gains: Finding | None) -> Diagnosis:
    """Look for the cause by fitting again within the budget. Uneven ``gains`` may be one. Collective."""
    headline, causes = symptom.headline, []
    if symptom.refit and budget.allows_another():
        causes = likely_causes(symptom.refit(), np.argsort(survey.order)[::-1][survey.order], budget)
    rivals = [_described(each, survey) for each in causes if each.explains > causes[0].explains - _RIVAL]
    if causes and causes[0].explains > _WHOLE:
        remedy = f"The likeliest cause: {'. This explains nearly as much: '.join(rivals)}."
        return Diagnosis([Finding("misfit-explained", headline, remedy)], causes, is_explained=True)
    if gains and (symptom.is_large or symptom.is_rough):
        return Diagnosis([replace(gains, evidence=f"{headline} {gains.evidence}")], causes, is_explained=True)
    if not (symptom.is_large or causes):
        return Diagnosis()
    suspects = (
        "F, the sound speed or its map may be wrong, or the sensors' positions, normals or order; or sources "
        "lie outside the region or the plane."
    )
    if rivals:
        suspects += f" Part of it is explained by this: {'; or '.join(rivals)}."
    if symptom.refit and budget.is_spent:
        suspects += " Other faults were not ruled out, since the search for a cause did not finish."
    return Diagnosis([Finding("misfit", headline, suspects)], causes)


def _described(cause: Cause, survey: Survey) -> str:
    size, wave = cause.size, survey.wave
    match cause.kind:
        case "speed":
            is_uniform = wave.coefficient is None and isinstance(wave.sound_speed, Real | None)
            speed = survey.speed * (1 + size)
            remedy = f"try `sound_speed={speed:.4g}`" if is_uniform else "scale `sound_speed`"
            way = "higher" if size > 0 else "lower"
            return f"the sound speed is about {abs(size):.1%} {way} than given ({remedy})"
        case "delay":
            way = "late" if size > 0 else "early"
            return f"a delay, with the traces about {abs(size):.2g} {way} (add {-size:.2g} to `time_offset`)"
        case "derivative" if size < -1:
            return "the normal derivative may be wrong in sign (it must be taken along outward normals)"
        case "derivative":
            return f"the normal derivative may be wrong in scale (multiply it by about {1 + size:.2g})"
    return "the traces are in the reverse order of the sensors (reverse `sensors`)"
