"""The flat vector cut into parts, each of which can have one scale of its own."""

import itertools

import torch
from torch import Tensor

from ..geometry.stiefel import Stiefel
from .blocks import Block, real_size
from .product import Point, Space

# A Stiefel matrix with fewer rows has too few directions to be worth telling apart.
_FEWEST_ROWS = 5


class Partition:
    """One part for each plain tensor and each point. Stiefel matrices are also offered whole.

    Attributes:
        count: The number of parts.
        shares: Each part's share of all entries.
        is_trivial: Whether there is nothing to tell apart.
        is_stiefel_only: Whether every part is a Stiefel matrix that is offered whole.
    """

    def __init__(self, space: Space) -> None:
        blocks, layout = space.blocks, space.layout
        self._lengths = torch.cat([_lengths(block, space) for block in blocks])
        self._size, self.count = layout.size, len(self._lengths)
        self.shares = self._lengths.to(layout.dtype) / layout.size
        starts = list(itertools.accumulate((block.size for block in blocks), initial=0))
        self._stiefel = [(i, b, starts[i]) for i, b in enumerate(blocks) if _has_columns(b)]
        self.is_trivial = self.count == 1 and not self._stiefel
        self.is_stiefel_only = len(self._stiefel) == len(blocks)
        self._is_one_large_batch = layout.is_large and len(blocks) == 1 and not blocks[0].is_plain

    def stiefel_points(self, point: Point) -> list[Tensor]:
        return [point.frames[index] for index, _, _ in self._stiefel]

    def stiefel_parts(self, flat: Tensor) -> list[Tensor]:
        """Views of the Stiefel blocks in a flat vector, or in a stack of them."""
        return [flat.narrow(-1, at, b.size).unflatten(-1, b.shape) for _, b, at in self._stiefel]

    def means(self, flat: Tensor) -> Tensor:
        """The mean of the entries within each part."""
        return torch.segment_reduce(flat, "mean", lengths=self._lengths, unsafe=True)

    def spread(self, values: Tensor) -> Tensor:
        """A flat vector in which each entry has its part's value.

        For one large batch of points it is a view with a row for each, which takes no memory.
        """
        if self._is_one_large_batch:
            return values[:, None].expand(-1, self._size // self.count)
        return values.repeat_interleave(self._lengths, output_size=self._size)


def _lengths(block: Block, space: Space) -> Tensor:
    device = space.layout.device
    if block.is_plain:
        return torch.tensor([real_size(space.params[i]) for i in block.members], device=device)
    return torch.full((block.points,), block.point_size, device=device)


def _has_columns(block: Block) -> bool:
    is_stiefel = isinstance(block.geometry, Stiefel) and not block.dtype.is_complex
    return is_stiefel and block.shape[-1] > 1 and block.shape[-2] >= _FEWEST_ROWS
