"""An orthonormal basis of the tangent space, which follows the point."""

import math

import torch
from torch import Tensor

from ..geometry.base import Geometry
from ..geometry.linalg import eigh
from .blocks import Block, as_real, real_size
from .product import Point, Space


class Basis:
    """Converts between flat tangent vectors and their components, in float64.

    Each point of a batch has a basis of its own, so a block's is a stack of shape
    (dimension of one point, *block's shape). Components come in the order of the parameters.
    """

    def __init__(self, space: Space, stacks: list[Tensor]) -> None:
        self._space = space
        self.stacks = stacks
        self._sizes = [
            len(stack) * math.prod(_batch_shape(block))
            for block, stack in zip(space.blocks, stacks, strict=True)
        ]
        self.dimension = sum(self._sizes)
        owners = []
        for block, size in zip(space.blocks, self._sizes, strict=True):
            for index in block.members:
                owners += [index] * (real_size(space.params[index]) * size // block.size)
        self._order = torch.tensor(owners, device=space.layout.device).argsort(stable=True)
        self._inverse_order = self._order.argsort()

    @classmethod
    def at(cls, space: Space, point: Point) -> "Basis":
        pairs = zip(space.blocks, point.frames, strict=True)
        return cls(space, [_any_basis(block, frame) for block, frame in pairs])

    def components(self, point: Point, v: Tensor) -> Tensor:
        covectors = self._space.split(self._space.lower(point, v))
        parts = [
            (_rows(block.geometry, stack) @ _rows(block.geometry, part[None]).mT).flatten()
            for block, stack, part in zip(self._space.blocks, self.stacks, covectors, strict=True)
        ]
        return torch.cat(parts).double()[self._order]

    def vector(self, components: Tensor) -> Tensor:
        parts = components[self._inverse_order].split_with_sizes(self._sizes)
        pieces = []
        for block, stack, part in zip(self._space.blocks, self.stacks, parts, strict=True):
            rows = _rows(block.geometry, stack)
            pieces.append((part.to(rows.dtype).view(len(rows), 1, -1) @ rows).flatten())
        return torch.cat(pieces)

    def follow(self, start: Point, end: Point, step: Tensor, reproject: bool) -> None:
        space = self._space
        parts = zip(space.geometries, start.frames, end.frames, space.split(step), strict=True)
        for i, (geometry, old, new, part) in enumerate(parts):
            stack = geometry.transport_basis(old, new, part, self.stacks[i])
            if reproject or not geometry.tuned:
                stack = _orthonormalized(geometry, new, geometry.project(new, stack))
            self.stacks[i] = stack.contiguous()


def _batch_shape(block: Block) -> tuple[int, ...]:
    return block.shape[: len(block.shape) - block.geometry.ndim]


def _rows(geometry: Geometry, stack: Tensor) -> Tensor:
    """A stack as real matrices: (points, vectors, entries of one point)."""
    entries = math.prod(stack.shape[stack.ndim - geometry.ndim :]) * (1 + stack.is_complex())
    points = as_real(stack).shape[1:].numel() // entries
    return as_real(stack).reshape(len(stack), points, entries).transpose(0, 1)


def _stack(rows: Tensor, like: Tensor) -> Tensor:
    """The inverse of `_rows`, for points like these."""
    real = rows.transpose(0, 1).reshape(rows.shape[1], *as_real(like).shape).contiguous()
    return torch.view_as_complex(real) if like.is_complex() else real


def _any_basis(block: Block, frame: Tensor) -> Tensor:
    geometry = block.geometry
    points, _, entries = _rows(geometry, frame[None]).shape
    unit = torch.eye(entries, dtype=frame.dtype.to_real(), device=frame.device)
    projected = _rows(geometry, geometry.project(frame, _stack(unit.expand(points, -1, -1), frame)))
    if torch.equal(projected, unit.expand_as(projected)):
        return _orthonormalized(geometry, frame, _stack(projected, frame))
    # A projector's singular values are 0 or at least 1.
    _, values, axes = torch.linalg.svd(projected)
    dimension = int((values[0] > 0.1).sum())
    return _orthonormalized(geometry, frame, _stack(axes[:, :dimension], frame))


def _orthonormalized(geometry: Geometry, frame: Tensor, stack: Tensor) -> Tensor:
    """The nearest orthonormal vectors (Löwdin), so that the basis turns no more than it must."""
    rows = _rows(geometry, stack)
    gram = rows.double() @ _rows(geometry, geometry.lower(frame, stack)).double().mT
    values, axes = eigh(gram)
    root = values.clamp_min(values[..., -1:] * torch.finfo(torch.float64).eps).rsqrt()
    return _stack((axes * root.unsqueeze(-2) @ axes.mT).to(rows.dtype) @ rows, frame)
