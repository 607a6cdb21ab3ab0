"""The flat vector as one matrix for each parameter, with those of one shape stacked."""

import torch
from torch import Tensor

from .blocks import real_size
from .product import Space


class Matrices:
    """A parameter's first axis that is longer than 1 gives the rows, and all others the columns.

    So a vector is one column, a batch of points has a row for each, and a convolution has one for
    each output channel. Real and imaginary parts are columns of their own.

    Attributes:
        shapes: For each stack, the number of its matrices, their rows and their columns.
    """

    def __init__(self, space: Space) -> None:
        self._sizes: list[int] = []
        members: dict[tuple[int, int], list[int]] = {}
        for block in space.blocks:
            for index in block.members:
                param = space.params[index]
                shape = block.folded.matrix_shape if block.folded else param.shape
                rows, size = next((n for n in shape if n > 1), 1), real_size(param)
                members.setdefault((rows, size // rows), []).append(len(self._sizes))
                self._sizes.append(size)
        self._members = list(members.values())
        self.shapes = [(len(indices), *shape) for shape, indices in members.items()]

    def split(self, flat: Tensor) -> list[Tensor]:
        """The stacks of a flat vector, or of each of several. Some are views."""
        pieces, stacks = flat.split_with_sizes(self._sizes, -1), []
        for indices, shape in zip(self._members, self.shapes, strict=True):
            parts = [pieces[index] for index in indices]
            stack = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
            stacks.append(stack.view(*flat.shape[:-1], *shape))
        return stacks

    def join(self, stacks: list[Tensor]) -> Tensor:
        """The inverse of `split`, for one vector."""
        if len(stacks) == 1:
            return stacks[0].flatten()
        pieces: dict[int, Tensor] = {}
        for indices, stack in zip(self._members, stacks, strict=True):
            parts = [stack.flatten()] if len(indices) == 1 else stack.flatten(1).unbind()
            pieces.update(zip(indices, parts, strict=True))
        return torch.cat([pieces[index] for index in range(len(pieces))])
