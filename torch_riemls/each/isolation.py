"""Keeps the members apart: notices those that depend on others, and finds those that fail."""

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

# Its multiples have irregular fractional parts, so terms that they weight do not cancel.
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# Finding one failing member among 100,000 takes 34 tests.
MOST_BISECTIONS = 100


class Refusal(ValueError):
    """The user's function cannot be solved. The parameters go back to where they started."""


class IndependenceCheck:
    """Differentiates the losses of half the members: the other half must get no gradient.

    That takes two more backward passes through a graph that is there anyway, one for each half.
    A gradient that is not finite is no evidence. From a symmetric start a dependence can have the
    derivative zero, so the check is made in calls 1, 2, 4, 8 and so on. Each time another bit of
    the members' indices chooses the halves.
    """

    def __init__(self, count: int, eps: float) -> None:
        self._eps = eps
        self._bits = (count - 1).bit_length()
        self._checks = 0
        self._largest_gradient = 0.0

    def run(self, call: int, losses: Tensor, gradient_of: Callable[[Tensor], Tensor]) -> None:
        """If a check is due, raise a `Refusal` if a loss depends on another member.

        Args:
            gradient_of: Takes a weight for each loss, and differentiates their weighted sum.
        """
        if self._bits == 0 or call < 2**self._checks:
            return
        members = torch.arange(len(losses), device=losses.device)
        in_half = (members >> (self._checks % self._bits)) & 1 == 1
        self._checks += 1
        halves = torch.stack([in_half, ~in_half])
        weights = (members * _GOLDEN_RATIO).frac_().add_(1).to(losses.dtype)
        with suppress(RuntimeError):  # some compiled graphs allow only one backward pass
            gradients = torch.stack([gradient_of(weights * half) for half in halves])
            self._judge(gradients.abs().nan_to_num_(0.0, 0.0).amax(-1), halves)

    def _judge(self, sizes: Tensor, halves: Tensor) -> None:
        leaks = (sizes * ~halves).amax(0)
        largest, leak = torch.stack([(sizes * halves).amax(), leaks.amax()]).tolist()
        self._largest_gradient = max(self._largest_gradient, largest)
        # A dependence that cancels, such as a shift by the batch's maximum, leaves some rounding.
        if leak > self._eps ** (2 / 3) * self._largest_gradient:
            raise Refusal(
                "The problems are not independent: the results of other members depend on the "
                f"parameters of member {int(leaks.argmax())}, so the gradients would be wrong. "
                "Look for BatchNorm in training mode, or a mean, sum or softmax over the first "
                "axis. If they are meant to be coupled, solve them as one problem."
            )


def bisect(
    which: Tensor, works: Callable[[Tensor], bool], most_tests: float
) -> tuple[Tensor, bool]:
    """Something has failed for these members together. Halve the groups for which it fails.

    Returns the members for which it works, and whether the tests sufficed to find them all.
    """
    cleared, ranks = torch.zeros_like(which), which.cumsum(0)  # numbers those in question, from 1
    groups, tests = _halves(range(1, int(ranks[-1]) + 1)), 0
    while groups and tests < most_tests:
        group, tests = groups.pop(0), tests + 1
        members = which & (group.start <= ranks) & (ranks < group.stop)
        if works(members):
            cleared |= members
        else:
            groups += _halves(group)
    return cleared, not groups


def _halves(group: range) -> list[range]:
    middle = len(group) // 2
    return [group[:middle], group[middle:]] if middle else []
