"""Recover the source of a nonlinear wave from recordings on a boundary."""
