"""Serves a closure that replays a CUDA graph, and so writes its results to fixed addresses.

Without this, its gradients would go into tensors that the parameters no longer hold, and the loss
that `step` returns would be overwritten by each trial.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_IS_FIXED = "_riemls_is_fixed"


class FixedGradients:
    """The `grad` tensors from before a step, in case the closure writes into those.

    A closure is normally called with no gradients at all, so that it need not zero them, and an
    unused parameter is known by having none. If it then gives a loss and no gradient, it is tried
    with the old tensors. If it fills them, they are marked, and are in place for all later calls.
    """

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._params = params
        old = [(param, param.grad) for param in params if param.grad is not None]
        self._in_use = [pair for pair in old if hasattr(pair[1], _IS_FIXED)]
        self._candidates = [] if self._in_use else old

    def first_call(self, call: Callable[[], Any], undo: Callable[[], None], can_retry: bool) -> Any:
        """Call the closure; and once more, after `undo`, if it may need the old tensors."""
        candidates, self._candidates = self._candidates, []  # so they are freed if it does not
        try:
            result = call()
            has_loss = not (result is None or (isinstance(result, float) and math.isnan(result)))
            has_gradient = any(param.grad is not None for param in self._params)
            if has_gradient or not (has_loss and candidates and can_retry):
                return result
        except AttributeError as error:  # as from `x.grad.copy_(...)`
            if error.obj is not None or not candidates:
                raise
        self._in_use = candidates
        undo()
        result = call()
        if any(gradient.to_dense().any() for _, gradient in candidates):
            for _, gradient in candidates:
                setattr(gradient, _IS_FIXED, True)
        else:  # it does not use them
            self._in_use = []
            for param, _ in candidates:
                param.grad = None
        return result

    def attach(self) -> None:
        """Before a call. A graph may add to what is there."""
        for param, gradient in self._in_use:
            param.grad = gradient.zero_()

    def detach(self) -> None:
        """After a call. The optimizer gets copies, which the next call does not overwrite."""
        for param, gradient in self._in_use:
            if param.grad is gradient:
                param.grad = gradient.clone()

    def put_back(self) -> None:
        """When the step ends, with the gradient that it leaves."""
        for param, gradient in self._in_use:
            if param.grad is not None:
                gradient.copy_(param.grad)
            param.grad = gradient


def shares_memory(first: Any, later: Any) -> bool:
    """Whether a later result of the closure has overwritten its first."""
    are_plain = type(first) is type(later) is torch.Tensor
    return are_plain and first.data_ptr() == later.data_ptr()
