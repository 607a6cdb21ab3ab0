"""The flat vector as one matrix for each parameter, with those of one shape stacked."""

import itertools
import math

import torch
from torch import Tensor

from .blocks import Block, real_size
from .product import Space


class Matrices:
    """A parameter's first axis that is longer than 1 gives the rows, and all others the columns.

    So a vector is one column, a batch of points has a row for each, and a convolution has one for
    each output channel. Real and imaginary parts are columns of their own.

    Attributes:
        shapes: For each stack, the number of its matrices, their rows and their columns.
    """

    def __init__(self, space: Space) -> None:
        shapes = (_shape(space.params[i], block) for block in space.blocks for i in block.members)
        self._sizes: list[int] = []  # of each run of neighbours with one shape
        runs: dict[tuple[int, int], list[int]] = {}
        for shape, alike in itertools.groupby(shapes):
            runs.setdefault(shape, []).append(len(self._sizes))
            self._sizes.append(len(list(alike)) * math.prod(shape))
        self._runs = list(runs.values())
        self.shapes = [
            (sum(self._sizes[index] for index in indices) // math.prod(shape), *shape)
            for shape, indices in runs.items()
        ]

    def split(self, flat: Tensor) -> list[Tensor]:
        """The stacks of a flat vector, or of each of several. Some are views."""
        pieces, stacks = flat.split_with_sizes(self._sizes, -1), []
        for indices, shape in zip(self._runs, self.shapes, strict=True):
            parts = [pieces[index] for index in indices]
            stack = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
            stacks.append(stack.view(*flat.shape[:-1], *shape))
        return stacks

    def join(self, stacks: list[Tensor]) -> Tensor:
        """The inverse of `split`, for one vector."""
        if len(stacks) == 1:
            return stacks[0].flatten()
        pieces: dict[int, Tensor] = {}
        for indices, stack in zip(self._runs, stacks, strict=True):
            flat, sizes = stack.flatten(), [self._sizes[index] for index in indices]
            parts = [flat] if len(indices) == 1 else flat.split_with_sizes(sizes)
            pieces.update(zip(indices, parts, strict=True))
        return torch.cat([pieces[index] for index in range(len(pieces))])


def _shape(param: Tensor, block: Block) -> tuple[int, int]:
    shape = block.folded.matrix_shape if block.folded else param.shape
    rows = next((n for n in shape if n > 1), 1)
    return rows, real_size(param) // rows
