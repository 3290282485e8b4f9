"""How a fit is steered and stopped, and how traces that are not plain pressure come about."""

from dataclasses import dataclass
from typing import NamedTuple

from fem_isp.geometry.distance_sums import Delays
from fem_isp.traces.filters import Gain
from fem_isp.traces.noise import Noise
from fem_isp.traces.recording import Recording


class StepLimit(NamedTuple):
    """A fit takes as many steps as this much ``work`` pays for, but from the ``fewest`` to the ``most``."""

    work: float
    fewest: int
    most: int


@dataclass(frozen=True, kw_only=True)
class FitPolicy:
    """The defaults suit traces that the model can explain down to their noise.

    Attributes:
        least_move: With None, held-out samples judge each round of the fit. Otherwise all samples are fitted,
            and the last round is one that moves p by less than this share of itself for each step.
        settled: A fit that is cut short counts as converged if its last five steps gained under this share.
        is_local: Whether the prior and the preconditioner follow how firmly the data hold each place.
        filters_always: Whether steps are preconditioned by wavenumber under any prior, not only a smooth one.
        closed_form_steps: The limit of steps in closed form, where work counts pairs of unknown and sensor.
    """

    least_move: float | None = None
    settled: float = 0.1
    is_local: bool = False
    filters_always: bool = False
    closed_form_steps: StepLimit | None = None

    @property
    def holds_out(self) -> bool:
        return self.least_move is None


@dataclass(frozen=True, eq=False)
class Instrument:
    """The traces that a fit is to match in place of the recording, and how the pressure gives rise to them.

    Attributes:
        noise: That of the pressure in ``recording``.
        response: The filter that takes the pressure at a sensor to its trace.
        lowest: The frequency below which the traces hold no signal.
        delays: The travel times to each sensor, which stand in for the equation's sound speed.
    """

    recording: Recording
    noise: Noise
    response: Gain
    lowest: float
    policy: FitPolicy
    delays: Delays | None = None
