import contextlib
import logging
import os
import pty
import re
import subprocess
import termios
import time

import pyte
import pytest
from commands import environment

from fem_isp.cli import main
from fem_isp.cli.console import Console

SIMULATE = ["simulate", "--source", "exp(-20*x**2)", "--shape", "interval", "--out"]
# The command, with a task that needs no DOLFINx, since starting that takes seconds on each rank.
MARCH = """if True:
    from fem_isp import cli

    def march(*_):
        cli.logger.info("Marching 2 steps")
        for done in range(3):
            cli.logger.debug("", extra={"progress": ("marching", done, 2)})

    cli._run = march
    cli.main()
"""


def screen_after(text):
    screen = pyte.Screen(70, 12)
    pyte.Stream(screen).feed(text.replace("\n", "\r\n"))
    return [line.rstrip() for line in screen.display if line.strip()]


def test_lines_print_above_a_bar_that_follows_a_running_estimate(capsys):
    console, logger = Console(69), logging.Logger("test")
    logger.addHandler(console)
    for progress in ((0.0, 10.0), (2.0, 8.0)):
        logger.debug("hidden", extra={"progress": ("Solving", *progress)})
        time.sleep(0.11)
    logger.warning("raise `cells`")
    so_far = capsys.readouterr().err
    line, bar = screen_after(so_far)
    assert line == "fem-isp: warning: raise --cells"
    assert re.fullmatch(r"Solving  25% \|.+\| 00:0\d so far, 00:\d\d left", bar)
    logger.debug("hidden", extra={"progress": ("Solving", 8.0, 8.0)})
    logger.info("done")
    assert screen_after(so_far + capsys.readouterr().err) == [line, "done"]


@pytest.mark.parametrize("launcher", [[], ["mpiexec", "-n", "2"]], ids=["alone", "mpiexec"])
def test_a_terminal_gets_a_bar_that_leaves_no_trace(tmp_path, launcher):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (12, 70))
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": theirs, "cwd": tmp_path}
    command = [*launcher, "python", "-c", MARCH, *SIMULATE, "d.npz"]
    process = subprocess.Popen(command, env=environment(TERM="xterm"), **options)
    os.close(theirs)
    shown = b""
    with contextlib.suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while chunk := terminal.read(4096):
            shown += chunk
    assert process.wait() == 0
    assert re.search(r"Marching +\d+% \|.* left", shown.decode())
    assert screen_after(shown.decode()) == ["Marching 2 steps"]


def test_a_march_shows_a_bar_but_not_in_a_file_or_with_quiet(tmp_path, capfd, monkeypatch):
    assert main([*SIMULATE, str(tmp_path / "d.npz")]) == 0
    assert re.fullmatch(r"Marching \d+ steps on \d+ nodes\n", capfd.readouterr().err)
    monkeypatch.setattr("fem_isp.cli.bar_width", lambda: 69)
    assert main([*SIMULATE, str(tmp_path / "d.npz")]) == 0
    assert re.search(r"Marching +\d+% \|.* left", shown := capfd.readouterr().err)
    assert len(screen_after(shown)) == 1
    assert main([*SIMULATE, str(tmp_path / "d.npz"), "--quiet"]) == 0
    assert not capfd.readouterr().err
