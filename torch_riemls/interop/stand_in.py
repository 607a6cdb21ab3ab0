"""Builds a closure's autograd graph on copies of its parameters.

A graph on the parameters themselves would read the values of their next solve, and would join that
solve's own graph. Either gives a wrong gradient.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def standing_in(params: Sequence[Tensor], leaves: Sequence[Tensor]) -> Iterator[None]:
    """Each parameter is a function of its leaf for a while, in new memory that the graph keeps."""
    own_memory = [param.data for param in params]
    # A tensor loses its hooks when it gets a new history.
    own_hooks = [param._backward_hooks for param in params]  # noqa: SLF001
    lent_memory: set[int] = set()

    def pack(tensor: Tensor) -> tuple[Tensor, int]:
        is_lent = tensor.layout is torch.strided and _address(tensor) in lent_memory
        saved = tensor.data if is_lent else tensor.detach()  # `data` has a version of its own
        return saved, saved._version  # noqa: SLF001

    def unpack(packed: tuple[Tensor, int]) -> Tensor:
        # With these hooks, torch no longer makes this check.
        if packed[0]._version != packed[1]:  # noqa: SLF001
            raise RuntimeError(
                "A tensor that the loss of implicit depends on was modified by an inplace "
                "operation before backward. Change a clone of it instead."
            )
        return packed[0]

    try:
        for param, leaf in zip(params, leaves, strict=True):
            param.data = torch.empty_like(leaf)
            param.requires_grad_(False).copy_(leaf)
            lent_memory.add(_address(param))
        with torch.autograd.graph.saved_tensors_hooks(pack, unpack):
            yield
    finally:
        for param, memory, hooks in zip(params, own_memory, own_hooks, strict=True):
            param.detach_().requires_grad_().data = memory
            param._backward_hooks = hooks  # noqa: SLF001


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()
