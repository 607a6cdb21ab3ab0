"""Copies between the parameters and one flat vector of real numbers."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from ..geometry.base import cast
from ..manifolds.folded import Folded
from .blocks import Block, as_real, real_size

# For tensors of fewer entries, one more copy of the whole vector costs less than making views.
_SMALL = 2**12
# From this size on, memory and its traffic matter more than the number of calls into torch.
_LARGE = 2**14


class Layout:
    """The flat vector holds the blocks in turn, in the widest of the parameters' dtypes."""

    def __init__(self, params: Sequence[Tensor], blocks: Sequence[Block]) -> None:
        self._params = params
        self._order = [(index, block.folded) for block in blocks for index in block.members]
        self._sizes = [real_size(params[index]) for index, _ in self._order]
        self._shapes = [tuple(as_real(param).shape) for param in params]
        self._any_complex = any(param.is_complex() for param in params)
        self.size = sum(self._sizes)
        self.is_large = self.size >= _LARGE
        self.dtype = reduce(torch.promote_types, (block.dtype.to_real() for block in blocks))
        self.device = params[0].device
        is_mixed = len({block.dtype.to_real() for block in blocks}) > 1
        self._copy = _copy_by_dtype if is_mixed else torch._foreach_copy_  # noqa: SLF001
        is_one_run = len(blocks) == 1 and not (self._any_complex or blocks[0].folded)
        self._is_stack = is_one_run and len(set(self._shapes)) == 1
        self._is_single = self._is_stack and len(params) == 1
        is_staged = self.size < _SMALL * len(params) and not self._is_single
        self._stage = self._empty() if is_staged else None
        self._stage_views = [] if self._stage is None else self._views(self._stage)

    def _empty(self) -> Tensor:
        return torch.empty(self.size, dtype=self.dtype, device=self.device)

    def _views(self, flat: Tensor) -> list[Tensor]:
        """For each parameter, the part of the vector that holds it, in its shape."""
        pieces = flat.split_with_sizes(self._sizes)
        views = [flat] * len(pieces)
        for (index, folded), piece in zip(self._order, pieces, strict=True):
            if folded:
                views[index] = _unfolded(folded, piece)
            else:
                shape = self._shapes[index]
                views[index] = piece if len(shape) == 1 else piece.view(shape)
        return views

    def _as_single(self, flat: Tensor) -> Tensor:
        return flat if len(self._shapes[0]) == 1 else flat.view(self._shapes[0])

    def _real(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return list(map(as_real, tensors) if self._any_complex else tensors)

    def gather(self, tensors: list[Tensor]) -> Tensor:
        """A new vector, from one tensor for each parameter."""
        if self._is_stack:  # several times faster than a copy for each tensor
            stack = tensors[0].clone() if self._is_single else torch.stack(tensors)
            return cast(stack if stack.ndim == 1 else stack.flatten(), self.dtype)
        if self._stage is not None:
            self._copy(self._stage_views, self._real(tensors))
            return self._stage.clone()
        flat = self._empty()
        self._copy(self._views(flat), self._real(tensors))
        return flat

    def distance(self, tensors: list[Tensor], flat: Tensor) -> Tensor:
        """The sum of the absolute differences between the tensors and the vector."""
        if self._is_single:
            difference = tensors[0] - self._as_single(flat)
        else:
            difference = self.gather(tensors).sub_(flat)
        return difference.abs_().sum()  # on a CPU, torch.dist takes four times as long

    def scatter(self, flat: Tensor, tensors: Sequence[Tensor]) -> None:
        """Write into the tensors' own storage, whatever their strides."""
        if self._is_single:
            tensors[0].copy_(self._as_single(flat))
            return
        if self._stage is not None:
            self._stage.copy_(flat)
        self._copy(self._real(tensors), self._stage_views or self._views(flat))

    def tensors(self, flat: Tensor) -> list[Tensor]:
        """New tensors like the parameters."""
        tensors = [torch.empty_like(param) for param in self._params]
        self.scatter(flat, tensors)
        return tensors


def _unfolded(folded: Folded, piece: Tensor) -> Tensor:
    """A view of the matrix in the weight's shape. Real and imaginary parts stay on a last axis."""
    parts = piece.view(*folded.matrix_shape, -1).movedim(-1, 0)
    return folded.unfold(parts).movedim(0, -1) if len(parts) > 1 else folded.unfold(parts[0])


def _copy_by_dtype(targets: list[Tensor], sources: list[Tensor]) -> None:
    """One call for each pair of dtypes: CUDA's fast path has mishandled lists that mix them."""
    groups: dict[tuple[torch.dtype, torch.dtype], tuple[list[Tensor], list[Tensor]]] = {}
    for target, source in zip(targets, sources, strict=True):
        to, of = groups.setdefault((target.dtype, source.dtype), ([], []))
        to.append(target)
        of.append(source)
    for group in groups.values():
        torch._foreach_copy_(*group)  # noqa: SLF001
