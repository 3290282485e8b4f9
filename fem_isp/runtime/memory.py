"""How much memory the ranks may still take, under the caps of the machine, a container and ``ulimit``."""

import itertools
import math
import resource
from pathlib import Path

import psutil
from mpi4py import MPI

from fem_isp.runtime.errors import MemoryLimitError

_UNTOUCHED = 350 * 2**20  # Bytes that ulimit counts but are never touched: BLAS buffers, stacks, libraries.
# A control group's files, in cgroup v2 and v1: its caps, its usage, and the caches that the kernel can free.
# memory.high counts as a cap: beyond it a process is not killed, but slowed to a crawl.
_V2 = ("memory.max", "memory.high"), "memory.current", ("inactive_file", "active_file", "slab_reclaimable")
_V1 = ("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")
_GROUP_FILES = {"": _V2, "memory": _V1}

_least_untouched = math.inf  # The fewest such bytes that this process has been seen to hold.


def available(comm: MPI.Comm) -> float:
    """Bytes for all ranks together, if each takes an equal share. Collective."""
    global _least_untouched
    hosts = comm.allgather(MPI.Get_processor_name())
    shared = min(psutil.virtual_memory().available, container_headroom())
    share = shared / hosts.count(hosts[comm.rank])
    used = psutil.Process().memory_info()
    # What an earlier run has added to the untouched bytes is counted as taken, and will not be added again.
    _least_untouched = min(_least_untouched, used.vms - used.rss)
    to_come = max(0.0, _UNTOUCHED - (used.vms - used.rss - _least_untouched))
    for limit, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", 0))):
        cap = resource.getrlimit(limit)[0]
        if cap != resource.RLIM_INFINITY:
            share = min(share, cap - taken - to_come)
    return max(0.0, comm.allreduce(share, op=MPI.MIN) * comm.size)


def container_headroom(
    root: Path = Path("/sys/fs/cgroup"), groups: Path = Path("/proc/self/cgroup")
) -> float:
    """The bytes left under the tightest control group (version 1 or 2) that holds this process."""
    headroom = float("inf")
    for line in groups.read_text().splitlines() if groups.exists() else ():
        _, controller, path = line.split(":", 2)
        if controller not in _GROUP_FILES:
            continue
        caps, usage, caches = _GROUP_FILES[controller]
        group = Path(path.lstrip("/"))
        for part, cap in itertools.product((group, *group.parents), caps):
            folder = root / controller / part
            try:
                left = int((folder / cap).read_text()) - int((folder / usage).read_text())
                statistics = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
            except (OSError, ValueError):  # No such group here, or "max".
                continue
            headroom = min(headroom, left + sum(int(statistics.get(cache, 0)) for cache in caches))
    return headroom


def shortage(task: str, needed: float, left: float, remedy: str) -> MemoryLimitError:
    return MemoryLimitError(
        f"{task} needs about {needed / 2**30:.3g} GiB of memory, but {left / 2**30:.3g} GiB is "
        f"available: {remedy}"
    )


def require(needed: float, comm: MPI.Comm, task: str, remedy: str) -> None:
    """Refuse a task that cannot fit. Collective."""
    if needed > (left := available(comm)):
        raise shortage(task, needed, left, remedy)
