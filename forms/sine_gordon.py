"""The sine-Gordon equation, strong enough that the iteration needs the Carleman weight."""

import ufl


def nonlinearity(x, t, u, u_t, grad_u):
    return -60 * ufl.sin(u)


def source(x):
    return ufl.exp(-15 * ((x[0] - 0.2) ** 2 + (x[1] + 0.1) ** 2))
