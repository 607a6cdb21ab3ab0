"""A diagonal initial operator for L-BFGS, with one scale for each pool of coordinates."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..geometry.pools import Pools

PAIRS = 8
"""How many pairs the scales are taken from, and how many they are kept for."""
_FLOOR = 1e-3  # of the mean square: a pool that barely moves keeps the common scale
_DOUBT = 0.3  # logarithms of scales shrink by this much, since few pairs give a noisy estimate


def is_due(pairs_seen: int) -> bool:
    return pairs_seen in (2, 4) or pairs_seen % PAIRS == 0


def scales(pools: Pools, pairs: Iterable[Tensor]) -> Tensor:
    """‖s‖/‖y‖ within each pool, up to a common factor, from unit pairs stacked as (s, y).

    This diagonal D makes ‖D^−½·s − D^½·y‖ least over the pairs. A scale for each single entry is
    too noisy to pay on most problems; a bias beside a weight, or the columns of an eigenvector
    problem, often differ by orders of magnitude.
    """
    first, *others = pairs
    squares = first.square()
    for pair in others:
        squares.addcmul_(pair, pair)
    means = torch.stack([pools.means(row) for row in squares]).double()
    s, y = (means + _FLOOR * (means @ pools.shares)[:, None]).log()
    logs = (s - y) / 2
    logs = torch.nn.functional.softshrink(logs - logs @ pools.shares, _DOUBT)
    return pools.spread(logs.exp().to(first.dtype))
