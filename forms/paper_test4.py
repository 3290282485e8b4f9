"""Test 4 of Nguyen and Klibanov: a disk with a square hole."""

import ufl


def nonlinearity(x, t, u, u_t, grad_u):
    return ufl.min_value(ufl.exp(u), 100) + ufl.sqrt(ufl.dot(grad_u, grad_u))


def source(x):
    disk = x[0] ** 2 + x[1] ** 2 < 0.65**2
    outside_hole = ufl.max_value(abs(x[0]), abs(x[1])) > 0.35
    return ufl.conditional(ufl.And(disk, outside_hole), 25, 0)
