"""Test 1 of Nguyen and Klibanov: a smooth, oval bump."""

import ufl


def nonlinearity(x, t, u, u_t, grad_u):
    return ufl.sqrt(u**2 + 1) + ufl.sqrt(ufl.dot(grad_u, grad_u))


def source(x):
    r = (x[0] / 0.5) ** 2 + (x[1] / 0.8) ** 2
    return ufl.conditional(r < 1, 15 * ufl.exp(r**2 / (r**2 - 1)), 0)
