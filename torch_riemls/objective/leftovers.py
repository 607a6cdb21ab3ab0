"""Notices gradients that are computed outside the closure, where they have no effect."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor


class LeftoverGradients:
    _last_to_step: ClassVar[int | None] = None
    ADVICE = (
        "gradients accumulated outside the closure are not used, since each evaluation starts "
        "from zero. Call backward() on every micro-batch inside the closure."
    )

    def __init__(self) -> None:
        self._left: list[tuple[Tensor | None, int]] = []
        self._streak = 0

    def remember(self, params: Sequence[Tensor]) -> None:
        """Call at the end of a step."""
        LeftoverGradients._last_to_step = id(self)
        gradients = [param.grad for param in params]
        self._left = [(grad, 0 if grad is None else grad._version) for grad in gradients]  # noqa: SLF001

    def keep_coming(self, params: Sequence[Tensor]) -> bool:
        """Call before a step. Once may be the user's look at the gradient; twice is a loop."""
        left, self._left = self._left, []
        if left and self._last_to_step != id(self):
            return False  # they may come from another optimizer's closure
        if len(left) != len(params):
            left = [(None, 0)] * len(params)
        fresh = [
            grad
            for param, (ours, version) in zip(params, left, strict=True)
            if (grad := param.grad) is not None and (grad is not ours or grad._version != version)  # noqa: SLF001
        ]
        # `zero_grad(set_to_none=False)` also changes them, but to zero.
        nonzero = [(grad.to_dense() != 0).any().to(fresh[0].device) for grad in fresh]
        self._streak = self._streak + 1 if fresh and torch.stack(nonzero).any() else 0
        return self._streak >= 2
