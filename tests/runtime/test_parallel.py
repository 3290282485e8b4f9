import dataclasses
import tracemalloc

import numpy as np
import pytest
from mpi4py import MPI

from fem_isp.runtime.parallel import fingerprint, on_root


@pytest.mark.parallel(2)
def test_arrays_travel_outside_the_pickle_which_older_mpis_limit_to_2_gib():
    comm, sent = MPI.COMM_WORLD, np.arange(2.0**21)
    tracemalloc.start()
    received = on_root(comm, lambda: sent)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(received, sent)
    assert received.flags.writeable
    assert peak < (comm.rank + 0.1) * sent.nbytes


def test_fingerprints_follow_the_content_alone():
    table, record = np.arange(6.0).reshape(2, 3), dataclasses.make_dataclass("Record", ["values"])
    different = [None, 0, 1e-300, "0", [0], [[0]], print, table, table.T, table.ravel(), {"a": 0}, {"b": 0}]
    different += [record(table), record(-table), np.empty((0, 3))]
    assert len(set(map(fingerprint, different))) == len(different)
    for one, other in ((1, 1.0), (table, np.asfortranarray(table)), ({"a": 1, "b": 2}, {"b": 2, "a": 1})):
        assert fingerprint(one) == fingerprint(other)
