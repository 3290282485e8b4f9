"""The compiled loops' speed beside NumPy's, and the closed-form model's memory as the problem grows."""

import argparse
import resource
import sys
import time

import numpy as np
from common import table, timed
from mpi4py import MPI

import fem_isp
from fem_isp.geometry.distance_sums import DistanceSums
from fem_isp.geometry.image import grid_points
from fem_isp.refinement.models.lattice import Lattice
from fem_isp.refinement.models.uniform import UniformModel


def numpy_delay_and_sum(axes, sensors, radii, rows, facing):
    """As fast as plain NumPy gets: single precision, one sensor at a time, and sums that part by axis."""
    picture = np.zeros([axis.size for axis in axes], dtype=np.complex64)
    step = radii[1] - radii[0]
    for sensor, row, normal in zip(sensors, rows.astype(np.complex64), facing, strict=True):
        offsets = np.ix_(*((axis - x).astype(np.float32) for axis, x in zip(axes, sensor, strict=True)))
        distances = np.sqrt(sum(offset**2 for offset in offsets))
        weights = (
            np.abs(sum(offset * float(n) for offset, n in zip(offsets, normal, strict=True))) / distances
        )
        places = distances * float(1 / step) + float(0.5 - radii[0] / step)
        picture += weights * row.take(places.astype(np.intp), mode="clip")
    return picture.ravel()


def seconds(task, *arguments):
    times = []
    for _ in range(5):
        start = time.perf_counter()
        task(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


def speeds(dimension, count):
    sensors, facing = (fem_isp.ring_sensors if dimension == 2 else fem_isp.sphere_sensors)(256, 4.0)
    axes, radii = (np.linspace(-1, 1, count),) * dimension, np.arange(2, 6, 0.5 / count)
    rows, points = np.sin(np.outer(np.arange(256), radii)), grid_points(axes)
    sums, rival = (
        DistanceSums(points, sensors, radii),
        (numpy_delay_and_sum, axes, sensors, radii, rows, facing),
    )
    ours, theirs = sums.backproject(rows, facing), rival[0](*rival[1:])
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)
    tasks = [
        rival,
        (sums.backproject, rows, facing),
        (sums.spread, np.ones(len(points))),
        (sums.collect, rows),
    ]
    return [
        " × ".join([str(count)] * dimension),
        *(f"{len(points) * 256 / seconds(*t) / 1e6:.0f}" for t in tasks),
    ]


def memory(voxels, sensors, samples):
    """The growth of this process's peak, in MiB, over one set of traces and one gradient."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    lattice = Lattice(
        np.array([[-1.0, 1.0]] * 3), 2 / (voxels ** (1 / 3) - 3), lambda x: np.ones(len(x), bool)
    )
    model = UniformModel(lattice, fem_isp.sphere_sensors(sensors, 4.0)[0], MPI.COMM_SELF)
    model.set_medium(1.0, np.linspace(2, 6, samples), None, in_3d=True)
    model.gradient(model.traces(np.ones(model.size)))
    return model.size, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--memory", type=int, nargs=3, metavar=("VOXELS", "SENSORS", "SAMPLES"))
if case := parser.parse_args().memory:
    print(*memory(*case))
    sys.exit()

header = ("millions of pairs a second", "NumPy's delay-and-sum", "ours", "traces", "gradient")
print(table(header, [speeds(2, 320), speeds(3, 56)]), end="\n\n")
rows = []
for case in ((150_000, 200, 400), (1_500_000, 200, 400), (150_000, 2000, 400), (150_000, 200, 4000)):
    size, used = map(float, timed(sys.executable, __file__, "--memory", *case, ranks=1).output.split())
    rows.append((f"{size:,.0f}", *case[1:], f"{used:.0f} MiB", f"{32 * size * case[1] / 2**30:.1f} GiB"))
print(table(("voxels", "sensors", "samples each", "memory", "at 32 bytes a pair"), rows))
