"""The flags for the contraction."""

import argparse


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument_group("unknown constants").add_argument(
        "--unknown",
        nargs=3,
        action="append",
        default=[],
        metavar=("NAME", "LOW", "HIGH"),
        help="find this constant of F, c or the sound speed too; give it once for each",
    )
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
    add(
        "--initial-velocity-weight",
        type=float,
        metavar="W",
        help="the weight on u_t at t = 0; with 0 it is unknown, and is recovered too (1e4)",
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
        "--linear-solver",
        choices=("direct", "modal", "tensor"),
        help="one global factor, one for each mode in time, or none (the quickest)",
    )
    add(
        "--theorem",
        action="store_true",
        help="choose x0, lambda and eta to meet those of the theorem's hypotheses that can be checked",
    )
    add(
        "--petsc",
        action="append",
        default=[],
        metavar="OPTIONS",
        help="such as '-pc_type asm -ksp_rtol 1e-9'",
    )
