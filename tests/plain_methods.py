"""A small problem, and L-BFGS and BFGS written out plainly, for the tests of directions."""

import pytest
import torch
from helpers import (
    F64,
    definite,
    gradient_of,
    normal,
)

import torch_riemls as rl

N, STEP = 6, 0.3
LBFGS, DENSE = rl.RiemannianLBFGS, rl.RiemannianQuasiNewton
FIXED = {"line_search": rl.Constant(STEP)}
both_quasi_newton = pytest.mark.parametrize("method", [LBFGS, DENSE])


def hessian():
    return definite(N, condition=20) / 10


def quadratic(x):
    return x @ hessian() @ x / 2


def convex(x):
    return quadratic(x) + x.cosh().log().sum()


def start():
    return normal(N, seed=3)


def identity():
    return torch.eye(N, dtype=F64)


def two_loop(g, pairs, initial):
    alphas = []
    for s, y in reversed(pairs):
        alphas.append(s @ g / (s @ y))
        g = g - alphas[-1] * y
    r = initial @ g
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        r = r + (alpha - y @ r / (s @ y)) * s
    return r


def plain_lbfgs(loss, x, count, history=100, scale=1.0, p=None, keeps=lambda s, y, g: s @ y > 0):
    points, pairs, p = [x], [], identity() if p is None else p
    for _ in range(count):
        g, gamma = gradient_of(loss, x), scale or 1.0
        if pairs and scale:
            s, y = pairs[-1]
            gamma *= s @ y / (y @ p @ y)
        s = -STEP * two_loop(g, pairs, gamma * p)
        x = x + s
        y = gradient_of(loss, x) - g
        pairs = [*pairs, (s, y)][-history:] if keeps(s, y, g) else pairs
        points.append(x)
    return torch.stack(points)


def by_matrix(p):
    return lambda points, vectors: [p @ vectors[0]]


def bfgs(b, s, y):
    return b - torch.outer(b @ s, b @ s) / (s @ b @ s) + torch.outer(y, y) / (s @ y)
