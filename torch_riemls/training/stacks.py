"""Operations on lists of tensors, and on stacks: tensors whose first axis runs over parameters."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .. import precision
from ..space.blocks import as_real

Item = TypeVar("Item")


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def stack(tensors: Sequence[Tensor]) -> Tensor:
    """A view of a single tensor, and a copy of several."""
    return tensors[0].unsqueeze(0) if len(tensors) == 1 else torch.stack(list(tensors))


def unstack(stacked: Tensor) -> list[Tensor]:
    return list(stacked.contiguous().unbind())


def copy_all(targets: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    """The targets must share a dtype."""
    torch._foreach_copy_(list(targets), list(values))


def write_back(tensors: Sequence[Tensor], stacked: Tensor) -> None:
    """Make the changes to the result of `stack` last."""
    if len(tensors) > 1:
        copy_all(tensors, stacked.unbind())


def norms(tensors: Sequence[Tensor]) -> Tensor:
    """The 2-norm of each."""
    if tensors[0].is_cpu:  # there `_foreach_norm` is a loop too, and loses digits on long tensors
        return torch.stack([precision.norm(as_real(each).flatten()) for each in tensors])
    return torch.stack(torch._foreach_norm(list(tensors)))


def sums(a: Tensor) -> Tensor:
    """For each member of a stack."""
    return a.unsqueeze(-1).flatten(1).sum(1)


def dots(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product, for each member of two stacks."""
    if a.is_complex():
        return sums((a.conj() * b).real)
    return precision.dot(a.flatten(), b.flatten()).unsqueeze(0) if len(a) == 1 else sums(a * b)
