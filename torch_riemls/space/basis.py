"""An orthonormal basis of the tangent space, which follows the point."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..geometry.base import identity_like
from ..geometry.linalg import eigh
from .blocks import Block, as_real, real_size
from .product import Point, Space

# How far the products of a user's basis vectors may be from 0 and 1. Float32 must pass.
_ORTHONORMAL = 1e-4
# An n×n matrix is worked on in strips of this many rows, which keeps the temporaries small.
_STRIP = 64


class Basis:
    """Converts between flat tangent vectors and their components, in float64.

    Each point of a batch has a basis of its own, so a block's is a stack of shape
    (dimension of one point, *block's shape). Components come in the order of the parameters.

    Attributes:
        rotation: Turns those components into the ones in a user's basis, if there is one.
    """

    def __init__(self, space: Space, stacks: list[Tensor], rotation: Tensor | None = None) -> None:
        self._space = space
        self.stacks, self.rotation = stacks, rotation
        self._sizes = [len(s) * b.points for b, s in zip(space.blocks, stacks, strict=True)]
        self.dimension = sum(self._sizes)
        owners = []
        for block, size in zip(space.blocks, self._sizes, strict=True):
            for index in block.members:
                owners += [index] * (real_size(space.params[index]) * size // block.size)
        self._order = torch.tensor(owners, device=space.layout.device).argsort(stable=True)
        self._inverse_order = self._order.argsort()

    @classmethod
    def at(cls, space: Space, point: Point) -> "Basis":
        stacks, like = [], point.x.double()
        for block, frame in zip(space.blocks, point.frames, strict=True):
            rows, is_tangent = range_of(partial(block.geometry.project, frame), block, like)
            stacks.append(_orthonormalized(block, frame, from_rows(block, rows[:, is_tangent[0]])))
        return cls(space, stacks)

    def turn_to(self, point: Point, vectors: Tensor) -> None:
        """Give components along these flat vectors from now on."""
        rotation = self.components(point, vectors)
        error = (rotation @ rotation.T - identity_like(rotation.T)).abs().max()
        if len(rotation) != self.dimension or not error < _ORTHONORMAL:
            raise ValueError(
                f"basis must hold {self.dimension} tangent vectors that are orthonormal in "
                f"the manifold's metric; it has {len(rotation)}, off by {error:.1e}."
            )
        self.rotation = rotation

    def components(self, point: Point, v: Tensor) -> Tensor:
        """Those of one flat vector, or of each in a stack."""
        space, parts = self._space, []
        covectors = space.pieces(space.lower(point, v.view(-1, v.shape[-1])))
        for block, stack, part in zip(space.blocks, self.stacks, covectors, strict=True):
            if block.adapter:  # flat space keeps the standard basis
                rows = to_rows(block, stack)
                part = (to_rows(block, part.to(rows.dtype)) @ rows.mT).transpose(0, 1).flatten(1)
            parts.append(part)
        components = torch.cat(parts, 1).double()[:, self._order].view(*v.shape[:-1], -1)
        return components if self.rotation is None else components @ self.rotation.T

    def vector(self, components: Tensor) -> Tensor:
        """The inverse of `components`."""
        if self.rotation is not None:
            components = components @ self.rotation
        parts = torch.atleast_2d(components)[:, self._inverse_order].split(self._sizes, 1)
        pieces = []
        for block, stack, part in zip(self._space.blocks, self.stacks, parts, strict=True):
            part = part.to(block.dtype.to_real())
            if block.adapter:
                rows = to_rows(block, stack)
                weights = part.reshape(len(part), *rows.shape[:2]).transpose(0, 1)
                part = (weights @ rows).transpose(0, 1).flatten(1)
            pieces.append(part)
        return torch.cat(pieces, 1).view(*components.shape[:-1], -1)

    def write_operator(
        self, point: Point, operator: Callable[[Tensor], Tensor] | None, matrix: Tensor
    ) -> None:
        """Overwrite the matrix with the symmetric part of a linear map; `None` is the identity."""
        matrix.zero_().diagonal().fill_(1)
        if operator is None:
            return
        strips = [slice(first, first + _STRIP) for first in range(0, self.dimension, _STRIP)]
        for strip in strips:
            images = torch.stack([operator(v) for v in self.vector(matrix[strip])])
            matrix[strip] = self.components(point, images)
        for strip in strips:
            mean = (matrix[strip] + matrix[:, strip].T) / 2
            matrix[strip], matrix[:, strip] = mean, mean.T

    def follow(self, start: Point, end: Point, step: Tensor, reproject: bool) -> None:
        space = self._space
        if space.flat:
            return
        parts = zip(space.blocks, start.frames, end.frames, space.split(step), strict=True)
        for i, (block, old, new, part) in enumerate(parts):
            geometry = block.geometry
            stack = geometry.transport_basis(old, new, part, self.stacks[i])
            if reproject or not geometry.is_native:
                stack = _orthonormalized(block, new, geometry.project(new, stack))
            self.stacks[i] = stack.contiguous()


def to_rows(block: Block, stack: Tensor) -> Tensor:
    """A stack of the block's vectors as real matrices: (points, vectors, entries of one point)."""
    return as_real(stack).reshape(len(stack), block.points, block.point_size).transpose(0, 1)


def from_rows(block: Block, rows: Tensor) -> Tensor:
    shape = (*block.shape, 2) if block.dtype.is_complex else block.shape
    real = rows.transpose(0, 1).reshape(rows.shape[1], *shape).to(block.dtype.to_real())
    return torch.view_as_complex(real.contiguous()) if block.dtype.is_complex else real.contiguous()


def range_of(
    project: Callable[[Tensor], Tensor], block: Block, like: Tensor
) -> tuple[Tensor, Tensor]:
    """For each point, orthonormal rows of like's dtype, and a mask of those that span the range."""
    unit = torch.eye(block.point_size, dtype=like.dtype, device=like.device)
    images = to_rows(block, project(from_rows(block, unit.expand(block.points, -1, -1)))).to(unit)
    squares, axes = eigh(images.mT @ images)
    return axes.mT, squares > 0.5  # a projector's singular values are 0 or at least 1


def _orthonormalized(block: Block, frame: Tensor, stack: Tensor) -> Tensor:
    """The nearest orthonormal vectors (Löwdin), so that the basis turns no more than it must."""
    rows, lowered = to_rows(block, stack), to_rows(block, block.geometry.lower(frame, stack))
    values, axes = eigh(rows.double() @ lowered.double().mT)
    root = values.clamp_min(values[..., -1:] * torch.finfo(torch.float64).eps).rsqrt()
    return from_rows(block, (axes * root.unsqueeze(-2) @ axes.mT).to(rows.dtype) @ rows)
