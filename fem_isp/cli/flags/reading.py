"""The flags for reading a recording."""

import argparse
from pathlib import Path


def add_flags(parser: argparse.ArgumentParser) -> None:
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
