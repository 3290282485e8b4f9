"""Whether the constants that were found can be trusted."""

from collections.abc import Collection, Iterator

import numpy as np

from fem_isp.contraction.misfits import BLURRED_REPLAY, NOISY_REPLAY
from fem_isp.diagnosis.finding import Finding, is_far_above
from fem_isp.equation.unknowns import spoken
from fem_isp.estimation.estimate import Estimate

# A constant is undetermined if its standard error exceeds this fraction of its range: ±2 errors then span it.
_MAX_STANDARD_ERROR = 0.25
_AT_END = 1e-4  # A value within this fraction of its range from an end lies at that end.
_MAX_CORRELATION = 0.95  # Two constants that correlate by more than this are known only in combination.


def findings(estimate: Estimate, codes: Collection[str]) -> Iterator[Finding]:
    """``codes`` are those of the run's other findings."""
    names, searched, has_misfit = list(estimate.wave.unknowns), estimate.searched, "misfit" in codes
    if searched and not estimate.refined:
        noise = searched.plan.contraction.data.relative_noise
        allowed = BLURRED_REPLAY if "mesh-too-coarse" in codes else NOISY_REPLAY
        has_misfit |= is_far_above(searched.misfit, noise, allowed)
    if has_misfit:
        misfit = estimate.refined.misfit if estimate.refined else searched.misfit if searched else 1.0
        yield Finding(
            "unknowns-explain-nothing",
            f"No value of {_listed(names)} that was tried explains the data: the best leaves {misfit:.0%} "
            "of them, so it and its standard error mean little.",
            "Check F, and the ranges in `unknowns`: one that is far too wide can hide the value.",
        )
    has_errors = bool(estimate.refined or (searched and searched.covariance is not None))
    if not searched:
        yield Finding(
            "unknowns-not-searched",
            f"There are too few sensors for a search, so the fit of {_listed(names)} began in mid-range, and "
            "may have ended far from the truth, whatever its standard error.",
            "Try narrower ranges in `unknowns`, in several places.",
        )
    elif not has_errors:
        evidence = f"The contraction does not settle, so the search gives {_listed(names)} only roughly"
        yield Finding("unknowns-rough", evidence, "add `refinement`, which also gives standard errors.")
    vague = _vague(estimate) if has_errors and not has_misfit else []
    for k, (name, symbol) in enumerate(estimate.wave.unknowns.items()):
        share = (estimate.values[k] - symbol.lower) / (symbol.upper - symbol.lower)
        if k not in vague and not _AT_END < share < 1 - _AT_END:
            yield Finding(
                "unknown-at-end",
                f"The best value of {name}, {estimate.values[k]:.4g}, lies at the "
                f"{'lower' if share < 0.5 else 'upper'} end of its range",
                "widen the range in `unknowns`, unless no value lies beyond.",
            )
    if vague:
        yield _undetermined(estimate, vague)
    elif searched and searched.rival is not None and not has_misfit:
        rival = spoken(dict(zip(names, searched.rival, strict=True)))
        evidence = f"The data do not tell the values that were found from {rival}, which fits about as well"
        yield Finding("unknowns-undetermined", evidence, "narrow the ranges in `unknowns` to one of the two.")


def _vague(estimate: Estimate) -> list[int]:
    """The constants that noise, or the misfit that is left, could move across their range."""
    widths = np.array([each.upper - each.lower for each in estimate.wave.unknowns.values()])
    is_vague = estimate.standard_errors > _MAX_STANDARD_ERROR * widths
    if estimate.searched and estimate.leeway is not None:
        is_vague |= estimate.searched.beyond_noise * estimate.leeway > widths
    return np.flatnonzero(is_vague).tolist()


def _undetermined(estimate: Estimate, vague: list[int]) -> Finding:
    names = list(estimate.wave.unknowns)
    ties = np.abs(np.nan_to_num(estimate.correlations)) > _MAX_CORRELATION
    if estimate.searched and estimate.searched.ties is not None:
        ties |= estimate.searched.ties
    tied = [k for k in range(len(names)) if any(ties[k, j] and ties[j].sum() > 1 for j in vague)]
    alone, parts = [names[k] for k in vague if k not in tied], []
    if tied:
        parts.append(f"The data determine only a combination of {_listed([names[k] for k in tied])}.")
    if alone:
        listed = _listed(alone)
        parts.append(f"The data do not determine {listed}: any value in the range fits about as well.")
    are_several = len(vague) > 1 or tied
    remedy = "Put a number in place of one of them." if are_several else "Do not rely on its value."
    return Finding("unknowns-undetermined", " ".join(parts), remedy)


def _listed(names: list[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)
