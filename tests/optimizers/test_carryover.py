"""`LineSearchAdam` keeps its averages while the set of moving parameters changes."""

import copy

import geoopt
import pytest
import torch
from helpers import Closure, close, normal, orthonormal, parameter, same, saved_memory, values

import torch_riemls as rl


def step(optimizer, params, k):
    def loss(*xs):
        return sum((x - normal(*x.shape, seed=k)).pow(4).sum() for x in xs)

    optimizer.step(Closure(loss, *params))


def direction(optimizer):
    return saved_memory(optimizer)["direction"]


@pytest.mark.parametrize("way", ["requires_grad", "lr"])
def test_a_frozen_layer_stays_exactly_and_costs_no_averages(way):
    params = [parameter(normal(3)), parameter(orthonormal(5, 2), geoopt.Stiefel())]
    optimizer = rl.LineSearchAdam([{"params": [param]} for param in params])
    for k in range(20):
        is_frozen, before = k % 2, values(params[1:])
        params[1].requires_grad_(not (is_frozen and way == "requires_grad"))
        optimizer.param_groups[1]["lr"] = 0 if is_frozen and way == "lr" else 1
        step(optimizer, params, k)
        assert same(params[1:], before) == is_frozen
    assert direction(optimizer)["count"] == 20


def test_a_parameter_that_joins_leaves_the_others_moments_as_they_are():
    late, early = parameter(normal(2)), parameter(normal(3))
    optimizer = rl.LineSearchAdam([late, early], line_search=rl.Constant(0.01))
    alone = rl.LineSearchAdam([twin := parameter(early)], line_search=rl.Constant(0.01))
    for k in range(12):
        if k == 8:
            resumed = copy.deepcopy(optimizer)
        step(optimizer, [early, late] if k >= 8 else [early], k)
        step(alone, [twin], k)
    close(early, twin, 1e-6)
    assert not torch.equal(late, normal(2))
    for k in range(8, 12):
        step(resumed, resumed.param_groups[0]["params"][::-1], k)
    assert same(resumed.param_groups[0]["params"], [late, early])
