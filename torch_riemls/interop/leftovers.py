"""Notices gradients that are computed between steps, outside any closure.

A search would fit the last micro-batch alone, if it did not know of the others.
"""

import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor

from .autograd import version
from .sharding import local

ACCUMULATION_IS_LOST = (
    "Gradients were accumulated before this step, but a search must evaluate all of the data at "
    "each trial, and would fit the last part alone. Call backward() on every micro-batch inside "
    "the closure; in Lightning, leave accumulate_grad_batches at 1. If those gradients are to be "
    "dropped, call zero_grad() first in the closure."
)
# Once may be the user's look at the gradient. Twice in a row is a loop.
_STEPS_OF_A_LOOP = 2
_THREAD = threading.local()
_SERIAL_NUMBERS = itertools.count()


class LeftoverGradients:
    """One optimizer's. What another optimizer's closure leaves in them does not count."""

    def __init__(self) -> None:
        self._params: Sequence[Tensor] = ()
        self._left: list[tuple[int, int] | None] = []
        self._others_without_new: list[LeftoverGradients] = []
        self._streak = 0

    @property
    def are_new(self) -> bool:
        """What `look_for_new` has last returned."""
        return self._streak > 0

    @property
    def keep_coming(self) -> bool:
        return self._streak >= _STEPS_OF_A_LOOP

    def remember(self, params: Sequence[Tensor]) -> None:
        """Call at the end of a step."""
        self._params = params
        _those_of_this_thread().add(self)
        for each in (self, *self._others_without_new):
            each._left = [_mark(p.grad) for p in each._params]  # noqa: SLF001
        self._others_without_new = []

    def look_for_new(self, params: Sequence[Tensor]) -> bool:
        """Call once before a step. Returns whether gradients were computed since the last one."""
        if len(self._left) != len(params):
            self._left = [None] * len(params)
        self._params = params
        self._streak = self._streak + 1 if self.has_new() else 0
        self._params, self._left = (), []
        self._others_without_new = [each for each in _those_of_this_thread() if not each.has_new()]
        return self._streak > 0

    def has_new(self) -> bool:
        fresh = [
            grad
            for param, mark in zip(self._params, self._left, strict=True)
            if (grad := param.grad) is not None and _mark(grad) != mark
        ]
        # `zero_grad(set_to_none=False)` also changes them, but to zero.
        nonzero = [(local(grad).to_dense() != 0).any().to(fresh[0].device) for grad in fresh]
        return bool(fresh and torch.stack(nonzero).any())


def refusing_accumulation(
    closure: Callable[[], Any], params: Sequence[Tensor]
) -> Callable[[], Any]:
    """The closure, which now raises if its first call adds to the gradients that it finds."""
    marked = [p for p in params if p.grad is not None and not p.grad.is_sparse][:1]

    def checked() -> Any:
        if not marked:
            return closure()
        param = marked.pop()
        param.grad = marker = torch.full_like(param, math.nan)
        result = closure()
        if param.grad is marker and local(marker).isnan().all():
            param.grad = None
            if result is not None and torch.as_tensor(result).isfinite().all():
                raise ValueError(ACCUMULATION_IS_LOST)
        return result

    return checked


def _those_of_this_thread() -> WeakSet[LeftoverGradients]:
    return vars(_THREAD).setdefault("leftovers", WeakSet())


def _mark(gradient: Tensor | None) -> tuple[int, int] | None:
    """Which tensor it is, and how often it was changed in place.

    A reference would keep it alive after `zero_grad`, and a weak one would block `swap_tensors`.
    """
    if gradient is None:
        return None
    number = vars(gradient).setdefault("_riemls_serial_number", next(_SERIAL_NUMBERS))
    return number, version(gradient)
