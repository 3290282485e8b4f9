"""Waves that come in from outside the sensors, as further unknowns of the fit.

With both f and g, nothing need be known outside: not the source there, nor walls, nor F. A shell of
emitters around the domain sends in whatever the data ask for.
"""

import functools

import numpy as np
import scipy.sparse

from fem_isp.geometry.spline import basis
from fem_isp.marching.stepper import Signals, Stepper
from fem_isp.refinement.models.lattice import Lattice


class Incoming:
    """Emitters shaped like the lattice's B-splines in ``shell``, each with a cubic spline in time."""

    def __init__(self, stepper: Stepper, lattice: Lattice, shell: np.ndarray, speed: float) -> None:
        to_nodes = functools.reduce(scipy.sparse.kron, lattice.evaluation(stepper.nodes.axes)).tocsc()
        shapes = to_nodes[:, np.flatnonzero(shell)].tocsr()
        self._mine = np.unique(shapes.indices)
        # A kick changes both u and its increment.
        mine = shapes[:, self._mine].T.tocsr()
        self._matrix = stepper.on_state(mine, 0) + stepper.on_state(mine, 1)
        interval = lattice.spacing / speed
        knots = interval * np.arange(-3, signal_size(stepper.times[-1], interval) + 1)
        # A shell that is pushed by da/dt sends out a wave in proportion to a.
        self._pushes = np.diff(basis(knots, stepper.times).toarray(), axis=0) * stepper.dt / interval
        self._shape = (self._pushes.shape[1], shapes.shape[1])
        self.size = self._shape[0] * self._shape[1]

    def emitters(self, unknowns: np.ndarray) -> Signals:
        """Those that reach this rank's nodes."""
        return Signals(self._matrix, self._pushes @ unknowns.reshape(self._shape)[:, self._mine])

    def gradient(self, duals: np.ndarray) -> np.ndarray:
        """The transpose of ``emitters``: this rank's contribution."""
        gradient = np.zeros(self._shape)
        gradient[:, self._mine] = self._pushes.T @ duals
        return gradient.ravel()


def signal_size(duration: float, interval: float) -> int:
    """The unknowns of each emitter: the cubic B-splines, ``interval`` apart, that cover the record."""
    return int(np.ceil(duration / interval - 1e-6)) + 3
