"""The flags for preparing a scanner's traces."""

import argparse


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("conditioning").add_argument
    add("--time-offset", type=float, default=0.0, metavar="SECONDS", help="add this to every time")
    add("--mute", type=float, metavar="SECONDS", help="ignore the samples before this time (a laser's spike)")
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="keep this band, in Hz")
    on_or_off = argparse.BooleanOptionalAction
    add("--remove-offset", action=on_or_off, help="each channel's; by default, where one shows")
