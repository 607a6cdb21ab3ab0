"""The default length of L-BFGS's history."""

import pytest
import torch
from helpers import Closure, parameter, saved_memory

import torch_riemls as rl
from torch_riemls.directions.history_size import default_history_size


def test_a_network_of_50_000_weights_keeps_100_pairs():
    x, curvature = parameter(torch.ones(50_000)), torch.logspace(0, 5, 50_000)
    optimizer = rl.RiemannianLBFGS([x], max_iter=105)
    optimizer.step(Closure(lambda x: curvature @ x.square(), x))
    assert len(saved_memory(optimizer)["direction"]["s"]) == 100


@pytest.mark.parametrize("size", [700_000, 2_000_000, 6_700_000])
def test_a_larger_history_fills_512_mib(size):
    pairs, pair_bytes = default_history_size(size, is_transported=False), 2 * 4 * size
    assert pairs * pair_bytes <= 512 * 2**20 < (pairs + 1) * pair_bytes


def test_there_are_at_least_ten_pairs():
    assert default_history_size(10**9, False) == default_history_size(50_000, True) == 10
