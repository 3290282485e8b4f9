import shutil

import numpy as np
import pytest
from mpi4py import MPI

from fem_isp.io.checkpoints import Checkpoint, checkpoints_removed

JOB = np.arange(3.0)


def run(folder, step, job=JOB, variant="", suits=lambda arrays: True):
    """What a fit finds, before it saves one step."""
    checkpoint = Checkpoint(folder, variant, MPI.COMM_SELF)
    found = checkpoint.load(job, suits)
    checkpoint.save(job, {"held_out": np.array(step)})
    return found and found["held_out"]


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
    with checkpoints_removed():
        assert [run(tmp_path, 1), run(tmp_path, 2), run(tmp_path, 3, variant="-open")] == [None, 1, None]
        assert len(list(tmp_path.iterdir())) == 3
    assert list(tmp_path.iterdir()) == [theirs]
    assert (theirs.lstat().st_ino, theirs.lstat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


def test_another_jobs_checkpoint_outlives_a_run_in_its_folder(tmp_path):
    run(tmp_path, 100)
    with checkpoints_removed():
        assert run(tmp_path, 1, job=JOB + 1) is run(tmp_path, 2, suits=lambda arrays: False) is None
        meanwhile = shutil.copy(tmp_path / "checkpoint.npz", tmp_path / "checkpoint-open.npz")
    with checkpoints_removed():
        assert Checkpoint(tmp_path, "", MPI.COMM_SELF).load(JOB, bool) == {"held_out": 100}
    assert list(tmp_path.iterdir()) == [meanwhile]
