"""Damping and a cubic spring, in a medium that slows down outwards. It holds in any dimension."""

import ufl


def nonlinearity(x, t, u, u_t, grad_u):
    return -0.5 * u_t - u**3


def coefficient(x):
    return 1 + 0.3 * ufl.dot(x, x)


def source(x):
    return 2 * ufl.exp(-15 * (ufl.dot(x, x) - 0.4 * x[0] + 0.04))
