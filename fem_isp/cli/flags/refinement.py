"""The flags for the refinement."""

import argparse

_PRIOR = "tv keeps sharp edges (tv for a measured scan, else smooth)"
_REGION = "where the source lies: XMIN XMAX YMIN YMAX [ZMIN ZMAX]"


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("refinement (each of these implies --refine)").add_argument
    add("--refine", action="store_true", help="then fit fine detail by time marching")
    add("--prior", choices=("smooth", "tv"), help=_PRIOR)
    add("--nonnegative", action="store_true", default=None, help="keep p >= 0")
    add("--resolution", type=float, metavar="LENGTH", help="the spacing of the grid that carries p")
    add("--region", type=float, nargs="+", metavar="BOUND", help=_REGION)
    add("--spreading", choices=("2d", "3d"), help="how waves spread, for sensors in a plane (whichever fits)")
    add("--phase", type=float, metavar="DEGREES", help="the turn that a scan's sensors give (by focusing)")
    add("--prior-weight", type=float, metavar="FACTOR", help="multiplies the weight that the noise gives (1)")
    add("--refine-iterations", type=int, metavar="N", help="stop after this many")
    add("--refine-start", choices=("contraction", "zero"), help="zero skips the contraction")
