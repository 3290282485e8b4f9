"""Test 2 of Nguyen and Klibanov: two plane waves, which fill all of space."""

import ufl


def nonlinearity(x, t, u, u_t, grad_u):
    return ufl.min_value(ufl.exp(u) + ufl.sqrt(ufl.dot(grad_u, grad_u)), 10)


def source(x):
    return ufl.sin(ufl.pi * (x[0] + x[1])) + ufl.sin(2 * ufl.pi * (x[0] - x[1]))
