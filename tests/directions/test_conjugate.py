"""Conjugate gradients against their formulas."""

import pytest
import torch
from helpers import (
    close,
    definite,
    gradient_of,
    iterates,
)
from plain_methods import FIXED, N, by_matrix, convex, identity, start

import torch_riemls as rl

BETAS = {
    "fletcher_reeves": lambda g, old, d, y, p: g @ p @ g / (old @ p @ old),
    "polak_ribiere": lambda g, old, d, y, p: max(0, g @ p @ y / (old @ p @ old)),
    "hestenes_stiefel": lambda g, old, d, y, p: g @ p @ y / (d @ y),
    "dai_yuan": lambda g, old, d, y, p: g @ p @ g / (d @ y),
    "hager_zhang": lambda g, old, d, y, p: (p @ y - 2 * d * (y @ p @ y) / (d @ y)) @ g / (d @ y),
}


@pytest.mark.parametrize("beta", BETAS)
@pytest.mark.parametrize("preconditioned", [False, True])
def test_conjugate_gradients_follow_their_formulas(beta, preconditioned):
    p = definite(N, seed=5) / 5 if preconditioned else identity()
    points = [start()]
    g = gradient_of(convex, start())
    d = -p @ g
    for _ in range(4):
        points.append(points[-1] + 0.7 * d)
        g, old = gradient_of(convex, points[-1]), g
        d = -p @ g + BETAS[beta](g, old, d, g - old, p) * d
        d = d if d @ g < 0 else -p @ g
    options = {"preconditioner": by_matrix(p)} if preconditioned else {}
    got = iterates(
        rl.RiemannianCG, convex, start(), 4, beta=beta, line_search=rl.Constant(0.7), **options
    )
    close(got, torch.stack(points))


@pytest.mark.parametrize("restart", [{"restart_every": 1}, {"restart_overlap": 1e-9}])
def test_conjugate_gradients_restart(restart):
    got = iterates(rl.RiemannianCG, convex, start(), 4, beta="fletcher_reeves", **restart, **FIXED)
    close(got, iterates(rl.RiemannianGD, convex, start(), 4, **FIXED))
