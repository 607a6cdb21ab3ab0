"""The linear space in which a second-order model lives: the tangent space, less what is held."""

import copy
import math
from collections.abc import Callable, Sequence

import geoopt
import torch
from torch import Tensor

from ..geometry.adapted.adapter import Adapter
from ..geometry.base import row_dot, row_norm
from ..geometry.box import Box
from ..geometry.connection import hessian_map
from ..geometry.linalg import eigh
from ..geometry.simplex import Simplex
from ..manifolds.simplex import nearest_on_simplex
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
    """One block's share of a `Face`. This class serves flat space. Masks have the block's shape."""

    def __init__(self, block: Block, frame: Tensor, euclidean: Tensor, gradient: Tensor) -> None:
        self.block, self.frame = block, frame

    def project(self, v: Tensor) -> Tensor:
        return v

    def hessian(self, v: Tensor, euclidean_product: Tensor) -> Tensor:
        return self.project(euclidean_product)

    def clip(self, v: Tensor) -> tuple[Tensor, Tensor | None]:
        """The nearest step within the bounds, and the entries that they have stopped."""
        return v, None

    def shift_inside(self, u: Tensor, v: Tensor) -> Tensor:
        """What to add to both steps so that they end within the bounds; NaN if nothing will do."""
        return torch.zeros_like(u)

    def on_boundary(self) -> Tensor | None:
        """The entries on a bound, whether or not it holds them."""
        return None


class _Curved(_Part):
    """A point that the loss presses against a ball's wall moves along that wall."""

    def __init__(self, block: Block, frame: Tensor, euclidean: Tensor, gradient: Tensor) -> None:
        super().__init__(block, frame, euclidean, gradient)
        assert block.adapter is not None
        self._geometry = geometry = block.geometry.interior or block.geometry
        self._hessian = hessian_map(geometry, block.adapter, frame, euclidean)
        self._normal: Tensor | None = None
        if block.geometry.interior and not block.geometry.is_inside(frame).all():
            full = geometry.gradient(frame, euclidean)
            pressure = row_norm(full - gradient)
            is_held = pressure > _ROUNDING * torch.finfo(frame.dtype).eps * row_norm(full)
            self._normal = ((full - gradient) / pressure).where(is_held, 0)
            self._bending = (pressure * _wall_curvature(block.adapter, frame)).where(is_held, 0)

    def _along_wall(self, v: Tensor) -> Tensor:
        return v if self._normal is None else v - self._normal * row_dot(self._normal, v)

    def project(self, v: Tensor) -> Tensor:
        return self._along_wall(self._geometry.project(self.frame, v))

    def hessian(self, v: Tensor, euclidean_product: Tensor) -> Tensor:
        product = self._hessian(v, euclidean_product)
        return product if self._normal is None else self._along_wall(product + self._bending * v)

    def on_boundary(self) -> Tensor | None:
        geometry = self.block.geometry
        return ~geometry.is_inside(self.frame).expand_as(self.frame) if geometry.interior else None


def _wall_curvature(adapter: Adapter, x: Tensor) -> Tensor:
    """That of the geodesic sphere through x about the origin: coth(distance/r)/r."""
    if isinstance(adapter.manifold, geoopt.Lorentz):
        return x[..., :1] / (row_norm(x[..., 1:]) * math.sqrt(adapter.numbers[0]))
    return (1 - adapter.numbers[0] * row_dot(x, x)) / (2 * row_norm(x))


class _Bounded(_Part):
    held: Tensor


class _InBox(_Bounded):
    def __init__(self, block: Block, frame: Tensor, euclidean: Tensor, gradient: Tensor) -> None:
        super().__init__(block, frame, euclidean, gradient)
        assert block.adapter is not None
        lower, upper = block.adapter.manifold.bounds(frame)
        reach = 1 + _OVERSHOOT * torch.finfo(frame.dtype).eps
        self._least, self._most = (lower - frame) * reach, (upper - frame) * reach
        self.is_fixed = self._least == self._most
        self.held = (euclidean != gradient) | self.is_fixed

    def project(self, v: Tensor) -> Tensor:
        return v.masked_fill(self.held, 0)

    def clip(self, v: Tensor) -> tuple[Tensor, Tensor | None]:
        clipped = v.clamp(self._least, self._most)
        return clipped, clipped != v

    def shift_inside(self, u: Tensor, v: Tensor) -> Tensor:
        least, most = self._least - u.minimum(v), self._most - u.maximum(v)
        return least.clamp_min(0).minimum(most).where(least <= most, math.nan)

    def on_boundary(self) -> Tensor | None:
        return (self._least == 0) | (self._most == 0)


class _InSimplex(_Bounded):
    def __init__(self, block: Block, frame: Tensor, euclidean: Tensor, gradient: Tensor) -> None:
        super().__init__(block, frame, euclidean, gradient)
        self._eps = torch.finfo(frame.dtype).eps
        level = (frame * (euclidean - gradient).where(frame > 0, 0)).sum(-1, keepdim=True)
        is_pressed = euclidean - level > _ROUNDING * self._eps * level.abs()
        self.held = (frame == 0) & (gradient == 0) & is_pressed

    def project(self, v: Tensor) -> Tensor:
        v = v.masked_fill(self.held, 0)
        mean = v.sum(-1, keepdim=True) / (~self.held).sum(-1, keepdim=True)
        return (v - mean).masked_fill_(self.held, 0)

    def clip(self, v: Tensor) -> tuple[Tensor, Tensor | None]:
        x, overshoot = self.frame, _OVERSHOOT * self._eps
        free = (x + v).masked_fill(self.held, -math.inf)
        is_crossed = ((free < 0) & ~self.held).any(-1, keepdim=True)
        y = nearest_on_simplex(free)
        clipped = (y - x).where((y > 0) | (x == 0), -x - overshoot)
        return clipped.where(is_crossed, v), is_crossed & (y == 0) & ~self.held

    def shift_inside(self, u: Tensor, v: Tensor) -> Tensor:
        lift = (-self.frame - u.minimum(v)).clamp_min(0)
        return lift - self.frame * lift.sum(-1, keepdim=True)

    def on_boundary(self) -> Tensor | None:
        return self.frame == 0


def _kind_of_part(block: Block) -> type[_Part]:
    kinds = {Box: _InBox, Simplex: _InSimplex}
    return kinds.get(type(block.geometry), _Curved if block.adapter else _Part)


class Face:
    """The directions in which an evaluated point can move, with flat vectors in coordinates.

    An entry is held if the loss presses it against its bound. One that merely lies there is free,
    so a step in the face may still have to be clipped.
    """

    def __init__(self, here: Iterate, parts: list[_Part] | None = None) -> None:
        self.here, self.space = here, here.space
        vectors = map(self.space.split, (here.euclidean, here.gradient))
        self._sizes = [block.size for block in self.space.blocks]
        self._parts = parts or [
            _kind_of_part(block)(block, *rest)
            for block, *rest in zip(self.space.blocks, here.point.frames, *vectors, strict=True)
        ]

    def _with(self, flat: Tensor) -> "zip[tuple[_Part, Tensor]]":
        return zip(self._parts, self.space.split(flat), strict=True)

    def inner(self, u: Tensor, v: Tensor) -> float:
        return read([(u, self.here.lower(v))])[0]

    def project(self, v: Tensor) -> Tensor:
        if self.space.flat:
            return v
        return self.space.join([part.project(piece) for part, piece in self._with(v)])

    def hessian(self, v: Tensor, euclidean_product: Tensor) -> Tensor:
        """Hess f[v], from the Euclidean Hessian's product with the decoded v."""
        if self.space.flat:
            return euclidean_product
        pairs = zip(self._with(v), self.space.split(euclidean_product), strict=True)
        return self.space.join([part.hessian(piece, product) for (part, piece), product in pairs])

    def clip(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest step within the bounds, and a mask of the entries that they have stopped."""
        steps, masks = zip(*(part.clip(piece) for part, piece in self._with(v)), strict=True)
        return self.space.join(steps), self._flat_mask(masks)

    def shift_inside(self, u: Tensor, v: Tensor) -> Tensor:
        """What to add to both steps so that they end within the bounds; NaN if nothing will do."""
        pairs = zip(self._with(u), self.space.split(v), strict=True)
        return self.space.join([part.shift_inside(a, b) for (part, a), b in pairs])

    def on_boundary(self) -> Tensor:
        """A mask of the entries that lie on a bound or a wall."""
        return self._flat_mask([part.on_boundary() for part in self._parts])

    def fixed(self) -> Tensor:
        """A mask of the entries whose two bounds are equal."""
        return self._flat_mask([p.is_fixed if isinstance(p, _InBox) else None for p in self._parts])

    def _flat_mask(self, masks: Sequence[Tensor | None]) -> Tensor:
        none = self.here.point.x.new_zeros((), dtype=torch.bool)
        pairs = zip(self.space.blocks, masks, strict=True)
        return torch.cat([none.expand(b.size) if m is None else m.flatten() for b, m in pairs])

    def holding(self, mask: Tensor) -> "Face":
        """The smaller face on which these bounded entries are held too."""
        parts = [copy.copy(part) for part in self._parts]
        for part, piece in zip(parts, mask.split(self._sizes), strict=True):
            if isinstance(part, _Bounded):
                part.held = part.held | piece.view_as(part.held)
        return Face(self.here, parts)

    def sum_by_point(self, entries: Tensor) -> Tensor:
        """Gives each entry the sum over its point. A plain number is a point of its own."""
        sums = []
        for block, piece in zip(self.space.blocks, entries.split(self._sizes), strict=True):
            points = piece.view(-1, _entries_of_point(block))
            sums.append(points.sum(1, keepdim=True).expand_as(points).flatten())
        return torch.cat(sums)

    def lengths(self, v: Tensor) -> Tensor:
        """Gives each entry the Riemannian norm of its point's part of v."""
        largest = v.abs().amax().clamp_min(self.space.tiny)  # keeps the squares in range
        v = v / largest
        return largest * self.sum_by_point(v * self.here.lower(v)).abs().sqrt()

    def basis(self) -> Tensor:
        """Orthonormal rows that span the face. Each moves a single point."""
        return torch.block_diag(*map(self._basis_of, self._parts))

    def _basis_of(self, part: _Part) -> Tensor:
        block, entries = part.block, _entries_of_point(part.block)
        points, x = block.size // entries, self.here.point.x

        def each_row(method: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
            """Rows have the shape (points, vectors, entries)."""
            stack = block.unflatten(rows.transpose(0, 1).reshape(entries, -1).contiguous())
            result = block.flatten(method(stack)).to(x.dtype)
            return result.reshape(entries, points, entries).transpose(0, 1)

        identity = torch.eye(entries, dtype=x.dtype, device=x.device)
        projected = each_row(part.project, identity.expand(points, -1, -1))
        squares, axes = eigh(projected.mT @ projected)
        is_kept = squares > 0.5  # a projector's singular values are 0 or at least 1
        rows = axes.mT * is_kept.unsqueeze(-1)
        if not block.geometry.is_native:
            gram = rows @ each_row(lambda v: block.geometry.lower(part.frame, v), rows).mT
            factor = torch.linalg.cholesky_ex(gram + identity * ~is_kept.unsqueeze(-1)).L
            rows = torch.linalg.solve_triangular(factor, rows, upper=False)
        owners = is_kept.nonzero()[:, 0]
        basis = x.new_zeros(len(owners), points, entries)
        basis[torch.arange(len(owners), device=x.device), owners] = rows[is_kept]
        return basis.flatten(1)


def _entries_of_point(block: Block) -> int:
    """Counted in real numbers."""
    shape = block.shape[len(block.shape) - block.geometry.ndim :]
    return math.prod(shape) * (2 if block.dtype.is_complex else 1)
