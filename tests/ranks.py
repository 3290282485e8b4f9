"""Comparing one rank's answer with that of all ranks."""

from exact import distance
from mpi4py import MPI


def largest_difference(solve, cases):
    """``solve(case, comm)`` gives a result. The ranks share out the serial solves."""
    comm = MPI.COMM_WORLD
    alone = {k: solve(cases[k], MPI.COMM_SELF).image.values for k in range(comm.rank, len(cases), comm.size)}
    together = [solve(case, comm).image.values for case in cases]
    differences = comm.allreduce([distance(together[k], values) for k, values in alone.items()])
    assert len(differences) == len(cases) and all(each >= 0 for each in differences)
    return max(differences)
