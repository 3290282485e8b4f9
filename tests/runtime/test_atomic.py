import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from fem_isp.runtime.atomic import atomic_file, atomic_folder, check_writable
from fem_isp.runtime.errors import InputError


def contents(folder):
    return {
        str(path.relative_to(folder)): path.read_text() if path.is_file() else None
        for path in folder.rglob("*")
    }


def fill(folder, text, *names):
    for name in names:
        (folder / name).write_text(text)


def test_a_file_appears_only_when_complete(tmp_path):
    fill(tmp_path, "old", "scan.npz")
    with atomic_file(tmp_path / "scan.npz") as partial:
        partial.write_text("new")
        assert (partial.parent.parent, partial.suffix) == (tmp_path, ".npz")
        assert (tmp_path / "scan.npz").read_text() == "old"
    assert contents(tmp_path) == {"scan.npz": "new"}


def test_a_full_disk_keeps_the_old_file_and_is_named(tmp_path):
    fill(tmp_path, "old", "scan.npz")
    with (
        pytest.raises(InputError, match=r"scan\.npz: No space"),
        atomic_file(tmp_path / "scan.npz") as partial,
    ):
        partial.write_text("ne")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert contents(tmp_path) == {"scan.npz": "old"}


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link.npz").symlink_to("scan.npz")
    with atomic_file(tmp_path / "link.npz") as partial:
        partial.write_text("new")
    assert (tmp_path / "link.npz").is_symlink()
    assert (tmp_path / "scan.npz").read_text() == "new"


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a regular file"), atomic_file(tmp_path / "pipe"):
        pass
    assert (tmp_path / "pipe").is_fifo()


def test_permissions_follow_the_umask(tmp_path):
    previous = os.umask(0o027)
    try:
        with atomic_file(tmp_path / "new" / "a") as partial, atomic_folder(tmp_path / "new") as staging:
            partial.write_text("")
            fill(staging, "", "b")
    finally:
        os.umask(previous)
    assert [path.stat().st_mode & 0o777 for path in (tmp_path / "new").iterdir()] == [0o640, 0o640]


def test_a_result_replaces_the_last_and_spares_other_files(tmp_path):
    fill(tmp_path, "old", "source.npz", "source.png", "notes.txt", ".partial-notes")
    with atomic_folder(tmp_path, replaces=["source.npz", "source.png", "volume.png"]) as staging:
        (staging / "frames").mkdir()
        fill(staging, "new", "source.npz", "frames/1.npz")
    assert contents(tmp_path) == {
        "source.npz": "new",
        "frames": None,
        "frames/1.npz": "new",
        "notes.txt": "old",
        ".partial-notes": "old",
    }


@pytest.mark.parametrize("folder", [".", "new/deeper"])
def test_a_failed_run_changes_nothing(tmp_path, folder):
    fill(tmp_path, "old", "source.npz", "source.png")
    with (
        pytest.raises(KeyboardInterrupt),
        atomic_folder(tmp_path / folder, replaces=["source.png"]) as staging,
    ):
        fill(staging, "new", "source.npz")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"source.npz": "old", "source.png": "old"}


def test_a_folder_in_the_way_is_found_before_any_move(tmp_path):
    fill(tmp_path, "old", "a")
    (tmp_path / "b").mkdir()
    with pytest.raises(InputError, match="b is a folder"), atomic_folder(tmp_path) as staging:
        fill(staging, "new", "a", "b")
    assert contents(tmp_path) == {"a": "old", "b": None}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_for_the_moves_and_the_report_is_last(tmp_path, monkeypatch, number):
    events = []
    replace = Path.replace

    def interrupted_replace(source, target):
        if not events:
            signal.raise_signal(number)
        events.append(target.name)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", interrupted_replace)
    previous = signal.signal(number, lambda *_: events.append("signal"))
    try:
        with atomic_folder(tmp_path) as staging:
            fill(staging, "new", "a", "report.json", "z")
    finally:
        signal.signal(number, previous)
    assert events == ["a", "z", "report.json", "signal"]


def test_a_killed_run_is_tidied_away_but_a_live_one_is_not(tmp_path):
    fill(tmp_path, "old", "source.npz")
    script = (
        "import os, signal, sys\n"
        "from fem_isp.runtime.atomic import atomic_folder\n"
        "with atomic_folder(sys.argv[1]) as staging:\n"
        "    (staging / 'source.npz').write_text('half')\n"
        "    os.kill(os.getpid(), signal.SIGKILL)\n"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == -signal.SIGKILL
    assert (tmp_path / "source.npz").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2
    with atomic_folder(tmp_path) as live:
        fill(live, "new", "source.npz")
        with atomic_folder(tmp_path):
            pass
    assert contents(tmp_path) == {"source.npz": "new"}


def test_checking_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / "new" / "deeper")
    check_writable(tmp_path)
    assert contents(tmp_path) == {}


@pytest.mark.parametrize(
    ("folder", "cause"), [("taken", "is a file"), ("taken/out", "is a file"), ("x" * 300, "too long")]
)
def test_an_unwritable_folder_is_named_with_the_cause(tmp_path, folder, cause):
    fill(tmp_path, "old", "taken")
    with pytest.raises(InputError, match=f"cannot write .*{folder}: .*{cause}"):
        check_writable(tmp_path / folder)
    assert contents(tmp_path) == {"taken": "old"}
