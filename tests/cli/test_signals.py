import signal
import subprocess
import time

import numpy as np
import pytest
from commands import environment, run
from exact import ring_recording

LONG_FIT = "reconstruct d.npz --out r --quiet --refine-start zero --resolution 0.03 --nonlinearity=-sin(u)"


@pytest.mark.parametrize(
    ("launcher", "number"),
    [([], signal.SIGUSR1), (["mpiexec", "-n", "2"], signal.SIGTERM)],
    ids=["alone", "mpiexec"],
)
def test_a_signal_ends_the_run_in_one_line_and_keeps_the_checkpoint(tmp_path, launcher, number):
    ring_recording(noise=0.01)[0].save(tmp_path / "d.npz")
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": tmp_path}
    process = subprocess.Popen([*launcher, "fem-isp", *LONG_FIT.split()], env=environment(), **options)
    while process.poll() is None and not list(tmp_path.glob("r/checkpoint*.npz")):
        time.sleep(0.05)
    process.send_signal(number)
    (line,) = process.communicate(timeout=60)[0].splitlines()
    assert f"interrupted by {number.name}" in line
    assert process.returncode == 128 + number
    (checkpoint,) = (tmp_path / "r").iterdir()
    assert np.load(checkpoint)["format_version"] == 1


def test_a_script_keeps_its_own_handlers_and_gets_no_crash_report():
    script = """if True:
        import signal
        signal.signal(signal.SIGHUP, lambda *_: print("handled", flush=True))
        import fem_isp.runtime.backend
        signal.raise_signal(signal.SIGHUP)
        signal.raise_signal(signal.SIGTERM)
    """
    done = run("python", "-c", script)
    assert (done.stdout, done.stderr, done.returncode) == ("handled\n", "", -signal.SIGTERM)
