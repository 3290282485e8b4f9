import numpy as np
import pytest
import scipy.fft
from mpi4py import MPI
from scipy.ndimage import laplace

from fem_isp.refinement.slabs import Slabs


@pytest.mark.parallel([1, 2, 3])
def test_the_ranks_parts_make_the_whole():
    """The smallest shapes leave some ranks with no rows, no columns or no further unknowns."""
    comm, random = MPI.COMM_WORLD, np.random.default_rng(0)
    for shape, others in [((11,), 0), ((2,), 1), ((7, 9), 4), ((2, 2), 0), ((5, 4, 3), 2)]:
        free, values = random.random(shape) < 0.7, random.standard_normal(shape)
        slabs, unknowns = Slabs(free, comm, others), np.append(values[free], random.random(others))
        part, mine = slabs.part(unknowns), values[slabs.rows]
        assert comm.allreduce(part.size) == unknowns.size and np.array_equal(slabs.whole(part), unknowns)
        assert np.array_equal(slabs.expand(part), (values * free)[slabs.rows])
        assert slabs.laplacian(mine) == pytest.approx(laplace(values, mode="constant")[slabs.rows])
        assert slabs.sum(slabs.transform(mine) ** 3) == pytest.approx(
            np.sum(scipy.fft.dctn(values, norm="ortho") ** 3)
        )
        symbol = -sum(4 * np.sin(np.pi * cycles) ** 2 for cycles in slabs.cycles)
        assert slabs.filtered(mine, symbol) == pytest.approx(laplace(values, mode="reflect")[slabs.rows])


@pytest.mark.parallel(2)
def test_the_users_messages_are_left_alone():
    comm = MPI.COMM_WORLD
    theirs = comm.isend("mine", 1 - comm.rank)
    slabs = Slabs(np.ones(4, bool), comm)
    assert list(slabs.laplacian(np.ones(2))) == [-1, 0, 0, -1][slabs.rows]
    assert comm.recv(source=1 - comm.rank) == "mine"
    theirs.wait()
