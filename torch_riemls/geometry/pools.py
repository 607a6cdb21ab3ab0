"""Sets of coordinates that can share one estimate of the loss's curvature."""

import itertools
import math

import torch
from torch import Tensor

from .blocks import Block, real_size
from .space import Point, Space
from .stiefel import Stiefel


def _has_columns(block: Block) -> bool:
    """Whether these are Stiefel matrices with enough directions to be worth telling apart."""
    return isinstance(block.geometry, Stiefel) and block.shape[-1] > 1 and block.shape[-2] > 4


class Pools:
    """One for each plain tensor and each point. Stiefel matrices are also offered whole."""

    def __init__(self, space: Space) -> None:
        self._blocks, self._is_large = space.blocks, space.layout.is_large
        sizes = [self._sizes(block, space) for block in space.blocks]
        self._counts = [len(each) for each in sizes]
        self._lengths = [torch.tensor(each, device=space.layout.device) for each in sizes]
        self.count = sum(self._counts)
        self.shares = torch.cat(self._lengths).double() / space.layout.size
        starts = list(itertools.accumulate((block.size for block in space.blocks), initial=0))
        self._stiefel = [(i, b, starts[i]) for i, b in enumerate(space.blocks) if _has_columns(b)]
        self.are_useful = self.count > 1 or bool(self._stiefel)

    def stiefel_points(self, point: Point) -> list[Tensor]:
        return [point.frames[index] for index, _, _ in self._stiefel]

    def stiefel_parts(self, flat: Tensor) -> list[Tensor]:
        """Views of the Stiefel blocks in a flat vector, or in a stack of them."""
        return [flat.narrow(-1, at, b.size).unflatten(-1, b.shape) for _, b, at in self._stiefel]

    @staticmethod
    def _sizes(block: Block, space: Space) -> list[int]:
        if block.adapter is None:
            return [real_size(space.params[index]) for index in block.members]
        size = math.prod(block.shape[-block.geometry.ndim :])
        return [size] * (block.size // size)

    def means(self, flat: Tensor) -> Tensor:
        means = []
        pieces = flat.split_with_sizes([block.size for block in self._blocks])
        for block, piece, lengths in zip(self._blocks, pieces, self._lengths, strict=True):
            if block.adapter is None:
                means.append(torch.segment_reduce(piece, "mean", lengths=lengths, unsafe=True))
            else:
                means.append(piece.view(len(lengths), -1).mean(1))
        return torch.cat(means)

    def spread(self, values: Tensor) -> Tensor:
        """A flat vector in which each entry has its pool's value.

        For one large batch of points it is a view with a row for each, which takes no memory.
        """
        if self._is_large and len(self._blocks) == 1 and self._blocks[0].adapter:
            return values[:, None].expand(-1, self._blocks[0].size // self.count)
        pieces = []
        parts = values.split_with_sizes(self._counts)
        for block, part, lengths in zip(self._blocks, parts, self._lengths, strict=True):
            if block.adapter is None:
                pieces.append(part.repeat_interleave(lengths, output_size=block.size))
            else:
                pieces.append(part.repeat_interleave(block.size // len(part)))
        return torch.cat(pieces)
