"""The linear space in which a second-order model lives: the tangent space, less what is held."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..geometry.base import identity_like, row_dot, row_norm
from ..geometry.box import Box
from ..geometry.simplex import Simplex, centered
from ..manifolds.simplex import nearest_on_simplex
from .basis import from_rows, range_of, to_rows
from .blocks import Block
from .iterate import Iterate, read
from .product import Space

# In units of the dtype's eps: a step aims this far beyond a bound, so that it ends exactly on it.
_OVERSHOOT = 4
# A smaller difference between two gradients, in units of eps, is rounding.
_ROUNDING = 64


def check_bounds_are_supported(space: Space) -> None:
    for block in space.blocks:
        if block.geometry.has_boundary and not block.geometry.is_native:
            raise ValueError(
                f"{space.names[block.members[0]]} has bounds within {block.name}, where Hessians "
                "are not supported. Give the bounded entries a parameter of their own, on Box or "
                "Simplex itself, or use RiemannianLBFGS."
            )


class _Part:
    """One block's share of a `Face`. This class serves flat space.

    The masks have the block's shape, and are `None` where they do not apply.
    """

    held: Tensor | None = None
    on_boundary: Tensor | None = None
    fixed: Tensor | None = None

    def project(self, v: Tensor) -> Tensor:
        return v

    def hessian(self, v: Tensor, euclidean_product: Tensor) -> Tensor:
        return self.project(euclidean_product)

    def clip(self, v: Tensor) -> tuple[Tensor, Tensor | None]:
        return v, None

    def shift_inside(self, u: Tensor, v: Tensor) -> Tensor:
        return torch.zeros_like(u)


class _Curved(_Part):
    """A point that the loss presses against a ball's wall moves along that wall."""

    def __init__(self, block: Block, frame: Tensor, euclidean: Tensor, gradient: Tensor) -> None:
        self._frame, self._geometry = frame, block.geometry.interior or block.geometry
        self._hessian = self._geometry.hessian(frame, euclidean)
        self._normal: Tensor | None = None
        if block.geometry.interior and not (is_inside := block.geometry.is_inside(frame)).all():
            self.on_boundary = ~is_inside.expand_as(frame)
            full = self._geometry.gradient(frame, euclidean)
            multiplier = row_norm(full - gradient)
            is_held = multiplier > _ROUNDING * torch.finfo(frame.dtype).eps * row_norm(full)
            self._normal = ((full - gradient) / multiplier).where(is_held, 0)
            self._bending = (multiplier * block.geometry.wall_curvature(frame)).where(is_held, 0)

    def _along_wall(self, v: Tensor) -> Tensor:
        return v if self._normal is None else v - self._normal * row_dot(self._normal, v)

    def project(self, v: Tensor) -> Tensor:
        return self._along_wall(self._geometry.project(self._frame, v))

    def hessian(self, v: Tensor, euclidean_product: Tensor) -> Tensor:
        product = self._hessian(v, euclidean_product)
        return product if self._normal is None else self._along_wall(product + self._bending * v)


class _InBox(_Part):
    held: Tensor

    def __init__(self, box: Box, x: Tensor, euclidean: Tensor, gradient: Tensor) -> None:
        reach = 1 + _OVERSHOOT * torch.finfo(x.dtype).eps
        self._least, self._most = (box.lower_bound - x) * reach, (box.upper_bound - x) * reach
        self.fixed = self._least == self._most
        self.held = (euclidean != gradient) | self.fixed
        self.on_boundary = (self._least == 0) | (self._most == 0)

    def project(self, v: Tensor) -> Tensor:
        return v.masked_fill(self.held, 0)

    def clip(self, v: Tensor) -> tuple[Tensor, Tensor | None]:
        clipped = v.clamp(self._least, self._most)
        return clipped, clipped != v

    def shift_inside(self, u: Tensor, v: Tensor) -> Tensor:
        least, most = self._least - u.minimum(v), self._most - u.maximum(v)
        return least.clamp_min(0).minimum(most).where(least <= most, math.nan)


class _InSimplex(_Part):
    held: Tensor

    def __init__(self, x: Tensor, euclidean: Tensor, gradient: Tensor) -> None:
        self._x, self._eps, self.on_boundary = x, torch.finfo(x.dtype).eps, x == 0
        multiplier = (x * (euclidean - gradient).where(x > 0, 0)).sum(-1, keepdim=True)
        is_pressed = euclidean - multiplier > _ROUNDING * self._eps * multiplier.abs()
        self.held = self.on_boundary & (gradient == 0) & is_pressed

    def project(self, v: Tensor) -> Tensor:
        return centered(v, self.held)

    def clip(self, v: Tensor) -> tuple[Tensor, Tensor | None]:
        x, overshoot = self._x, _OVERSHOOT * self._eps
        free = (x + v).masked_fill(self.held, -math.inf)
        is_crossed = ((free < 0) & ~self.held).any(-1, keepdim=True)
        y = nearest_on_simplex(free)
        clipped = (y - x).where((y > 0) | (x == 0), -x - overshoot)
        return clipped.where(is_crossed, v), is_crossed & (y == 0) & ~self.held

    def shift_inside(self, u: Tensor, v: Tensor) -> Tensor:
        lift = (-self._x - u.minimum(v)).clamp_min(0)
        return lift - self._x * lift.sum(-1, keepdim=True)


def _part(block: Block, *tensors: Tensor) -> _Part:
    if isinstance(block.geometry, Box):
        return _InBox(block.geometry, *tensors)
    if isinstance(block.geometry, Simplex):
        return _InSimplex(*tensors)
    return _Curved(block, *tensors) if block.adapter else _Part()


class Face:
    """The directions in which an evaluated point can move, with flat vectors in coordinates.

    An entry is held if the loss presses it against its bound. One that merely lies there is free,
    so a step in the face may still have to be clipped.
    """

    def __init__(self, here: Iterate, parts: list[_Part] | None = None) -> None:
        self.here, self.space = here, here.space
        vectors = map(self.space.split, (here.euclidean, here.gradient))
        self._parts = parts or list(map(_part, self.space.blocks, here.point.frames, *vectors))

    def _each(self, method: str, *vectors: Tensor) -> list[Any]:
        arguments = zip(self._parts, *map(self.space.split, vectors), strict=True)
        return [getattr(part, method)(*pieces) for part, *pieces in arguments]

    def inner(self, u: Tensor, v: Tensor) -> float:
        return read([(u, self.here.lower(v))])[0]

    def project(self, v: Tensor) -> Tensor:
        return v if self.space.flat else self.space.join(self._each("project", v))

    def hessian(self, v: Tensor, euclidean_product: Tensor) -> Tensor:
        """Hess f[v], from the Euclidean Hessian's product with the decoded v."""
        if self.space.flat:
            return euclidean_product
        return self.space.join(self._each("hessian", v, euclidean_product))

    def clip(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest step within the bounds, and a mask of the entries that they have stopped."""
        steps, masks = zip(*self._each("clip", v), strict=True)
        return self.space.join(steps), self._flat_mask(masks)

    def shift_inside(self, u: Tensor, v: Tensor) -> Tensor:
        """What to add to both steps so that they end within the bounds; NaN if nothing will do."""
        return self.space.join(self._each("shift_inside", u, v))

    def on_boundary(self) -> Tensor:
        """A mask of the entries that lie on a bound or a wall, whether or not it holds them."""
        return self._flat_mask([part.on_boundary for part in self._parts])

    def fixed(self) -> Tensor:
        """A mask of the entries whose two bounds are equal."""
        return self._flat_mask([part.fixed for part in self._parts])

    def _flat_mask(self, masks: Sequence[Tensor | None]) -> Tensor:
        none = self.here.point.x.new_zeros((), dtype=torch.bool)
        pairs = zip(self.space.blocks, masks, strict=True)
        return torch.cat([none.expand(b.size) if m is None else m.flatten() for b, m in pairs])

    def holding(self, mask: Tensor) -> "Face":
        """The smaller face on which these bounded entries are held too."""
        parts = list(map(copy.copy, self._parts))
        for part, piece in zip(parts, self.space.pieces(mask), strict=True):
            if part.held is not None:
                part.held = part.held | piece.view_as(part.held)
        return Face(self.here, parts)

    def sum_by_point(self, entries: Tensor) -> Tensor:
        """Gives each entry the sum over its point. A plain number is a point of its own."""
        pairs = zip(self.space.blocks, self.space.pieces(entries), strict=True)
        rows = (piece.view(-1, block.point_size) for block, piece in pairs)
        return torch.cat([each.sum(1, keepdim=True).expand_as(each).flatten() for each in rows])

    def lengths(self, v: Tensor) -> Tensor:
        """Gives each entry the Riemannian norm of its point's part of v."""
        largest = v.abs().amax().clamp_min(self.space.tiny)  # keeps the squares in range
        v = v / largest
        return largest * self.sum_by_point(v * self.here.lower(v)).abs().sqrt()

    def basis(self) -> Tensor:
        """Orthonormal rows that span the face. Each moves a single point."""
        frames = self.here.point.frames
        return torch.block_diag(*map(self._basis_of, self._parts, self.space.blocks, frames))

    def _basis_of(self, part: _Part, block: Block, frame: Tensor) -> Tensor:
        rows, is_kept = range_of(part.project, block, self.here.point.x)
        rows = rows * is_kept.unsqueeze(-1)
        if not block.geometry.is_native:
            lowered = to_rows(block, block.geometry.lower(frame, from_rows(block, rows))).to(rows)
            gram = rows @ lowered.mT + identity_like(rows) * ~is_kept.unsqueeze(-1)
            factor = torch.linalg.cholesky_ex(gram).L
            rows = torch.linalg.solve_triangular(factor, rows, upper=False)
        owners = is_kept.nonzero()[:, 0]
        basis = rows.new_zeros(len(owners), block.points, block.point_size)
        basis[torch.arange(len(owners), device=rows.device), owners] = rows[is_kept]
        return basis.flatten(1)
