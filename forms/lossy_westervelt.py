"""Westervelt's equation with a power-law loss, both stronger in an inclusion. It holds in any dimension."""

import ufl

loss_order = 0.5


def inclusion(x):
    return ufl.exp(-4 * ufl.dot(x, x))


def westervelt(x):
    return 0.1 + 0.05 * inclusion(x)


def loss(x):
    return 0.02 + 0.02 * inclusion(x)


def source(x):
    return ufl.exp(-15 * (ufl.dot(x, x) - 0.4 * x[0] + 0.04))
