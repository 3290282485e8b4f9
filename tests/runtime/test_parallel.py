import dataclasses
import tracemalloc

import numpy as np
import pytest
from mpi4py import MPI

from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import fingerprint, on_root, require_same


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


@pytest.mark.parallel([2, 3])
def test_ranks_may_differ_by_rounding_and_by_nothing_else():
    comm, values = MPI.COMM_WORLD, np.array([1e5, -3.0, 0.0, np.nan, np.inf])
    is_last = comm.rank == comm.size - 1
    record = dataclasses.make_dataclass("Record", ["values", "more"])

    def compare(usual, last):
        require_same(comm, {"`thing`": last if is_last else usual})

    compare(record(values, [0.1, "a"]), record(values * (1 + 4e-16), [np.nextafter(0.1, 1), "a"]))
    compare(np.float32([1, 2]), np.nextafter(np.float32([1, 2]), 3))
    for usual, last in (
        (values, values * (1 + 1e-6)),
        (values, np.nan_to_num(values, posinf=np.inf)),
        (values, values[:-1]),
        ([0.1, "a"], [0.1, "b"]),
        (np.array([10**15]), np.array([10**15 + 1])),
        (record(values, None), values),
    ):
        with pytest.raises(InputError, match=f"`thing` differs between ranks 0 and {comm.size - 1}"):
            compare(usual, last)
