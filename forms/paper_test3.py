"""Test 3 of Nguyen and Klibanov: a bar and a disk, with sharp edges."""

import ufl


def nonlinearity(x, t, u, u_t, grad_u):
    return ufl.min_value(u**2 + 1, 10) + ufl.sqrt(ufl.dot(grad_u, grad_u))


def source(x):
    bar = ufl.max_value(abs(x[0] - 0.4) / 0.15, abs(x[1]) / 0.7) < 1
    disk = (x[0] + 0.4) ** 2 + x[1] ** 2 < 0.04
    return ufl.conditional(ufl.Or(bar, disk), 15, 0)
