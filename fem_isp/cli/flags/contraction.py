"""The flags for the contraction."""

import argparse
import functools

_UNKNOWN = "find this constant of F, c or the sound speed too; give it once for each"
_LAMBDA = "the weight's strength; else raised until it contracts"
_PETSC = "such as '-pc_type asm -ksp_rtol 1e-9'"
_ASSEMBLY = "from space and time forms, or on the space-time mesh"
_SOLVER = "one global factor, one for each mode in time, or none (the quickest)"
_THEOREM = "choose x0, lambda and eta to meet those of the theorem's hypotheses that can be checked"
_VELOCITY = "the weight on u_t at t = 0; with 0 it is unknown, and is recovered too (1e4)"


def add_flags(parser: argparse.ArgumentParser) -> None:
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
