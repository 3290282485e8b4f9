import numpy as np
import pytest
from mpi4py import MPI

from fem_isp.io.checkpoints import Checkpoint, remove_checkpoints

JOB = np.arange(3.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda path: path.write_text("notes"),
        lambda path: np.savez(path, job=JOB, weights=JOB),
        lambda path: path.mkdir(),
        lambda path: path.symlink_to("nowhere"),
    ],
)
def test_a_users_file_of_the_same_name_is_neither_replaced_nor_removed(tmp_path, make):
    make(theirs := tmp_path / "checkpoint.npz")
    before = theirs.lstat()
    assert Checkpoint(tmp_path, "", MPI.COMM_SELF).load(JOB) is None
    for variant, step in [("", 1.0), ("", 2.0), ("-open", 3.0)]:
        Checkpoint(tmp_path, variant, MPI.COMM_SELF).save(JOB, {"held_out": np.array(step)})
    assert Checkpoint(tmp_path, "", MPI.COMM_SELF).load(JOB) == {"held_out": 2.0}
    assert len(list(tmp_path.iterdir())) == 3
    remove_checkpoints(tmp_path)
    assert list(tmp_path.iterdir()) == [theirs]
    assert (theirs.lstat().st_ino, theirs.lstat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
