"""The default length of L-BFGS's history."""

import geoopt
import pytest
import torch
from helpers import Closure, close, iterates, normal, parameter, same, saved_memory, solve
from plain_methods import FIXED, convex, plain_lbfgs, start

import torch_riemls as rl
from torch_riemls.directions import history, history_size
from torch_riemls.directions.history_size import default_history_size
from torch_riemls.space.product import Space


def space_of(size, manifold=None):
    return Space([parameter(torch.empty(size, device="meta"), manifold)], ["x"])


def pairs_after(loss, params, iterations, steps=1, **options):
    state = None
    for _ in range(steps):
        optimizer = rl.RiemannianLBFGS(params, max_iter=iterations // steps, **options)
        optimizer.load_state_dict(state or optimizer.state_dict())
        optimizer.step(Closure(loss, *params))
        state = optimizer.state_dict()
    return len(saved_memory(optimizer)["direction"]["s"])


def network(width):
    """The loss and the weights of a network with about width² of them."""
    inputs = normal(100, 2)

    def loss(first, second, last):
        outputs = ((inputs @ first).tanh() @ second).tanh() @ last
        return (outputs - (4 * inputs[:, 0]).sin()).square().mean()

    shapes = (2, width), (width, width), (width,)
    return loss, [
        parameter(normal(*each, seed=i) / each[0] ** 0.5) for i, each in enumerate(shapes)
    ]


def test_a_network_of_50_000_weights_keeps_100_pairs():
    assert pairs_after(*network(222), 140) == 100


def test_a_smooth_field_keeps_few_pairs_unless_it_is_told_otherwise():
    def loss(x):
        return x.diff().square().sum()

    assert pairs_after(loss, [parameter(normal(5000))], 105) <= 20
    assert pairs_after(loss, [parameter(normal(5000))], 105, history_size=100) == 100
    assert pairs_after(loss, [parameter(normal(2000))], 105) == 100


def test_a_history_that_lengthens_resumes_exactly():
    (loss, whole), (_, resumed) = network(60), network(60)
    assert pairs_after(loss, whole, 60) == pairs_after(loss, resumed, 60, steps=20) > 20
    assert same(whole, resumed)


def test_after_the_weights_are_replaced_a_lengthened_history_is_as_new():
    (loss, used), (_, new) = network(60), network(60)
    optimizer = rl.RiemannianLBFGS(used, max_iter=60)
    optimizer.step(Closure(loss, *used))
    with torch.no_grad():
        for weight, first in zip(used, new, strict=True):
            weight.copy_(first)
    optimizer.step(Closure(loss, *used))
    solve(rl.RiemannianLBFGS, loss, *new, max_iter=60)
    assert same(used, new)


def test_a_lengthened_history_gives_the_steps_of_the_two_loop_recursion(monkeypatch):
    monkeypatch.setattr(history_size, "_CACHED_NUMBERS", 0)
    monkeypatch.setattr(history_size, "_FIRST_LENGTH", 4)
    monkeypatch.setattr(history_size, "_USEFUL_SHARE", -1)
    got = iterates(rl.RiemannianLBFGS, convex, start(), 12, initial_scale=1, **FIXED)
    close(got, plain_lbfgs(convex, start(), 12, 100, 1.0))


def test_products_with_a_very_long_history_are_summed_in_pieces(monkeypatch):
    monkeypatch.setattr(history, "LONGEST_SUM", 3)
    x = parameter(start(), dtype=torch.float32)
    solve(rl.RiemannianLBFGS, lambda x: convex(x.double()), x, max_iter=6, **FIXED)
    close(x, plain_lbfgs(convex, start(), 6, 100, 1.0)[-1], 1e-4)


@pytest.mark.parametrize("size", [700_000, 2_000_000, 6_700_000])
def test_a_larger_history_fills_512_mib(size):
    pairs, pair_bytes = default_history_size(space_of(size), is_transported=False), 2 * 4 * size
    assert pairs * pair_bytes <= 512 * 2**20 < (pairs + 1) * pair_bytes


def test_there_are_at_least_ten_pairs():
    assert default_history_size(space_of(10**9), False) == 10
    assert default_history_size(space_of(50_000), True) == 10


@pytest.mark.parametrize(("size", "pairs"), [(1000, 100), (50_000, 30), (5_000_000, 13)])
def test_without_plain_parameters_a_large_history_is_shorter(size, pairs):
    assert default_history_size(space_of(size, geoopt.Sphere()), False) == pairs
