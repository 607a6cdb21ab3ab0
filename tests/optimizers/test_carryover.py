"""What happens between steps: parameters are frozen, join, or are changed by other code."""

import copy

import geoopt
import pytest
import torch
from helpers import Closure, close, normal, orthonormal, parameter, same, values

import torch_riemls as rl


def step(optimizer, params, k):
    def loss(*xs):
        return sum((x - normal(*x.shape, seed=k)).pow(4).sum() for x in xs)

    optimizer.step(Closure(loss, *params))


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
    assert [optimizer.state[param]["step"] for param in params] == [20, 10]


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


def test_weights_that_other_code_moves_out_of_bounds_do_not_reach_the_closure():
    x = parameter([0.5, 0.5], rl.manifolds.Box(0, 1))
    optimizer, closure = rl.RiemannianLBFGS([x]), Closure(lambda x: (x - 0.3).square().sum(), x)
    optimizer.step(closure)
    calls = closure.calls
    x.data += 1
    with pytest.raises(ValueError, match="Box"):
        optimizer.step(closure)
    assert closure.calls == calls
