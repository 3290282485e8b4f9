"""One decision of a plan."""

from typing import Any, NamedTuple


class Choice(NamedTuple):
    """``value`` can be written as JSON. ``reason`` names the keyword that overrides it, if one does."""

    value: Any
    reason: str

    def __str__(self) -> str:
        values = self.value if isinstance(self.value, list) else [self.value]
        words = (f"{each:.4g}" if isinstance(each, float) else str(each) for each in values)
        return f"{' '.join(words)}; {self.reason}"


type Choices = dict[str, Choice]  #: A plan's choices, by name.
