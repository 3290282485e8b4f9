"""Waves that come in from outside the sensors, as further unknowns of the fit.

With both f and g, nothing need be known outside: not the source there, nor walls, nor F. A shell of
emitters around the domain sends in whatever the data ask for.
"""

import functools

import numpy as np
import scipy.sparse

from fem_isp.geometry.spline import basis
from fem_isp.marching.stepper import State, Stepper
from fem_isp.refinement.models.lattice import Lattice


class Incoming:
    """Emitters shaped like the lattice's B-splines in ``shell``, each with a cubic spline in time."""

    def __init__(self, stepper: Stepper, lattice: Lattice, shell: np.ndarray, speed: float) -> None:
        to_nodes = functools.reduce(scipy.sparse.kron, lattice.evaluation(stepper.nodes.axes)).tocsc()
        shapes = to_nodes[:, np.flatnonzero(shell)].tocsr()
        self._nodes, self._mine = np.flatnonzero(np.diff(shapes.indptr)), np.unique(shapes.indices)
        self._shapes = shapes[self._nodes][:, self._mine]
        interval = lattice.spacing / speed
        knots = interval * np.arange(-3, signal_size(stepper.times[-1], interval) + 1)
        # A shell that is pushed by da/dt sends out a wave in proportion to a.
        self._pushes = np.diff(basis(knots, stepper.times).toarray(), axis=0) * stepper.dt / interval
        self._shape = (self._pushes.shape[1], shapes.shape[1])
        self.size = self._shape[0] * self._shape[1]

    def set_signals(self, unknowns: np.ndarray) -> None:
        self._signals = self._pushes @ unknowns.reshape(self._shape)[:, self._mine]
        self._duals = np.zeros_like(self._signals)

    def push(self, n: int, state: State) -> None:
        """Add the emitters' part to the outcome of step n."""
        kick = self._shapes @ self._signals[n]
        state.u[self._nodes] += kick
        state.increment[self._nodes] += kick

    def pull(self, n: int, dual: State) -> None:
        """The transpose of ``push``."""
        self._duals[n] = (dual.u[self._nodes] + dual.increment[self._nodes]) @ self._shapes

    def gradient(self) -> np.ndarray:
        """This rank's contribution, once every step has been pulled."""
        gradient = np.zeros(self._shape)
        gradient[:, self._mine] = self._pushes.T @ self._duals
        return gradient.ravel()


def signal_size(duration: float, interval: float) -> int:
    """The unknowns of each emitter: the cubic B-splines, ``interval`` apart, that cover the record."""
    return int(np.ceil(duration / interval - 1e-6)) + 3
