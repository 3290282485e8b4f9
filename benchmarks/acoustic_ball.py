"""Error and time in 3D with Westervelt's term and a power-law loss, on data from a fine radial scheme."""

import tempfile
from pathlib import Path

import numpy as np
from common import BALL_CENTRE, RADIAL, percent, reconstruct, report, unit

import fem_isp

MEDIUM = BETA, LOSS, ORDER = 0.15, 0.05, 0.5


def profile(r):
    return np.exp(-10 * r**2)


sensors, t = fem_isp.box_sensors([-1] * 3, [1] * 3, 16), np.linspace(0, 2.5, 101)
recording = RADIAL["radial_recording"](
    *sensors, t, BALL_CENTRE, profile, MEDIUM, 0.02, RADIAL["acoustic_traces"]
)
G = unit()
with tempfile.TemporaryDirectory() as name:
    recording.save((out := Path(name)) / "data.npz")
    run = reconstruct([out / "data.npz"], out, "--westervelt", BETA, "--loss", LOSS, ORDER)
    image = fem_isp.read_image(out / "source.npz", "p")
    truth = fem_isp.sample(RADIAL["radial_source"](BALL_CENTRE, profile), image.axes)
    cells, warnings = report(out)["settings"]["cells"], report(out)["warnings"]
    print(
        f"{percent(image.values, truth.values):.2f}% on {cells} cells, in {run.seconds / G:.1f} G", *warnings
    )
