import numpy as np
import pytest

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
