"""The same jobs on 1, 2, 4 and 8 ranks across four hosts: how far the answers agree, and each rank's memory.

The hosts are Linux namespaces, on a bridge that is cut off from this machine's own network. Each has its own
address, name, shared memory, form cache and temporary folder. Every other one runs NumPy and OpenBLAS without
AVX-512, as an older processor would. Where namespaces cannot be made, MPICH runs without shared memory.
"""

import argparse
import contextlib
import json
import logging
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HOSTS = [f"10.0.0.{number}" for number in range(1, 5)]
OLDER = "NPY_DISABLE_CPU_FEATURES='X86_V4 AVX512_ICL AVX512_SPR' OPENBLAS_CORETYPE=Haswell"
UNSHARE = ["unshare", "--map-root-user", "--net", "--mount"]
# With the wheel's default transport, UCX, PETSc's first matrix never finishes assembling on 4 ranks.
OVER_TCP = ["-genv", "MPIR_CVAR_CH4_NETMOD", "ofi", "-genv", "FI_PROVIDER", "tcp"]
JOBS = ("contraction, tensor", "contraction, modal", "refinement")


def solve(job, folder):
    """On every rank. Each makes the recording for itself, so its last digits differ between hosts."""
    from common import ball_recording
    from mpi4py import MPI

    import fem_isp

    logging.disable(logging.WARNING)
    wave, comm = fem_isp.WaveEquation("-30*sin(u)"), MPI.COMM_WORLD
    recording = ball_recording(16, samples=41, duration=2.0)
    settings = {
        "contraction, tensor": {"contraction": fem_isp.Contraction(cells=10, iterations=1)},
        "contraction, modal": {"contraction": fem_isp.Contraction(cells=5, iterations=1)},
        "refinement": {"refinement": fem_isp.Refinement(start="zero", resolution=0.18, iterations=2)},
    }[job]
    result = fem_isp.reconstruct(recording, wave, find_causes=False, **settings)
    assert job == "refinement" or job.endswith(result.report["settings"]["linear_solver"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    ranks = comm.gather((MPI.Get_processor_name(), peak))
    if comm.rank == 0:
        np.save(folder / "source.npy", result.image.values)
        (folder / "ranks.json").write_text(json.dumps(ranks))


def shell(script):
    subprocess.run(["sh", "-ec", script], check=True)


@contextlib.contextmanager
def namespaces(folder):
    """Make the hosts, and give the words that make mpiexec start its ranks on them."""
    shell("ip link add hub type bridge; ip addr add 10.0.0.254/24 dev hub")
    shell("ip link set lo up; ip link set hub up")
    keepers, cases = [], []
    try:
        for number, host in enumerate(HOSTS):
            own = f"hostname {host}; mount -t tmpfs tmpfs /dev/shm; mount -t sysfs sysfs /sys; echo; exec cat"
            command = ["unshare", "--net", "--uts", "--ipc", "--mount", "sh", "-ec", own]
            keepers.append(keeper := subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            keeper.stdout.readline()
            enter, home = f"nsenter -t {keeper.pid} -n -u -i -m --wd={Path.cwd()}", folder / host
            home.mkdir()
            shell(
                f"ip link add wire{number} type veth peer name eth0 netns {keeper.pid};"
                f"ip link set wire{number} master hub up;"
                f"{enter} sh -ec 'ip link set lo up; ip addr add {host}/24 dev eth0; ip link set eth0 up'"
            )
            variables = f"TMPDIR={home} XDG_CACHE_HOME={home} {OLDER if number % 2 else ''}"
            cases.append(f'{host}) exec {enter} env {variables} sh -c "$*";;')
        # It stands in for rsh, which mpiexec calls with a host and a command.
        launcher = folder / "launcher"
        launcher.write_text("\n".join(["#!/bin/sh", "host=$1; shift", "case $host in", *cases, "esac", ""]))
        launcher.chmod(0o755)
        yield [
            *("-launcher", "rsh", "-launcher-exec", launcher, "-hosts", ",".join(HOSTS)),
            *("-localhost", "10.0.0.254", "-genvnone", *OVER_TCP),
        ]
    finally:
        for keeper in keepers:
            keeper.communicate()


def compare(words, folder, jobs, counts):
    # The ranks outnumber the cores, so one that waits must give way.
    os.environ.update(OPENBLAS_NUM_THREADS="1", MPIR_CVAR_ENABLE_HEAVY_YIELD="1")
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    print(
        "| job | ranks | hosts | difference from the first | most memory on a rank |\n|---|---|---|---|---|"
    )
    for job in jobs:
        first = None
        for ranks in counts:
            start = time.perf_counter()
            command = [mpiexec, *words, "-n", ranks, sys.executable, __file__, "--solve", job, folder]
            subprocess.run(list(map(str, command)), check=True)
            source = np.nan_to_num(np.load(folder / "source.npy"))
            first = source if first is None else first
            names, peaks = zip(*json.loads((folder / "ranks.json").read_text()), strict=True)
            difference = np.linalg.norm(source - first) / np.linalg.norm(first)
            print(
                f"| {job} | {ranks} | {len(set(names))} | {difference:.0e} | {max(peaks):.0f} MiB |",
                flush=True,
            )
            print(f"({time.perf_counter() - start:.0f} s)", file=sys.stderr)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--jobs", nargs="+", default=JOBS, choices=JOBS)
parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2, 4, 8])
parser.add_argument("--one-host", action="store_true", help="make no namespaces; turn off shared memory")
parser.add_argument("--solve", nargs=2, help=argparse.SUPPRESS)
parser.add_argument("--unshared", action="store_true", help=argparse.SUPPRESS)
arguments = parser.parse_args()

if arguments.solve:
    solve(arguments.solve[0], Path(arguments.solve[1]))
elif arguments.unshared:
    print("Four hosts, as network namespaces, over TCP")
    with tempfile.TemporaryDirectory() as name, namespaces(Path(name)) as words:
        compare(words, Path(name), arguments.jobs, arguments.ranks)
elif not arguments.one_host and not subprocess.call(
    " ".join([*UNSHARE, "ip link add type veth"]), shell=True
):
    sys.exit(subprocess.run([*UNSHARE, sys.executable, *sys.argv, "--unshared"], check=False).returncode)
else:
    print("One host, with MPICH's shared memory turned off")
    with tempfile.TemporaryDirectory() as name:
        compare(["-genv", "MPIR_CVAR_NOLOCAL", "1", *OVER_TCP], Path(name), arguments.jobs, arguments.ranks)
