"""The flags for reading a recording."""

import argparse
from pathlib import Path

_RING = "sensors on a circle, or on an arc of DEGREES, anticlockwise from +x"


def add_flags(parser: argparse.ArgumentParser) -> None:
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
