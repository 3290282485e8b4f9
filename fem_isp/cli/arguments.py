"""The command's flags. Nothing here imports DOLFINx, so that help comes at once."""

import argparse
import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fem_isp import __version__
from fem_isp.cli import flags

_FORMULA_FLAGS = {"--nonlinearity", "--coefficient", "--initial-velocity", "--source", "--start", "--petsc"}
_FORMULA_FLAGS |= {"--westervelt"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

_SOUND_SPEED = "a number, a map file with x, y and sound_speed, or auto"
_WESTERVELT = "beta in c (u - beta u^2)_tt: a number, a formula or a map file (0)"
_LOSS = "b in Laplace(u + b D^ORDER u), given like beta (0); and ORDER, in (0, 1] (1: viscosity)"
_MOVIE = "also write the wave, as wave.pvd for ParaView to play (61 frames)"
_FORMULAS = (
    "Formulas use x y z t u u_t u_x u_y u_z grad_norm pi, arithmetic, comparisons, the usual functions, "
    "and min max abs where. All lengths and times are in the units of the recording."
)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    return _parsers()[0].parse_args(_shielded(_lists_last(argv)))


def all_flags() -> set[str]:
    return {flag for parser in _parsers() for action in parser._actions for flag in action.option_strings}


@functools.cache
def _parsers() -> list[argparse.ArgumentParser]:
    """The program's parser, then each command's."""
    parser = argparse.ArgumentParser(
        prog="fem-isp",
        description="Recover the source p = u(x, 0) of a wave, c u_tt = Laplace(u) + "
        "F(x, t, u, u_t, grad u), from recordings on a boundary. Every command also runs under mpirun.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fem-isp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    inspect = functools.partial(_reconstruct, default=Path(), help="where to draw NAME.inspect.png (here)")
    for name, summary, add_flags in (
        ("reconstruct", "recover the source from recordings", _reconstruct),
        ("simulate", "make a recording from a source", _simulate),
        ("inspect", "print what a file holds and what reconstruct would do with it, and draw it", inspect),
    ):
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=_FORMULAS, allow_abbrev=False
        )
        add_flags(command)
        command.add_argument("--quiet", action="store_true", help="show no progress")
        command.add_argument("--debug", action="store_true", help="show a traceback with any error")
    return [parser, *commands.choices.values()]


def _shielded(argv: Sequence[str]) -> list[str]:
    """Keep argparse from taking -60*sin(u) or -1e-2 for a flag."""
    words: list[str] = []
    for word in argv:
        if words and words[-1] in _FORMULA_FLAGS and not re.fullmatch(r"--[a-z][a-z-]+", word):
            words[-1] += f"={word}"
        else:
            words.append(f" {word}" if word[:1] == "-" and _NUMBER.fullmatch(word) else word)
    return words


def _lists_last(argv: Sequence[str]) -> list[str]:
    """Move lists of numbers to the end, lest they swallow a file's name, as in --ring 0.04 scan.mat."""
    words = list(argv)
    moved: list[str] = []
    actions = [action for action in _parsers()[1]._actions if action.nargs in ("+", "?")]
    lists = {flag for action in actions for flag in action.option_strings}
    for start in reversed([index for index, word in enumerate(words) if word in lists]):
        first = start + 1 + (words[start] == "--loss")  # Its first value may be a formula or a file.
        end = next((i for i in range(first, len(words)) if not _NUMBER.fullmatch(words[i])), None)
        if end and not words[end].startswith("-") and (Path(words[end]).suffix or Path(words[end]).exists()):
            moved, words[start:end] = words[start:end] + moved, []
    return words + moved


def _frames(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"it takes a number of frames, 2 or more, not {text!r}")
    return int(text)


def _reconstruct(parser: argparse.ArgumentParser, **out: Any) -> None:
    add = parser.add_argument
    add("data", nargs="+", type=Path, help="recordings: .npz, .mat, IPASC .hdf5 or .csv")
    out = out or {"required": True, "help": "with several recordings, a subfolder each"}
    add("--out", type=Path, metavar="DIR", **out)
    add("--no-plot", action="store_true", help="draw no pictures")
    add("--movie", nargs="?", const=True, default=False, type=_frames, metavar="FRAMES", help=_MOVIE)
    add("--domain", type=Path, metavar="MESH", help="give the source on this .msh, .geo or .xdmf mesh")
    add("--uncertainty", action="store_true", help="add p_std, the spread that noise causes")
    add("--draws", type=int, metavar="N", help="draws of noise for --uncertainty (48)")
    add("--no-find-causes", action="store_true", help="do not search for the cause of a large misfit")
    _equation(parser)
    flags.for_reading(parser)
    flags.for_conditioning(parser)
    flags.for_contraction(parser)
    flags.for_refinement(parser)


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
    add("--domain", type=Path, metavar="MESH", help="put them round this .msh, .geo or .xdmf mesh")
    add("--sensors", type=Path, metavar="FILE", help="take the positions from this file")
    add("--count", type=int, metavar="N", help="about how many sensors (256; 1536 in 3D)")
    add("--pressure-only", action="store_true", help="leave out the normal derivative")
    add = parser.add_argument_group("record").add_argument
    add("--duration", type=float, metavar="TIME", help="its length (as long as sound takes to cross)")
    add("--samples", type=int, default=153, metavar="N", help="sample times, from 0 on (153)")
    add("--noise", type=float, metavar="DELTA", help="multiply by 1 + DELTA * U, U uniform on [-1, 1]")
    add("--seed", type=int, metavar="N", help="seeds the noise (0)")
    add("--resolution", type=float, metavar="LENGTH", help="the mean distance between nodes")


def _equation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("equation").add_argument
    add("--nonlinearity", metavar="FORMULA", help="F (0)")
    add("--coefficient", metavar="FORMULA", help="c = 1 / speed^2 (the file's speed, else 1)")
    add("--sound-speed", metavar="SPEED", help=_SOUND_SPEED)
    add("--initial-velocity", metavar="FORMULA", help="u_t at t = 0 (0)")
    add("--westervelt", metavar="BETA", help=_WESTERVELT)
    add("--loss", nargs="+", metavar=("B", "ORDER"), help=_LOSS)
    add("--cutoff", type=float, metavar="M", help="fade F out where |(u, u_t, grad u)| exceeds M")
    add("--model", type=Path, metavar="FILE.py", help="run this file for the above; flags override it")
