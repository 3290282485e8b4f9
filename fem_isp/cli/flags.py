"""The flags that ``reconstruct`` and ``inspect`` share, by topic. Nothing here imports DOLFINx."""

import argparse
import functools
from pathlib import Path

_RING = "sensors on a circle, or on an arc of DEGREES, anticlockwise from +x"
_UNKNOWN = "find this constant of F, c, the sound speed, beta or the loss too; give it once for each"
_LAMBDA = "the weight's strength; else raised until it contracts"
_PETSC = "such as '-pc_type asm -ksp_rtol 1e-9'"
_ASSEMBLY = "from space and time forms, or on the space-time mesh"
_SOLVER = "one global factor, one for each mode in time, or none (the quickest)"
_THEOREM = "choose x0, lambda and eta to meet those of the theorem's hypotheses that can be checked"
_VELOCITY = "the weight on u_t at t = 0; with 0 it is unknown, and is recovered too (1e4)"
_PRIOR = "tv keeps sharp edges (tv for a measured scan, else smooth)"
_REGION = "where the source lies: XMIN XMAX YMIN YMAX [ZMIN ZMAX]"


def for_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--sensors", type=Path, metavar="FILE", help="positions, for a file without them")
    add("--ring", type=float, nargs="+", metavar=("RADIUS", "DEGREES"), help=_RING)
    add("--line", type=float, metavar="PITCH", help="sensors on a linear probe along x, with z as depth")
    add("--impulse-response", type=Path, metavar="FILE", help="the sensors', at the same sampling rate")
    add("--wavelength", type=int, metavar="INDEX", help="which wavelength of a stack, from 0")
    add("--frame", type=int, metavar="INDEX", help="which frame of a stack, from 0")
    add("--sampling-rate", type=float, metavar="HZ", help="for a file without times")
    add("--layout", choices=("sensors-first", "time-first"), help="the order of the traces' axes")
    add("--length-unit", metavar="UNIT", help="of lengths that state none, such as mm")
    add("--time-unit", metavar="UNIT", help="of times that state none, such as us")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1252")
    add("--decimal", choices=("point", "comma"), help="the decimal mark of a text file")
    add("--variable", metavar="NAME", help="the name or path of the array that holds the traces")


def for_conditioning(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("conditioning").add_argument
    add("--time-offset", type=float, default=0.0, metavar="SECONDS", help="add this to every time")
    add("--mute", type=float, metavar="SECONDS", help="ignore the samples before this time (a laser's spike)")
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="keep this band, in Hz")
    on_or_off = argparse.BooleanOptionalAction
    add("--remove-offset", action=on_or_off, help="each channel's; by default, where one shows")


def for_contraction(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("unknown constants").add_argument
    add("--unknown", nargs=3, action="append", default=[], metavar=("NAME", "LOW", "HIGH"), help=_UNKNOWN)
    add = parser.add_argument_group("contraction (defaults come from the data)").add_argument
    number = functools.partial(add, type=float)
    add("--cells", type=int, metavar="N", help="cells across the domain's longest side")
    number("--lambda", dest="lambda_", metavar="L", help=_LAMBDA)
    number("--eta", help="the weight's decay in time")
    number("--x0", nargs="+", metavar="X", help="the weight's centre")
    number("--epsilon", help="the regulariser's weight")
    number("--pressure-weight", metavar="W", help="the weight on the misfit in pressure")
    number("--derivative-weight", metavar="W", help="the weight on the misfit in its normal derivative")
    number("--initial-velocity-weight", metavar="W", help=_VELOCITY)
    number("--duration", metavar="TIME", help="how much of the record to use")
    add("--start", metavar="GUESS", help="zero, paper, a formula in x y z, or an earlier source.npz")
    number("--tolerance", metavar="TOL", help="stop at this relative change (1e-3)")
    add("--iterations", type=int, metavar="N", help="stop after this many")
    add("--assembly", choices=("separated", "space-time"), help=_ASSEMBLY)
    add("--linear-solver", choices=("direct", "modal", "tensor"), help=_SOLVER)
    add("--theorem", action="store_true", help=_THEOREM)
    add("--petsc", action="append", default=[], metavar="OPTIONS", help=_PETSC)


def for_refinement(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("refinement (all but --no-refine imply --refine)").add_argument
    add("--refine", action="store_true", help="then fit fine detail by time marching")
    add("--prior", choices=("smooth", "tv"), help=_PRIOR)
    add("--nonnegative", action="store_true", default=None, help="keep p >= 0")
    add("--resolution", type=float, metavar="LENGTH", help="the spacing of the grid that carries p")
    add("--region", type=float, nargs="+", metavar="BOUND", help=_REGION)
    add("--spreading", choices=("2d", "3d"), help="how waves spread, for sensors in a plane (whichever fits)")
    add("--phase", type=float, metavar="DEGREES", help="the turn that a scan's sensors give (by focusing)")
    add("--no-delays", dest="delays", action="store_false", default=None, help="one speed, or march a map")
    add("--prior-weight", type=float, metavar="FACTOR", help="multiplies the weight that the noise gives (1)")
    add("--no-refine", action="store_true", help="run the contraction alone, even for a strong F")
    add("--refine-iterations", type=int, metavar="N", help="stop after this many")
    add("--refine-start", choices=("contraction", "zero"), help="zero skips the contraction")
