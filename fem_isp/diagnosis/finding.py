"""A reason to doubt a result, and the one rule for when a misfit is such a reason."""

from dataclasses import dataclass

# In a misfit of over this many times the noise, what is unexplained has more energy than the noise.
_ABOVE = 1.5
# A misfit of over this many times the noise is more than any error in the noise's estimate accounts for.
_FAR_ABOVE = 2.5
#: A default mesh can miss right data by this share of them.
MESH_ERROR = 0.05
# A fit that leaves this share of the signal explains next to nothing, whatever the noise.
_NOTHING = 0.9


@dataclass(frozen=True)
class Finding:
    """The ``code`` never changes, and has a row in docs/warnings.md.

    ``evidence`` is either whole sentences, or a clause that the ``remedy`` completes. With ``is_brief``, the
    warning leaves the remedy out.
    """

    code: str
    evidence: str
    remedy: str
    is_brief: bool = False

    @property
    def warning(self) -> str:
        if self.is_brief:
            return self.evidence
        return f"{self.evidence}{'' if self.evidence.endswith('.') else ':'} {self.remedy}"


def is_above(misfit: float, noise: float, allowance: float) -> bool:
    """Whether a misfit calls for a closer look. ``allowance`` is what the discretisation alone may leave."""
    return bool(misfit > max(allowance, _ABOVE * noise))


def is_far_above(misfit: float, noise: float, allowance: float = MESH_ERROR) -> bool:
    """Whether it calls for a warning. All three are relative to the signal."""
    return bool(misfit > min(max(allowance, _FAR_ABOVE * noise), _NOTHING))
