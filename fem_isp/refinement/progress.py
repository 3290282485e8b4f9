"""How far a fit has come, in the form in which a checkpoint keeps it."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Protocol

import numpy as np


class Store(Protocol):
    """Keeps one job's progress from one run to the next."""

    def save(self, job: np.ndarray, arrays: dict[str, np.ndarray]) -> None: ...

    def load(self, job: np.ndarray, suits: Callable[..., bool]) -> dict[str, np.ndarray] | None: ...


@dataclass
class FitState:
    """All that a fit needs in order to go on.

    Attributes:
        held_out: The start's misfit, then each iterate's. Samples that are not yet in use count as missed.
        end: The time up to which the record is in use: 0 until it starts to grow, and infinity once it has.
        grown: The last step that used only a part of the record.
        round_ends: The steps at which each round on the whole record ended.
        is_settled: Whether more steps would gain little, once the fit has run.
    """

    current: np.ndarray
    held_out: list[float]
    end: float = np.inf
    grown: int = 0
    round_ends: list[int] = field(default_factory=list)
    prior_weight: float = 0.0
    converged: bool = False
    is_settled: bool = False

    @property
    def iterations(self) -> int:
        return len(self.held_out) - 1

    @property
    def is_growing(self) -> bool:
        return 0 < self.end < np.inf

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(value) for name, value in vars(self).items() if name != "is_settled"}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "FitState":
        """What an earlier release did not store keeps its default."""
        stored = {each.name: arrays[each.name].tolist() for each in fields(cls)[1:] if each.name in arrays}
        return cls(arrays["current"], **stored)
