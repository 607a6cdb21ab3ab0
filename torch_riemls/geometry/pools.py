"""Sets of coordinates that can share one estimate of the loss's curvature."""

import math

import torch
from torch import Tensor

from .blocks import Block, real_size
from .space import Space


class Pools:
    """One for each plain tensor, each column of a Stiefel matrix, and each other point."""

    def __init__(self, space: Space) -> None:
        self._blocks = space.blocks
        sizes = [self._sizes(block, space) for block in space.blocks]
        self._counts = [len(each) for each in sizes]
        self._lengths = [torch.tensor(each, device=space.layout.device) for each in sizes]
        self.count = sum(self._counts)
        self.shares = torch.cat(self._lengths).double() / space.layout.size

    @staticmethod
    def _sizes(block: Block, space: Space) -> list[int]:
        if block.adapter is None:
            return [real_size(space.params[index]) for index in block.members]
        size = math.prod(block.shape[axis] for axis in block.geometry.pooled_axes)
        return [size] * (block.size // size)

    def means(self, flat: Tensor) -> Tensor:
        means = []
        pieces = flat.split_with_sizes([block.size for block in self._blocks])
        for block, piece, lengths in zip(self._blocks, pieces, self._lengths, strict=True):
            if block.adapter is None:
                means.append(torch.segment_reduce(piece, "mean", lengths=lengths, unsafe=True))
            else:
                means.append(piece.view(block.shape).mean(block.geometry.pooled_axes).flatten())
        return torch.cat(means)

    def spread(self, values: Tensor) -> Tensor:
        """A flat vector in which each entry has its pool's value."""
        pieces = []
        parts = values.split_with_sizes(self._counts)
        for block, part, lengths in zip(self._blocks, parts, self._lengths, strict=True):
            if block.adapter is None:
                pieces.append(part.repeat_interleave(lengths, output_size=block.size))
            else:
                axes, rank = block.geometry.pooled_axes, len(block.shape)
                shape = [1 if i - rank in axes else n for i, n in enumerate(block.shape)]
                pieces.append(part.view(shape).expand(block.shape).flatten())
        return torch.cat(pieces)
