"""Notices gradients that are computed outside the closure, where they have no effect."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

ADVICE = (
    "gradients accumulated outside the closure are not used, since each evaluation starts from "
    "zero. Call backward() on every micro-batch inside the closure."
)
# Once may be the user's look at the gradient. Twice in a row is a loop.
_STEPS_OF_A_LOOP = 2
_LEFT_AT_VERSION = "_riemls_left_at_version"


class LeftoverGradients:
    _last_to_step: ClassVar[int | None] = None

    def __init__(self) -> None:
        self._left: list[tuple[Tensor | None, int]] = []
        self._streak = 0

    @property
    def keep_coming(self) -> bool:
        return self._streak >= _STEPS_OF_A_LOOP

    def remember(self, params: Sequence[Tensor]) -> None:
        """Call at the end of a step."""
        LeftoverGradients._last_to_step = id(self)
        self._left = [(param.grad, _version(param.grad)) for param in params]
        for gradient, version in self._left:
            if gradient is not None:
                setattr(gradient, _LEFT_AT_VERSION, version)

    def look_for_new(self, params: Sequence[Tensor]) -> bool:
        """Call once before a step. Returns whether gradients were computed since the last one."""
        left, self._left = self._left, []
        is_other_optimizers = bool(left) and self._last_to_step != id(self)
        if len(left) != len(params):
            left = [(None, 0)] * len(params)
        fresh = [
            grad
            for param, (ours, version) in zip(params, left, strict=True)
            if (grad := param.grad) is not None and (grad is not ours or _version(grad) != version)
        ]
        if is_other_optimizers:  # they may come from its closure, which is no mistake
            return bool(fresh)
        # `zero_grad(set_to_none=False)` also changes them, but to zero.
        nonzero = [(grad.to_dense() != 0).any().to(fresh[0].device) for grad in fresh]
        self._streak = self._streak + 1 if fresh and torch.stack(nonzero).any() else 0
        return self._streak > 0


def is_as_left(gradient: Tensor) -> bool:
    """Whether a step has left this gradient, and nothing has changed it since."""
    return getattr(gradient, _LEFT_AT_VERSION, None) == _version(gradient)


def _version(tensor: Tensor | None) -> int:
    """It counts the changes in place."""
    return 0 if tensor is None else tensor._version  # noqa: SLF001
