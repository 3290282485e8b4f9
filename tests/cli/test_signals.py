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
    assert np.load(checkpoint)["format_version"] == 2


def test_a_script_finds_its_process_as_it_left_it(tmp_path):
    """With its own handlers, from Python and from C, and with no crash report for a polite signal."""
    script = """if True:
        import faulthandler, logging, os, signal, sys
        import numpy as np

        def state():
            signals = [line for line in open("/proc/self/status") if line.startswith(("SigIgn", "SigCgt"))]
            masks = [int(line.split()[1], 16) % 2**31 for line in signals]
            root, random = logging.getLogger(), np.random.get_state()[1].sum()
            return masks, root.level, root.handlers[:], os.getcwd(), np.geterr(), random, sys.stdout

        signal.signal(signal.SIGHUP, lambda *_: print("handled", flush=True))
        faulthandler.register(signal.SIGUSR1, sys.stdout, all_threads=False)
        before = state()
        import fem_isp
        recording = fem_isp.simulate("exp(-15*x**2)", sensors=[[-1], [1]], t=np.linspace(0, 2, 41))
        fem_isp.reconstruct(recording, contraction=fem_isp.Contraction(cells=8)).save("r", plot=False)
        assert state() == before, (state(), before)
        for number in (signal.SIGHUP, signal.SIGUSR1, signal.SIGTERM):
            signal.raise_signal(number)
    """
    done = run("python", "-c", script, cwd=tmp_path)
    assert (done.stderr, done.returncode) == ("", -signal.SIGTERM)
    assert done.stdout.startswith("handled\nStack (most recent call first)")
