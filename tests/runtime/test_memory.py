from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from fem_isp.runtime import memory


@pytest.mark.parametrize(
    ("group", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_container_cap_counts_less_what_is_used_and_not_cache(tmp_path, group, folder, names):
    (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "cgroup").write_text(f"1:cpu:/\n{group}\n")
    (tmp_path / folder / names[0]).write_text("1000\n")
    (tmp_path / folder / names[1]).write_text("400\n")
    (tmp_path / folder / "memory.stat").write_text(f"anon 5\n{names[2]} 150\n")
    assert memory.container_headroom(tmp_path, tmp_path / "cgroup") == 750
    (tmp_path / folder / names[0]).write_text("max\n")
    assert memory.container_headroom(tmp_path, tmp_path / "cgroup") == np.inf


def test_the_soft_cap_holds_too_and_all_that_can_be_reclaimed_is_free(tmp_path):
    statistics = "anon 100\nshmem 40\ninactive_file 150\nactive_file 90\nslab_reclaimable 20\n"
    files = {"cgroup": "0::/", "memory.current": "400", "memory.high": "500", "memory.stat": statistics}
    for hard, expected in (("max", 360), ("1000", 360), ("450", 310)):
        for name, text in (files | {"memory.max": hard}).items():
            (tmp_path / name).write_text(text)
        assert memory.container_headroom(tmp_path, tmp_path / "cgroup") == expected


def test_under_a_ulimit_the_buffers_of_an_earlier_run_are_not_counted_twice(monkeypatch):
    used = SimpleNamespace(vms=500 * 2**20, rss=100 * 2**20)
    monkeypatch.setattr(memory, "_least_untouched", np.inf)
    monkeypatch.setattr(memory.psutil.Process, "memory_info", lambda process: used)
    monkeypatch.setattr(memory.resource, "getrlimit", lambda limit: (1000 * 2**20, -1))
    before = memory.available(MPI.COMM_SELF)
    used.vms += 300 * 2**20
    assert memory.available(MPI.COMM_SELF) == before == 150 * 2**20
