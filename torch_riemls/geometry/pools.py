"""Sets of coordinates that can share one estimate of the loss's curvature."""

import itertools
import math

import torch
from torch import Tensor

from .blocks import Block, real_size
from .space import Space
from .stiefel import Stiefel


def _is_tall(block: Block) -> bool:
    """Whether a few vectors have rows enough to show how a Stiefel matrix's columns interact."""
    return isinstance(block.geometry, Stiefel) and 1 < block.shape[-1] <= min(
        32, block.shape[-2] / 4
    )


def _pooled_axes(block: Block) -> tuple[int, ...]:
    by_column = isinstance(block.geometry, Stiefel) and not _is_tall(block)
    return (-2,) if by_column else tuple(range(-block.geometry.ndim, 0))


class Pools:
    """One for each plain tensor and each point; for a Stiefel matrix not tall, for each column."""

    def __init__(self, space: Space) -> None:
        self._blocks = space.blocks
        sizes = [self._sizes(block, space) for block in space.blocks]
        self._counts = [len(each) for each in sizes]
        self._lengths = [torch.tensor(each, device=space.layout.device) for each in sizes]
        self.count = sum(self._counts)
        self.shares = torch.cat(self._lengths).double() / space.layout.size
        ends = itertools.accumulate(block.size for block in space.blocks)
        self._tall = [(b, end) for b, end in zip(space.blocks, ends, strict=True) if _is_tall(b)]
        self.are_useful = self.count > 1 or bool(self._tall)

    def tall_matrices(self, flat: Tensor) -> list[Tensor]:
        """Views of the tall Stiefel blocks in a flat vector, or in a stack of them."""
        return [flat[..., end - b.size : end].unflatten(-1, b.shape) for b, end in self._tall]

    @staticmethod
    def _sizes(block: Block, space: Space) -> list[int]:
        if block.adapter is None:
            return [real_size(space.params[index]) for index in block.members]
        size = math.prod(block.shape[axis] for axis in _pooled_axes(block))
        return [size] * (block.size // size)

    def means(self, flat: Tensor) -> Tensor:
        means = []
        pieces = flat.split_with_sizes([block.size for block in self._blocks])
        for block, piece, lengths in zip(self._blocks, pieces, self._lengths, strict=True):
            if block.adapter is None:
                means.append(torch.segment_reduce(piece, "mean", lengths=lengths, unsafe=True))
            else:
                means.append(piece.view(block.shape).mean(_pooled_axes(block)).flatten())
        return torch.cat(means)

    def spread(self, values: Tensor) -> Tensor:
        """A flat vector in which each entry has its pool's value."""
        pieces = []
        parts = values.split_with_sizes(self._counts)
        for block, part, lengths in zip(self._blocks, parts, self._lengths, strict=True):
            if block.adapter is None:
                pieces.append(part.repeat_interleave(lengths, output_size=block.size))
            else:
                axes, rank = _pooled_axes(block), len(block.shape)
                shape = [1 if i - rank in axes else n for i, n in enumerate(block.shape)]
                pieces.append(part.view(shape).expand(block.shape).flatten())
        return torch.cat(pieces)
