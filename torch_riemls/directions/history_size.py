"""How many pairs L-BFGS keeps unless the user says."""

import statistics

import torch
from torch import Tensor

from ..space.product import Space
from .history import History

# On a network, 100 pairs reach a loss several times lower than 10 do in as many evaluations.
_FEWEST_PAIRS, _MOST_PAIRS = 10, 100
# The memory cap, in numbers. A large history is held in float32, so this is 512 MiB.
_MOST_NUMBERS = 2**27
# A history of this many numbers fits in a CPU's cache, where it is almost free.
_CACHED_NUMBERS = 2**19
# Where every parameter is on a curved manifold, more pairs than this save next to no evaluations.
_ENOUGH_IF_CURVED = 30
# A history that does not fit in the cache starts with this many pairs.
_FIRST_LENGTH = 12
# It is judged by this many directions, and lengthened if its older half accounts for this share of
# the gradient. Where old pairs save next to nothing, the share is about 0.2.
_JUDGED_DIRECTIONS, _USEFUL_SHARE = 7, 0.28


def default_history_size(space: Space, is_transported: bool, reserved: int = 0) -> int:
    """As many pairs as are of use and the cap allows, but from 10 to 100.

    Args:
        reserved: The numbers that the initial operator may need, which count towards the cap.
    """
    numbers_per_pair = 2 * space.layout.size
    free = _CACHED_NUMBERS // numbers_per_pair
    if is_transported:  # moving a pair costs far more than reading it
        useful = free
    elif any(block.is_plain for block in space.blocks):
        useful = _MOST_PAIRS
    else:
        useful = max(free, _ENOUGH_IF_CURVED)
    room = (_MOST_NUMBERS - reserved) // numbers_per_pair
    return max(_FEWEST_PAIRS, min(useful, _MOST_PAIRS, room))


def is_within_cap(space: Space, reserved: int) -> bool:
    """Whether so many numbers leave room for the shortest default history."""
    return reserved + 2 * space.layout.size * _FEWEST_PAIRS <= _MOST_NUMBERS


def first_length(space: Space, capacity: int) -> int:
    """The length with which a default history starts."""
    is_cached = 2 * space.layout.size * _MOST_PAIRS <= _CACHED_NUMBERS
    return capacity if is_cached else min(capacity, _FIRST_LENGTH)


class Lengthening:
    """Gives a short history its full capacity once its older pairs turn out to be at work.

    On a network or a classifier, new gradients keep returning to a few stiff directions, and a long
    history saves most of the evaluations. On a smooth field they do not, and reading 100 pairs
    would only triple the cost of an iteration. The weights a in L-BFGS's g − Ya tell the two apart.

    Attributes:
        shares: ‖a‖/‖g‖ over the older half of the pairs, for the latest directions.
    """

    def __init__(self, history: History) -> None:
        self._history = history
        self.shares: list[Tensor] = []
        self._share: Tensor | None = None

    def see_direction(self, weights: Tensor, gradient_norm: float) -> None:
        history, self._share = self._history, None
        if history.length < history.capacity and 0 < history.pairs_to_lap <= _JUDGED_DIRECTIONS:
            self._share = torch.linalg.vector_norm(history.older_half(weights)) / gradient_norm

    def see_new_pair(self) -> None:
        if self._share is not None:
            self.shares.append(self._share)
        self._share = None
        if self.shares and not self._history.pairs_to_lap:
            if statistics.median(torch.stack(self.shares).tolist()) > _USEFUL_SHARE:
                self._history.lengthen()
            self.shares = []
