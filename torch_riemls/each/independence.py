"""Notices members whose losses depend on each other's parameters."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# Its multiples have irregular fractional parts, so terms that they weight do not cancel.
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class IndependenceCheck:
    """Differentiates the losses of half the members: the other half must get no gradient.

    That takes two more backward passes through a graph that is there anyway, one for each half.
    Both see the same random numbers, and a gradient that is not finite is no evidence. From a
    symmetric start a dependence can have the derivative zero, so the check is made in calls 1, 2,
    4, 8 and so on. Each time another bit of the members' indices chooses the halves.
    """

    def __init__(self, count: int, device: torch.device) -> None:
        self._members = torch.arange(count, device=device)
        self._bits = (count - 1).bit_length()
        self._checks = 0
        self._largest_gradient = 0.0

    def is_due(self, call: int) -> bool:
        return self._bits > 0 and call >= 2**self._checks

    def run(self, losses: Tensor, gradients_of: Callable[[Tensor], list[Tensor]]) -> None:
        """Raise a `ValueError` if a loss depends on another member.

        Args:
            gradients_of: Takes a weight for each loss, and differentiates their weighted sum.
        """
        in_half = (self._members >> (self._checks % self._bits)) & 1 == 1
        self._checks += 1
        weights = (self._members * _GOLDEN_RATIO).frac_().add_(1).to(losses.dtype)
        own, leaked, eps = [], [], torch.finfo(losses.dtype).eps
        for half in (in_half, ~in_half):
            for gradient in gradients_of(weights * half):
                sizes = gradient.abs().reshape(len(half), -1).amax(-1).nan_to_num_(0.0, 0.0)
                own.append(sizes * half)
                leaked.append(sizes * ~half)
                eps = max(eps, torch.finfo(gradient.dtype).eps)
        if not own:
            return
        leaks = torch.stack(leaked).amax(0)
        largest, leak = torch.stack([torch.stack(own).amax(), leaks.amax()]).tolist()
        self._largest_gradient = max(self._largest_gradient, largest)
        # A dependence that cancels, such as a shift by the batch's maximum, leaves some rounding.
        if leak > eps ** (2 / 3) * self._largest_gradient:
            raise ValueError(
                "The problems are not independent: the losses of other members depend on the "
                f"parameters of member {int(leaks.argmax())}, so the gradients would be wrong. "
                "Look for BatchNorm in training mode, or a mean, sum or softmax over the first "
                "axis. If they are meant to be coupled, sum the losses and call minimize."
            )
