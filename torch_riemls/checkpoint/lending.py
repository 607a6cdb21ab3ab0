"""Hands out a memory's tensors for saving, without needing room for a second copy."""

import weakref
from typing import Any

import torch
from torch import Tensor

from ..solve.memory import map_tensors

_LARGEST_COPY = 2**12  # bytes


class Loans:
    """The large tensors on the CPU that a `state_dict` shares with the optimizer.

    Those of an accelerator are copied to the host instead. That takes none of the device's memory,
    and a rank that unpickles them does not put them on the device of the rank that saved them.
    """

    def __init__(self) -> None:
        self._storages: list[weakref.ref[torch.UntypedStorage]] = []

    @property
    def are_outstanding(self) -> bool:
        """Whether someone still holds one, so that the optimizer must not write to it."""
        self._storages = [storage for storage in self._storages if storage() is not None]
        return bool(self._storages)

    def lend(self, state: Any, is_stepping: bool) -> Any:
        """A step that is under way goes on writing to the tensors, so then they are copied."""
        return map_tensors(_copy if is_stepping else self._lend, state)

    def _lend(self, tensor: Tensor) -> Tensor:
        tensor = tensor.detach()
        if not (tensor.is_cpu and tensor.is_contiguous() and tensor.nbytes > _LARGEST_COPY):
            return _copy(tensor)
        # Unlike a view's, this storage is no larger than the tensor, so no spare rows are saved.
        alias = torch.from_dlpack(tensor)
        self._storages.append(weakref.ref(alias.untyped_storage()))
        return alias


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True)
