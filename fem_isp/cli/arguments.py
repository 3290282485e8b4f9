"""The command's flags. Nothing here imports DOLFINx, so that help comes at once."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from fem_isp import __version__

_FORMULA_FLAGS = {"--nonlinearity", "--coefficient", "--initial-velocity", "--source", "--start", "--petsc"}
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

_FORMULAS = (
    "Formulas use x y z t u u_t u_x u_y u_z grad_norm pi, arithmetic, comparisons, the usual functions, "
    "and min max abs where. All lengths and times are in the units of the recording."
)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="fem-isp",
        description="Recover the source p = u(x, 0) of a wave, c u_tt = Laplace(u) + "
        "F(x, t, u, u_t, grad u), from recordings on a boundary. Every command also runs under mpirun.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fem-isp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_flags in (
        ("reconstruct", "recover the source from recordings", _reconstruct),
        ("simulate", "make a recording from a source", _simulate),
        ("inspect", "print what a file holds, and draw it", _inspect),
    ):
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=_FORMULAS, allow_abbrev=False
        )
        add_flags(command)
        command.add_argument("--quiet", action="store_true", help="show no progress")
        command.add_argument("--debug", action="store_true", help="show a traceback with any error")
    return parser.parse_args(_shielded(argv))


def _shielded(argv: Sequence[str]) -> list[str]:
    """Keep argparse from taking -60*sin(u) or -1e-2 for a flag."""
    words: list[str] = []
    for word in argv:
        if words and words[-1] in _FORMULA_FLAGS and not re.fullmatch(r"--[a-z][a-z-]+", word):
            words[-1] += f"={word}"
        else:
            words.append(f" {word}" if _NEGATIVE_NUMBER.fullmatch(word) else word)
    return words


def _reconstruct(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", nargs="+", type=Path, help="recordings: .npz, .mat, IPASC .hdf5 or .csv")
    parser.add_argument(
        "--out", required=True, type=Path, metavar="DIR", help="with several recordings, a subfolder each"
    )
    parser.add_argument("--no-plot", action="store_true", help="draw no pictures")
    parser.add_argument(
        "--domain", type=Path, metavar="MESH", help="give the source on this .msh, .geo or .xdmf mesh"
    )
    parser.add_argument("--uncertainty", action="store_true", help="add p_std, the spread that noise causes")
    parser.add_argument("--draws", type=int, metavar="N", help="draws of noise for --uncertainty (48)")
    _equation(parser)
    _reading(parser)

    add = parser.add_argument_group("contraction (defaults come from the data)").add_argument
    add("--cells", type=int, metavar="N", help="cells across the domain's longest side")
    add(
        "--lambda",
        type=float,
        dest="lambda_",
        metavar="L",
        help="the weight's strength; else raised until it contracts",
    )
    add("--eta", type=float, help="the weight's decay in time")
    add("--x0", type=float, nargs="+", metavar="X", help="the weight's centre")
    add("--epsilon", type=float, help="the regulariser's weight")
    add("--pressure-weight", type=float, metavar="W", help="the weight on the misfit in pressure")
    add(
        "--derivative-weight",
        type=float,
        metavar="W",
        help="the weight on the misfit in its normal derivative",
    )
    add("--duration", type=float, metavar="TIME", help="how much of the record to use")
    add("--start", metavar="GUESS", help="zero, paper, a formula in x y z, or an earlier source.npz")
    add("--tolerance", type=float, metavar="TOL", help="stop at this relative change (1e-3)")
    add("--iterations", type=int, metavar="N", help="stop after this many")
    add(
        "--assembly",
        choices=("separated", "space-time"),
        help="from space and time forms, or on the space-time mesh",
    )
    add(
        "--petsc",
        action="append",
        default=[],
        metavar="OPTIONS",
        help="such as '-pc_type asm -ksp_rtol 1e-9'",
    )

    add = parser.add_argument_group("refinement (each of these implies --refine)").add_argument
    add("--refine", action="store_true", help="then fit fine detail by time marching")
    add("--prior", choices=("smooth", "tv"), help="tv keeps sharp edges (smooth)")
    add("--nonnegative", action="store_true", default=None, help="keep p >= 0")
    add("--resolution", type=float, metavar="LENGTH", help="the spacing of the grid that carries p")
    add(
        "--region",
        type=float,
        nargs="+",
        metavar="BOUND",
        help="where the source lies: XMIN XMAX YMIN YMAX [ZMIN ZMAX]",
    )
    add("--spreading", choices=("2d", "3d"), help="how waves spread, for sensors in a plane (whichever fits)")
    add("--prior-weight", type=float, metavar="FACTOR", help="multiplies the weight that the noise gives (1)")
    add("--refine-iterations", type=int, metavar="N", help="stop after this many")
    add("--refine-start", choices=("contraction", "zero"), help="zero skips the contraction")


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="DATA.npz", help="the recording to write")
    add("--source", metavar="FORMULA", help="p, as a formula or a map file; else the model's")
    add("--truth", type=Path, metavar="FILE.npz", help="also write the source on a grid")
    _equation(parser)
    add = parser.add_argument_group("sensors").add_argument
    shapes = ("interval", "square", "ring", "arc", "line", "cube", "sphere")
    add("--shape", choices=shapes, help="the layout, centred on the origin (square)")
    add("--size", type=float, default=2.0, metavar="LENGTH", help="the layout's side or diameter (2)")
    add(
        "--domain",
        type=Path,
        metavar="MESH",
        help="put the sensors on the boundary of this .msh, .geo or .xdmf mesh",
    )
    add("--sensors", type=Path, metavar="FILE", help="take the positions from this file")
    add("--count", type=int, metavar="N", help="about how many sensors (256; 1536 in 3D)")
    add("--pressure-only", action="store_true", help="leave out the normal derivative")
    add = parser.add_argument_group("record").add_argument
    add(
        "--duration",
        type=float,
        metavar="TIME",
        help="by default, the time that sound takes to cross the sensors",
    )
    add("--samples", type=int, default=153, metavar="N", help="sample times, from 0 on (153)")
    add(
        "--noise",
        type=float,
        default=0.0,
        metavar="DELTA",
        help="multiply by 1 + DELTA * U, U uniform on [-1, 1]",
    )
    add("--seed", type=int, default=0, metavar="N", help="seeds the noise (0)")
    add("--resolution", type=float, metavar="LENGTH", help="the mean distance between nodes")


def _inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, help="a recording")
    parser.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="where to draw NAME.inspect.png (here)"
    )
    parser.add_argument("--no-plot", action="store_true", help="draw no picture")
    _sound_speed(parser)
    _reading(parser)


def _sound_speed(flags: argparse._ActionsContainer) -> None:
    flags.add_argument(
        "--sound-speed", metavar="SPEED", help="a number, or a map file with x, y and sound_speed"
    )


def _equation(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("equation")
    group.add_argument("--nonlinearity", metavar="FORMULA", help="F (0)")
    group.add_argument("--coefficient", metavar="FORMULA", help="c = 1 / speed^2 (the file's speed, else 1)")
    _sound_speed(group)
    group.add_argument("--initial-velocity", metavar="FORMULA", help="u_t at t = 0 (0)")
    group.add_argument(
        "--cutoff", type=float, metavar="M", help="fade F out where |(u, u_t, grad u)| exceeds M"
    )
    group.add_argument(
        "--model", type=Path, metavar="FILE.py", help="run this file for the above; flags override it"
    )


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--sensors", type=Path, metavar="FILE", help="positions, for a file without them")
    add("--wavelength", type=int, metavar="INDEX", help="which wavelength of an IPASC file, from 0")
    add("--frame", type=int, metavar="INDEX", help="which frame of an IPASC file, from 0")
    add("--sampling-rate", type=float, metavar="HZ", help="for a file without times")
    add("--layout", choices=("sensors-first", "time-first"), help="the order of the traces' axes")
    add("--length-unit", metavar="UNIT", help="of the positions, such as mm")
    add("--time-unit", metavar="UNIT", help="of the times, such as us")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1252")
    add("--decimal", choices=("point", "comma"), help="the decimal mark of a text file")
    add("--variable", metavar="NAME", help="the array that holds the traces")
    add = parser.add_argument_group("conditioning").add_argument
    add("--time-offset", type=float, default=0.0, metavar="SECONDS", help="add this to every time")
    add("--mute", type=float, metavar="SECONDS", help="ignore the samples before this time")
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="keep this band, in Hz")
    add(
        "--remove-offset",
        action=argparse.BooleanOptionalAction,
        help="each channel's; by default, from raw counts",
    )
