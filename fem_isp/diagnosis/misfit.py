"""A misfit that noise does not account for, in words, with its likeliest cause."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fem_isp.diagnosis.causes import WHOLE, Budget, Cause, Refit, likely_causes
from fem_isp.diagnosis.finding import Finding
from fem_isp.planning.survey import Survey

# Other causes are named too if the share that they explain is within this much of the likeliest's.
_RIVAL = 0.1
# Hard walls are named if they explain this share. With g = 0, other faults lose up to half of theirs too.
_WALLS = 0.75
HARD_WALLS = "If the sensors stand on hard walls, give zeros as their normal derivative."
_VELOCITY = "give `initial_velocity`, or find it with `initial_velocity_weight=0`"


@dataclass(frozen=True, kw_only=True)
class Symptom:
    """A stage's sign that its model misses the data.

    Attributes:
        misfit: Relative to the signal, where the stage can tell.
        is_large: Whether it is far above the noise, and so calls for a warning even if no cause is found.
        is_rough: Whether even a fit that bends the equation misses the traces.
        refit: Sets up the search for a cause, if there is a sign of one. Collective.
        of: Words that say whose misfit it is, unless it is the one in the run's summary.
        walls: Tries hard walls in place of free space, if they may be the cause. Collective.
    """

    misfit: float | None
    is_large: bool
    is_rough: bool = False
    refit: Callable[[], Refit] | None = None
    of: str = ""
    walls: Callable[[], Cause] | None = None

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


def explain(symptom: Symptom, survey: Survey, budget: Budget | None, gains: Finding | None) -> Diagnosis:
    """Look for the cause by fitting again, if there is a budget. Uneven ``gains`` may be one. Collective."""
    headline, causes = symptom.headline, []
    if symptom.walls and budget and budget.allows_another() and (walls := symptom.walls()).explains > _WALLS:
        headline, causes = replace(symptom, is_large=True).headline, [walls]
    elif symptom.refit and budget and budget.allows_another():
        # Reversal would move a gap's zeros to working sensors, and less signal passes for a better fit.
        has_gap = survey.boundary.has_gap(survey.present.all(axis=0))
        backwards = None if has_gap else np.argsort(survey.order)[::-1][survey.order]
        causes = likely_causes(symptom.refit(), backwards, budget)
    rivals = [each for each in causes if each.explains > causes[0].explains - _RIVAL]
    is_whole, is_enough = bool(causes) and causes[0].explains > WHOLE, any(each.is_enough for each in rivals)
    # A wave that is late or early is one with another initial velocity, so a velocity explains all that a
    # delay does. Only a delay that leaves nothing to explain is the likelier of the two.
    is_shifted = bool(causes) and causes[0].kind == "delay"
    advised = [each for each in rivals if is_enough or not (is_shifted or each.kind == "delay")]
    # Any fault of g, such as zeros or wrong normals on a stretch, is mended in part by a smaller g.
    named = [_described(each, survey) for each in advised if is_whole or each.kind != "derivative"]
    if named and is_whole:
        remedy = f"The likeliest cause: {'. This explains nearly as much: '.join(named)}."
        kinds = {each.kind for each in rivals}
        if "delay" in kinds or ("speed" in kinds and not is_enough):
            also = "" if survey.wave.westervelt is None else ", or a wrong `westervelt`"
            remedy += (
                f" But a speed that is wrong in only a part of the domain can look the same{also}. So can a "
                f"wrong initial velocity: {_VELOCITY}."
            )
        return Diagnosis([Finding("misfit-explained", headline, remedy)], causes, is_explained=True)
    if gains and (symptom.is_large or symptom.is_rough):
        return Diagnosis([replace(gains, evidence=f"{headline} {gains.evidence}")], causes, is_explained=True)
    if not (symptom.is_large or causes):
        return Diagnosis()
    remedy = _suspects(survey)
    if named:
        remedy += f" Part of it is explained by this: {'; or '.join(named)}."
    elif is_shifted:
        remedy += " The traces seem shifted in time, but no shift mends them: a velocity can do that."
    if symptom.refit and (not budget or budget.is_spent):
        why = "did not finish" if budget else "was turned off by `find_causes=False`"
        remedy += f" Other faults were not ruled out, since the search for a cause {why}."
    return Diagnosis([Finding("misfit", headline, remedy)], causes)


def _suspects(survey: Survey) -> str:
    """What may cause a misfit that no one fault explains."""
    found = [
        "F, the sound speed or its map may be wrong, or the sensors' positions, normals or order; or sources "
        "lie outside the region or the plane."
    ]
    if not survey.lacks_velocity:
        found.append(f"The initial velocity may be wrong: {_VELOCITY}.")
    if survey.has_walls:
        found.insert(0, "Zeros in f or g are taken for a wall: give NaN where either was not measured.")
    else:
        found.append("Walls or other things outside the sensors may echo.")
    return " ".join(found + [HARD_WALLS] * (survey.recording.normal_derivative is None))


def _described(cause: Cause, survey: Survey) -> str:
    size = cause.size
    match cause.kind:
        case "speed":
            way, remedy = "higher" if size > 0 else "lower", f"multiply `sound_speed` by {1 + size:.4g}"
            if survey.wave.coefficient is not None:
                remedy = f"divide `coefficient` by {(1 + size) ** 2:.4g}"
            elif survey.is_uniform:
                remedy = f"try `sound_speed={survey.speed * (1 + size):.4g}`"
            return f"the sound speed is about {abs(size):.1%} {way} than given ({remedy})"
        case "delay":
            way = "late" if size > 0 else "early"
            return f"a delay, with the traces about {abs(size):.2g} {way} (add {-size:.2g} to `time_offset`)"
        case "derivative" if size < -1:
            return "the normal derivative may be wrong in sign (it must be taken along outward normals)"
        case "derivative":
            return f"the normal derivative may be wrong in scale (multiply it by about {1 + size:.2g})"
        case "walls":
            return "the sensors stand on hard walls (give zeros as their normal derivative)"
    return "the traces are in the reverse order of the sensors (reverse `sensors`)"
