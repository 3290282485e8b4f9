"""A scan's delay-and-sum, on its own."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

from fem_isp.equation.wave import WaveEquation
from fem_isp.geometry.boundary import infer_boundary
from fem_isp.geometry.image import Image
from fem_isp.planning import checks
from fem_isp.refinement.settings import Refinement
from fem_isp.runtime.errors import InputError
from fem_isp.runtime.parallel import require_same
from fem_isp.runtime.validation import check_kind
from fem_isp.scans.route import examine
from fem_isp.traces.conditioning import condition, screen
from fem_isp.traces.recording import Recording
from fem_isp.workflow.canvas import Canvas
from fem_isp.workflow.routes import SCAN


def backproject(
    recording: Recording,
    *,
    sound_speed: float | str | None = None,
    region: Sequence[float] | None = None,
    resolution: float | None = None,
    phase: float | None = None,
    delays: bool = True,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Image:
    """A quick picture of a scan by filtered delay-and-sum, conditioned and calibrated as for a fit.

    Lengths and speeds are in the recording's units. Collective.

    Args:
        recording: Pressure from sensors in 2D or 3D. A normal derivative is not used.
        sound_speed: A number, or ``"auto"``. By default the recording's, or else found by focusing.
        region: (xmin, xmax, ymin, ymax, ...). By default the field of view, or else found from the traces.
        resolution: The spacing of the grid. By default it follows the band.
        phase: As in ``Refinement``.
        delays: As in ``Refinement``.
        comm: The ranks that share the work.

    Returns:
        An estimate of p, in the units that ``reconstruct`` would give it.

    Raises:
        InputError: If the recording is not such a scan, a setting does not suit it, or ranks differ.
        DivergenceError: If the traces hold only noise.
    """
    require_same(comm, {"the recording": recording, "`sound_speed`": sound_speed, "`region`": region})
    require_same(comm, {"`resolution`": resolution, "`phase`": phase, "`delays`": delays})
    check_kind("the recording", recording, Recording)
    recording = screen(condition(replace(recording, normal_derivative=None)))
    boundary = infer_boundary(recording.sensors, recording.normals)
    wave = checks.with_recorded_speed(WaveEquation(sound_speed=sound_speed), recording)
    settings = Refinement(region=region, resolution=resolution, phase=phase, delays=delays)
    if (scan := examine(recording, boundary, wave, settings, comm, always=True)) is None:
        raise InputError(f"a backprojection needs {SCAN}")
    return Canvas(scan.region, scan.resolution, boundary, None, comm).image(scan.backprojection)
