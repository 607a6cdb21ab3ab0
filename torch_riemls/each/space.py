"""All parameters as N points of one product manifold, each held in one row of a matrix."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.adapted.adapter import ROUNDING
from ..geometry.adapted.bounded import Polyhedron
from ..geometry.base import Curve, CurvePoint, cast, row_norm, safe_row_norm
from ..space.blocks import as_real, real_size
from ..space.product import Space

# The longest step of one point on a compact manifold. It turns the point by 72°, and longer ones
# add little. The retraction is always given this bound, and not the batch's longest step, so that
# no member's arithmetic depends on another's.
_LONGEST_COMPACT_STEP = 3.0


class Points(NamedTuple):
    x: Tensor
    """The parameters' values."""
    frames: list[Tensor]
    """One for each parameter, in its shape."""


class Arrival(NamedTuple):
    """Where a step leads."""

    points: Points
    velocity: Tensor
    displacement: Tensor
    """What the step has moved each point by, in coordinates."""
    step: Tensor
    """The step that was asked for, unless that is too long for the retraction."""
    is_longest: Tensor
    """Whether no longer step can be taken."""
    is_valid: Tensor
    """False where rounding has left the manifold, or the point has overflowed."""


class Part:
    """One parameter, and the geometry of its manifold.

    Attributes:
        is_plain: Whether its entries are ordinary numbers, with or without bounds.
        is_flat: Whether it is plain or on a simplex.
        size: How many real numbers each member has in it.
        start: Its values. Members that were only near the manifold are put on it.
    """

    def __init__(self, param: Tensor, name: str) -> None:
        space = Space([param], [name])
        (block,) = space.blocks
        self.name = name
        self.param, self.geometry, self.is_plain = param, block.geometry, block.is_plain
        self.is_flat = block.is_plain or isinstance(block.adapter, Polyhedron)
        if not self.geometry.is_native:
            raise ValueError(
                f"{name} is on {block.name}, which minimize_each does not support: it has no tuned "
                "geometry, and is reached only through geoopt's own methods. Give each factor of "
                "a product its own parameter, use one curvature for all members and no subclass, "
                "or call minimize for each problem."
            )
        if block.folded or param.ndim <= self.geometry.ndim:
            raise ValueError(
                f"{name} has the shape {tuple(param.shape)}, and is one point of {block.name}: its "
                "first axis belongs to that point. Stack one point for each problem along a new "
                "first axis, or use minimize for a single problem."
            )
        self.size = real_size(param) // len(param)
        self.start = self._where_far(space.locate(space.read()).x.view(len(param), -1))

    def _where_far(self, projected: Tensor) -> Tensor:
        """`Space` projects all points if one needs it. The other members keep their digits."""
        held = self.flatten(self.param.detach())
        rounding = ROUNDING * torch.finfo(held.dtype).eps * held.abs().amax(-1, keepdim=True)
        is_far = (projected - held).abs() > (0 if self.is_plain else rounding)
        if self.geometry.has_boundary:  # an entry below zero is outside, however small it is
            is_far |= projected.sign() != held.sign()
        return torch.where(is_far.any(-1, keepdim=True), projected, held)

    def flatten(self, tensor: Tensor) -> Tensor:
        return as_real(tensor).reshape(len(tensor), -1)

    def unflatten(self, rows: Tensor) -> Tensor:
        shape, dtype = self.param.shape, self.param.dtype
        if dtype.is_complex:
            rows = torch.complex(rows[:, 0::2], rows[:, 1::2])
        return cast(rows.contiguous().view(shape), dtype)

    def rate(self, curve: Curve, v: Tensor) -> Tensor | None:
        """For each member, the reciprocal of the largest multiple of v that it may step."""
        rate = curve.rate
        if self.geometry.is_compact:
            rate = row_norm(v.flatten(-self.geometry.ndim)) / _LONGEST_COMPACT_STEP
        return None if rate is None else rate.reshape(len(v), -1).amax(-1, keepdim=True)


class BatchSpace:
    """Applies each parameter's `Geometry` to its columns of the members' rows.

    Attributes:
        count: The number of members.
        dtype: Of the rows: the widest among the parameters and the loss.
        eps: Of the narrowest parameter; likewise `tiny`.
        is_plain: A mask of the columns that hold ordinary numbers, with or without bounds.
        farthest: The longest step that cannot overflow, as a number or as a distance.
    """

    def __init__(self, parts: Sequence[Part], loss_dtype: torch.dtype) -> None:
        self.parts = list(parts)
        self.params = [part.param for part in parts]
        self.count, self.device = len(self.params[0]), self.params[0].device
        self._sizes = [part.size for part in parts]
        self.size = sum(self._sizes)
        dtypes = {param.dtype.to_real() for param in self.params}
        self.dtype = torch.float64 if torch.float64 in {*dtypes, loss_dtype} else torch.float32
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.tiny = max(torch.finfo(dtype).tiny for dtype in dtypes)
        self.farthest = self.tiny**-0.5
        self.has_boundary = any(part.geometry.has_boundary for part in parts)
        self.has_bounds = any(part.geometry.has_bounds for part in parts)
        self.has_compact_part = any(part.geometry.is_compact for part in parts)
        self.is_plain = self._columns([part.is_plain for part in parts])
        self._is_flat = self._columns([part.is_flat for part in parts])
        self._is_compact = self._columns([part.geometry.is_compact for part in parts])

    def _columns(self, flags: list[bool]) -> Tensor:
        """A mask of the columns of these parameters."""
        pairs = zip(self._sizes, flags, strict=True)
        return torch.cat([torch.full((size,), flag, device=self.device) for size, flag in pairs])

    def full(self, value: float) -> Tensor:
        """This number or flag for each member. An int makes a counter."""
        dtype = self.dtype if isinstance(value, float) else None
        return torch.full((self.count, 1), value, dtype=dtype, device=self.device)

    def split(self, rows: Tensor) -> list[Tensor]:
        pieces = rows.split_with_sizes(self._sizes, -1)
        return [part.unflatten(piece) for part, piece in zip(self.parts, pieces, strict=True)]

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.parts, tensors, strict=True)
        return torch.cat([cast(part.flatten(tensor), self.dtype) for part, tensor in pairs], -1)

    def start(self) -> Points:
        x = torch.cat([cast(part.start, self.dtype) for part in self.parts], -1)
        pairs = zip(self.parts, self.split(x), strict=True)
        return Points(x, [part.geometry.frame(values) for part, values in pairs])

    def write(self, x: Tensor) -> None:
        for param, values in zip(self.params, self.split(x), strict=True):
            param.detach().copy_(values)  # an interrupt may have left autograd on

    def choose(self, which: Tensor, points: Points, others: Points) -> Points:
        """`points` for the members in the mask, and `others` for the rest."""
        x = torch.where(which, points.x, others.x)
        frames = self.split(x)
        for index, part in enumerate(self.parts):
            if part.geometry.has_own_frame or part.geometry.has_bounds:
                mask = which.view(-1, *[1] * (part.param.ndim - 1))
                frames[index] = torch.where(mask, points.frames[index], others.frames[index])
        return Points(x, frames)

    def lifted(self, which: Tensor, points: Points) -> Points:
        """With these members just inside their bounds. See `Geometry.lifted`."""
        pieces = zip(self.parts, points.frames, self.split(points.x), strict=True)
        x = self.join([p.geometry.lifted(f) if p.geometry.has_bounds else x for p, f, x in pieces])
        return Points(torch.where(which, x, points.x), points.frames)

    def is_lifted(self, points: Points) -> Tensor:
        pieces = zip(self.parts, points.frames, self.split(points.x), strict=True)
        exact = self.join([f if part.geometry.has_bounds else x for part, f, x in pieces])
        return (exact != points.x).any(-1, keepdim=True)

    def _map(self, method: str, points: Points, *vectors: Tensor) -> Tensor:
        pieces = zip(self.parts, points.frames, *map(self.split, vectors), strict=True)
        return self.join([getattr(part.geometry, method)(*rest) for part, *rest in pieces])

    def gradient(self, points: Points, euclidean: Tensor) -> Tensor:
        return self._map("gradient", points, euclidean)

    def feasible_direction(self, points: Points, v: Tensor, gradient: Tensor) -> Tensor:
        return self._map("feasible_direction", points, v, gradient)

    def free_part(self, start: Points, end: Points, *vectors: Tensor) -> tuple[Tensor, Tensor]:
        """`Geometry.free_part`, for the vectors of `Space.free_part` with the step 1."""
        pieces = zip(self.parts, start.frames, end.frames, *map(self.split, vectors), strict=True)
        free = [
            p.geometry.free_part(y, new, y - x, euclidean) if p.geometry.has_bounds else (v, old)
            for p, x, y, v, euclidean, old, new in pieces
        ]
        displacements, gradients = zip(*free, strict=True)
        return self.join(displacements), self.join(gradients)

    def means(self, rows: Tensor) -> Tensor:
        """The mean of each parameter's columns."""
        return torch.stack([piece.mean(-1) for piece in rows.split_with_sizes(self._sizes, -1)], -1)

    def spread(self, values: Tensor) -> Tensor:
        """Rows in which each entry has its parameter's value."""
        pairs = zip(values.split(1, -1), self._sizes, strict=True)
        return torch.cat([column.expand(-1, size) for column, size in pairs], -1)

    def plain_part(self, x: Tensor) -> Tensor:
        """The values with zeros in place of the points on curved manifolds."""
        return x * self.is_plain

    def extent(self, points: Points) -> Tensor:
        """A distance that is large for each point: 1 on a curved manifold, ‖x‖ in flat space."""
        return safe_row_norm(self.plain_part(points.x)).clamp_min_(1)

    def step_to_bound(self, points: Points, direction: Tensor) -> Tensor:
        """The step at which the first entry meets a bound; `inf` if none does."""
        nearest = self.full(math.inf)
        for part, frame, v in zip(self.parts, points.frames, self.split(direction), strict=True):
            steps = part.geometry.steps_to_bounds(frame, v).where(v != 0, math.inf)
            nearest = nearest.minimum(steps.reshape(self.count, -1).amin(-1, keepdim=True))
        return nearest

    def is_on_wall(self, points: Points) -> Tensor:
        """Who has a point on the wall of a hyperbolic space."""
        on_wall = self.full(False)
        for part, frame in zip(self.parts, points.frames, strict=True):
            if part.geometry.interior:
                on_wall |= ~part.flatten(part.geometry.is_inside(frame)).all(-1, keepdim=True)
        return on_wall

    def is_bent(self, direction: Tensor, velocity: Tensor) -> Tensor:
        """Whether a bound has stopped an entry on its way."""
        return (self._is_flat & (velocity == 0) & (direction != 0)).any(-1, keepdim=True)

    def move(self, start: Points, direction: Tensor, step: Tensor) -> Arrival:
        """Retract each member by its own multiple of its unit direction."""
        curves, rate = self._curves(start, direction * step)
        rate = rate.maximum(step / self.farthest)
        is_longest = rate >= 1
        if is_longest.any():
            step = step / rate.clamp_min(1)
            curves, _ = self._curves(start, direction * step)
        ends = list(map(self._end_of, self.parts, curves))
        points = Points(self.join([end.x for end in ends]), [end.frame for end in ends])
        is_valid = points.x.abs().amax(-1, keepdim=True) < math.inf
        for end in ends:
            if end.valid is not None:
                is_valid &= end.valid.reshape(self.count, -1).all(-1, keepdim=True)
        velocity = self.join([end.velocity for end in ends]).div_(step)
        # In flat space the chord is exact, even where a bound or rounding has cut the step short.
        # On a compact manifold a long tangent vector would overstate the move.
        is_chord = self._is_flat | (self._is_compact & (step > 1))
        displacement = torch.where(is_chord, points.x - start.x, direction * step)
        return Arrival(points, velocity, displacement, step, is_longest, is_valid)

    def _curves(self, start: Points, v: Tensor) -> tuple[list[Curve], Tensor]:
        curves, highest = [], self.full(0.0)
        for part, frame, piece in zip(self.parts, start.frames, self.split(v), strict=True):
            curves.append(part.geometry.curve(frame, piece))
            if (rate := part.rate(curves[-1], piece)) is not None:
                highest = highest.maximum(rate)
        return curves, highest

    @staticmethod
    def _end_of(part: Part, curve: Curve) -> CurvePoint:
        end = curve.at(1.0, _LONGEST_COMPACT_STEP if part.geometry.is_compact else math.inf)
        assert end is not None  # only an adapted geometry returns None
        return end


def normalized(v: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's unit vector and its norm. A row of zeros stays one."""
    norm = safe_row_norm(v)
    return v / norm.clamp_min(torch.finfo(v.dtype).tiny), norm
