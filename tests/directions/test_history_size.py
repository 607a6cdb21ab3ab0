"""The default length of L-BFGS's history."""

import geoopt
import pytest
import torch
from helpers import Closure, parameter, saved_memory

import torch_riemls as rl
from torch_riemls.directions.history_size import default_history_size
from torch_riemls.space.product import Space


def space_of(size, manifold=None):
    return Space([parameter(torch.empty(size, device="meta"), manifold)], ["x"])


def test_a_network_of_50_000_weights_keeps_100_pairs():
    x, curvature = parameter(torch.ones(50_000)), torch.logspace(0, 5, 50_000)
    optimizer = rl.RiemannianLBFGS([x], max_iter=105)
    optimizer.step(Closure(lambda x: curvature @ x.square(), x))
    assert len(saved_memory(optimizer)["direction"]["s"]) == 100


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
