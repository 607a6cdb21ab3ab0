"""Serves a closure that replays a CUDA graph, and so writes its results to fixed addresses."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_IS_FIXED = "_riemls_is_fixed"


class FixedGradients:
    """The `grad` tensors from before a step, in case the closure writes into those.

    A closure is normally called with no gradients at all, so that it need not zero them, and an
    unused parameter is known by having none. If it then gives a loss and no gradient, it is tried
    with the old tensors. Those that it fills are marked, and are in place for all later calls.
    """

    def __init__(self, params: Sequence[Tensor]) -> None:
        pairs = [(param, param.grad) for param in params if param.grad is not None]
        self._in_use = [pair for pair in pairs if hasattr(pair[1], _IS_FIXED)]
        self._candidates = [] if self._in_use else pairs

    def attach(self) -> None:
        """Before a call. A graph may add to what is there."""
        for param, buffer in self._in_use:
            param.grad = buffer.zero_()

    def detach(self) -> None:
        """After a call. The optimizer gets copies, which the next call does not overwrite."""
        for param, buffer in self._in_use:
            if param.grad is buffer:
                param.grad = buffer.clone()

    def adopt(self) -> bool:
        """Use the old tensors from now on. False if there are none."""
        candidates, self._candidates = self._candidates, []
        self._in_use = self._in_use or candidates
        return bool(candidates)

    def confirm(self) -> None:
        """After the first call with them. If it has left them all zero, it does not use them."""
        if any(buffer.to_dense().any() for _, buffer in self._in_use):
            for _, buffer in self._in_use:
                setattr(buffer, _IS_FIXED, True)
            return
        for param, _ in self._in_use:
            param.grad = None
        self._in_use = []

    def release(self) -> None:
        """Free the old tensors, if the closure has no use for them."""
        self._candidates = []

    def put_back(self) -> None:
        """When the step ends, with the gradient that it leaves."""
        for param, buffer in self._in_use:
            if param.grad is not None:
                buffer.copy_(param.grad)
            param.grad = buffer


class FirstResult:
    """What the closure has returned first, kept from being overwritten by a later call."""

    def __init__(self, result: Any) -> None:
        self._result = result
        is_plain = type(result) is torch.Tensor
        self._address = result.data_ptr() if is_plain else None
        self.copy = result.detach().clone() if is_plain else result

    def is_overwritten_by(self, result: Any) -> bool:
        return type(result) is torch.Tensor and result.data_ptr() == self._address
