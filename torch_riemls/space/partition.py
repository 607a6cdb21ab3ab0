"""The flat vector cut into parts, each of which can have one scale of its own."""

import itertools
import math

import torch
from torch import Tensor

from ..geometry.base import row_sum
from ..geometry.stiefel import Stiefel
from .blocks import Block, real_size
from .product import Point, Space

# A Stiefel matrix with fewer rows has too few directions to be worth telling apart.
_FEWEST_ROWS = 5


def _has_columns(block: Block) -> bool:
    is_stiefel = isinstance(block.geometry, Stiefel) and not block.dtype.is_complex
    return is_stiefel and block.shape[-1] > 1 and block.shape[-2] >= _FEWEST_ROWS


def _point_size(block: Block) -> int:
    """The real entries of one point on a curved manifold."""
    return math.prod(block.shape[-block.geometry.ndim :]) * (1 + block.dtype.is_complex)


class Partition:
    """One part for each plain tensor and each point. Stiefel matrices are also offered whole.

    Attributes:
        count: The number of parts.
        shares: Each part's share of all entries.
        is_trivial: Whether there is nothing to tell apart.
        is_stiefel_only: Whether every part is a Stiefel matrix that is offered whole.
    """

    def __init__(self, space: Space) -> None:
        self._blocks, self._is_large = space.blocks, space.layout.is_large
        self._lengths = [self._sizes(block, space) for block in space.blocks]
        self._counts = [len(each) for each in self._lengths]
        self.count = sum(self._counts)
        self.shares = torch.cat(self._lengths).to(space.layout.dtype) / space.layout.size
        starts = list(itertools.accumulate((block.size for block in space.blocks), initial=0))
        self._stiefel = [(i, b, starts[i]) for i, b in enumerate(space.blocks) if _has_columns(b)]
        self.is_trivial = self.count == 1 and not self._stiefel
        self.is_stiefel_only = len(self._stiefel) == len(space.blocks)

    def stiefel_points(self, point: Point) -> list[Tensor]:
        return [point.frames[index] for index, _, _ in self._stiefel]

    def stiefel_parts(self, flat: Tensor) -> list[Tensor]:
        """Views of the Stiefel blocks in a flat vector, or in a stack of them."""
        return [flat.narrow(-1, at, b.size).unflatten(-1, b.shape) for _, b, at in self._stiefel]

    @staticmethod
    def _sizes(block: Block, space: Space) -> Tensor:
        device = space.layout.device
        if block.is_plain:
            return torch.tensor([real_size(space.params[i]) for i in block.members], device=device)
        size = _point_size(block)
        return torch.full((block.size // size,), size, device=device)

    def means(self, flat: Tensor) -> Tensor:
        """The mean of the entries within each part."""
        means = []
        pieces = flat.split_with_sizes([block.size for block in self._blocks])
        for block, piece, lengths in zip(self._blocks, pieces, self._lengths, strict=True):
            if block.is_plain:
                means.append(torch.segment_reduce(piece, "mean", lengths=lengths, unsafe=True))
            else:
                means.append(row_sum(piece.view(len(lengths), -1))[:, 0] / _point_size(block))
        return torch.cat(means)

    def spread(self, values: Tensor) -> Tensor:
        """A flat vector in which each entry has its part's value.

        For one large batch of points it is a view with a row for each, which takes no memory.
        """
        if self._is_large and len(self._blocks) == 1 and not self._blocks[0].is_plain:
            return values[:, None].expand(-1, self._blocks[0].size // self.count)
        pieces = []
        parts = values.split_with_sizes(self._counts)
        for block, part, lengths in zip(self._blocks, parts, self._lengths, strict=True):
            if block.is_plain:
                pieces.append(part.repeat_interleave(lengths, output_size=block.size))
            else:
                pieces.append(part.repeat_interleave(block.size // len(part)))
        return torch.cat(pieces)
