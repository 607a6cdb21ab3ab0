"""Hyperbolic embeddings that start near the origin."""

import copy

import geoopt
import pytest
import torch
from helpers import F32, F64, Closure, close, normal, parameter, same, solve, unit

import torch_riemls as rl

NODES = 40


def ranking_problem(manifold, dtype, spread):
    """In a tree with three children to a node, each node should be nearest to its parent."""
    children = torch.arange(1, NODES)
    parents = (children - 1) // 3
    is_rival = ~torch.eye(NODES, dtype=torch.bool)
    is_rival[parents, children] = False

    def loss(x):
        distances = manifold.dist(x[1:, None], x[None]).masked_fill(~is_rival[1:], torch.inf)
        return torch.nn.functional.cross_entropy(-distances, parents)

    start = manifold.to(dtype).projx(spread * normal(NODES, 4, dtype=dtype))
    return loss, parameter(start, manifold)


@pytest.mark.parametrize(
    ("kind", "dtype", "spread"),
    [
        (geoopt.Lorentz, F64, 1e-3),
        (geoopt.Lorentz, F64, 0.5),
        (geoopt.PoincareBall, F64, 0.1),
        (geoopt.PoincareBall, F32, 1e-3),
    ],
)
def test_a_ranking_loss_ends_below_adams(kind, dtype, spread):
    loss, x = ranking_problem(kind(), dtype, spread)
    twin = parameter(x, x.manifold)
    adam = geoopt.optim.RiemannianAdam([twin], lr=0.05)
    for _ in range(120):
        adam.step(Closure(loss, twin))
    assert solve(rl.RiemannianLBFGS, loss, x, max_eval=120).loss < loss(twin)


@pytest.mark.parametrize("options", [{}, {"tolerance_grad": 1e-4}, {"tolerance_change": 1e-10}])
def test_the_near_wall_does_not_hold_points_whose_minimizer_is_beyond_it(options):
    ball = geoopt.PoincareBall().double()
    targets, x = 0.98 * unit(12, 3), parameter(1e-2 * normal(12, 3, seed=1), ball)
    assert solve(rl.RiemannianLBFGS, lambda x: ball.dist2(x, targets).sum(), x, **options).converged
    close(x, targets, 1e-4)


def test_a_checkpoint_from_within_it_resumes_bit_identically():
    loss, x = ranking_problem(geoopt.PoincareBall(), F64, 1e-3)
    optimizer = rl.RiemannianLBFGS([x], max_iter=12)
    optimizer.step(Closure(loss, x))
    twin = parameter(x, x.manifold)
    resumed = rl.RiemannianLBFGS([twin], max_iter=12)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for _ in range(6):
        optimizer.step(Closure(loss, x))
        resumed.step(Closure(loss, twin))
    assert same([twin], [x])
