"""All parameters as N points of one product manifold, each held in one row of a matrix."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.adapted.adapter import ROUNDING
from ..geometry.adapted.bounded import Polyhedron
from ..geometry.base import Curve, CurvePoint, cast, row_norm, safe_row_norm
from ..precision import FullPrecision
from ..space.blocks import as_real, make_blocks, manifold_of, real_size
from ..space.names import NamedParameters
from ..space.product import Space
from .isolation import MOST_BISECTIONS, bisect

# The longest step of one point on a compact manifold. It turns the point by 72°, and longer ones
# add little. The retraction is always given this bound, and not the batch's longest step, so that
# no member's arithmetic depends on another's.
_LONGEST_COMPACT_STEP = 3.0


class Points(NamedTuple):
    x: Tensor
    """The parameters' values."""
    frames: list[Tensor]
    """One for each parameter, as its geometry sees it."""


class Arrival(NamedTuple):
    """Where a step leads."""

    points: Points
    velocity: Tensor
    step: Tensor
    """The step that was asked for, unless that is too long for the retraction."""
    is_longest: Tensor
    """Whether no longer step can be taken."""
    is_valid: Tensor
    """False where rounding has left the manifold, or the point has overflowed."""


def check_first_axis(param: Tensor, name: str, count: int) -> None:
    """It must count the problems."""
    manifold, folded = manifold_of(param)
    if not param.ndim or len(param) != count:
        raise ValueError(
            f"The first axis of every parameter must count the problems, of which there are "
            f"{count}, but {name} has the shape {tuple(param.shape)}. Give each problem its own "
            "copy. If they share a parameter, solve them as one problem."
        )
    is_free = param.ndim > (manifold.ndim if manifold else 0)
    if folded:
        is_free = folded.blocks == 1 and -param.ndim < min(folded.vector_axes, default=-param.ndim)
    if not is_free:
        raise ValueError(
            f"{name} has the shape {tuple(param.shape)}, and is one point of "
            f"{type(manifold).__name__}: its first axis belongs to that point. Stack one point for "
            "each problem along a new first axis, or solve it as a single problem."
        )


class Part:
    """One parameter, and the geometry of its manifold.

    Args:
        is_batch: Whether its first axis counts the members. If not, it belongs to a single one.

    Attributes:
        is_plain: Whether its entries are ordinary numbers, with or without bounds.
        is_flat: Whether it is plain or on a simplex.
        size: How many real numbers each member has in it.
        start: Its values. Members that were only near the manifold are put on it.
    """

    def __init__(self, param: Tensor, name: str, is_batch: bool = True) -> None:
        (block,) = make_blocks([param], "auto", "auto")
        self.param, self.name, self.geometry = param, name, block.geometry
        self.manifold, self._folded = manifold_of(param)
        self.is_plain = block.is_plain
        self.is_flat = block.is_plain or isinstance(block.adapter, Polyhedron)
        self.count = len(param) if is_batch else 1
        self.size, self.shape = real_size(param) // self.count, param.shape[int(is_batch) :]
        self.start = self.flatten(param.detach())
        if block.adapter:
            with torch.no_grad(), FullPrecision(param.device):
                space = Space([param], [name])
                (projected,) = space.layout.tensors(space.locate(space.read()).x)
                self.start = self._where_far(self.flatten(projected), self.start)

    def _where_far(self, projected: Tensor, held: Tensor) -> Tensor:
        """`Space` projects all points if one needs it. The other members keep their digits."""
        rounding = ROUNDING * torch.finfo(held.dtype).eps * held.abs().amax(-1, keepdim=True)
        is_far = (projected - held).abs() > (0 if self.is_plain else rounding)
        if self.geometry.has_boundary:  # an entry below zero is outside, however small it is
            is_far |= projected.sign() != held.sign()
        return torch.where(is_far.any(-1, keepdim=True), projected, held)

    def flatten(self, tensor: Tensor) -> Tensor:
        """The rows of a tensor like the parameter. Here and below, leading axes are kept."""
        leading = tensor.shape[: tensor.ndim - self.param.ndim]
        return as_real(tensor).reshape(*leading, self.count, self.size)

    def unflatten(self, rows: Tensor) -> Tensor:
        shape, dtype = (*rows.shape[:-2], *self.param.shape), self.param.dtype
        if dtype.is_complex:
            rows = torch.complex(rows[..., 0::2], rows[..., 1::2])
        return cast(rows.contiguous().view(shape), dtype)

    def fold(self, rows: Tensor) -> Tensor:
        """The tensor that the geometry works on."""
        return self._folded.fold(self.unflatten(rows)) if self._folded else self.unflatten(rows)

    def unfold(self, tensor: Tensor) -> Tensor:
        return self.flatten(self._folded.unfold(tensor) if self._folded else tensor)

    def inverse_max_step(self, curve: Curve, v: Tensor) -> Tensor | None:
        """For each member, the reciprocal of the largest multiple of v that it may step."""
        inverse = curve.inverse_max_step
        if self.geometry.is_compact:
            inverse = row_norm(v.flatten(-self.geometry.ndim)) / _LONGEST_COMPACT_STEP
        if inverse is None:
            return None
        is_shared = not self.geometry.is_native and inverse.shape[:1] != (self.count,)
        return inverse.reshape(1 if is_shared else self.count, -1).amax(-1, keepdim=True)


class BatchSpace:
    """Applies each parameter's `Geometry` to its columns of the members' rows.

    Attributes:
        count: The number of members.
        dtype: Of the rows: the widest among the parameters and the function's result.
        eps: Of the narrowest parameter; likewise `tiny`.
    """

    def __init__(self, parts: Sequence[Part], result_dtype: torch.dtype = torch.float32) -> None:
        self.parts = list(parts)
        self.params, self.names = [part.param for part in parts], [part.name for part in parts]
        self.count, self.device = parts[0].count, self.params[0].device
        self.sizes = [part.size for part in parts]
        self.size = sum(self.sizes)
        dtypes = {param.dtype.to_real() for param in self.params}
        self.dtype = torch.float64 if torch.float64 in {*dtypes, result_dtype} else torch.float32
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.tiny = max(torch.finfo(dtype).tiny for dtype in dtypes)
        self.has_boundary = any(part.geometry.has_boundary for part in parts)
        self.has_bounds = any(part.geometry.has_bounds for part in parts)
        self.has_compact_part = any(part.geometry.is_compact for part in parts)
        self.is_flat = all(part.is_plain for part in parts)
        self.is_uniform = dtypes == {self.dtype}

    @classmethod
    def of(cls, parameters: NamedParameters, is_batch: bool = True) -> "BatchSpace":
        params, labels = parameters.trainable, parameters.labels
        for param, label in zip(params, labels, strict=True) if is_batch else ():
            check_first_axis(param, label, len(params[0]) if params[0].ndim else 1)
        return cls([Part(p, label, is_batch) for p, label in zip(params, labels, strict=True)])

    @cached_property
    def is_plain(self) -> Tensor:
        """A mask of the columns that hold ordinary numbers, with or without bounds."""
        return self._columns([part.is_plain for part in self.parts])

    @cached_property
    def is_straight(self) -> Tensor:
        """Likewise, with those on a simplex."""
        return self._columns([part.is_flat for part in self.parts])

    @cached_property
    def _is_compact(self) -> Tensor:
        return self._columns([part.geometry.is_compact for part in self.parts])

    def _columns(self, flags: list[bool]) -> Tensor:
        """A mask of the columns of these parameters."""
        pairs = zip(self.sizes, flags, strict=True)
        return torch.cat([torch.full((size,), flag, device=self.device) for size, flag in pairs])

    def full(self, value: float) -> Tensor:
        """This number or flag for each member. An int makes a counter."""
        dtype = self.dtype if isinstance(value, float) else None
        return torch.full((self.count, 1), value, dtype=dtype, device=self.device)

    # Rows, and tensors like the parameters.

    def _pieces(self, rows: Tensor) -> "zip[tuple[Part, Tensor]]":
        pieces = rows.split_with_sizes(self.sizes, -1) if len(self.parts) > 1 else (rows,)
        return zip(self.parts, pieces, strict=True)

    def tensors(self, rows: Tensor) -> list[Tensor]:
        return [part.unflatten(piece) for part, piece in self._pieces(rows)]

    def gather(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """The inverse of `tensors`. It may be a view. `None` stands for a gradient of zero."""
        rows = [
            part.flatten(torch.zeros_like(part.param) if tensor is None else tensor.to_dense())
            for part, tensor in zip(self.parts, tensors, strict=True)
        ]
        return self._joined(rows)

    def _joined(self, pieces: list[Tensor]) -> Tensor:
        return cast(
            torch.cat(pieces, -1) if len(pieces) > 1 else pieces[0].contiguous(), self.dtype
        )

    def write(self, x: Tensor) -> list[Tensor]:
        """Returns the parameters' new values."""
        for param, values in zip(self.params, tensors := self.tensors(x), strict=True):
            param.detach().copy_(values)  # an interrupt may have left autograd on
        return tensors

    def holds(self, tensors: list[Tensor]) -> bool:
        """Whether the parameters have these values. The host reads once, however many there are."""
        held, x = (
            each[0] if len(each) == 1 else self.gather(each) for each in (self.params, tensors)
        )
        return torch.equal(held, x) or torch.equal(held.nan_to_num(), x.nan_to_num())

    # Rows, and the geometries' tensors.

    def split(self, rows: Tensor) -> list[Tensor]:
        return [part.fold(piece) for part, piece in self._pieces(rows)]

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.parts, tensors, strict=True)
        return self._joined([part.unfold(tensor) for part, tensor in pairs])

    def apply(self, method: str, points: Points, *vectors: Tensor) -> Tensor:
        """Call each `Geometry`'s method of this name."""
        pieces = zip(self.parts, points.frames, *map(self.split, vectors), strict=True)
        return self.join([getattr(part.geometry, method)(*rest) for part, *rest in pieces])

    def apply_linear(self, method: str, points: Points, v: Tensor) -> Tensor:
        """As `apply`, for a method that leaves the plain entries as they are."""
        if self.is_flat:
            return v
        pieces = [
            piece if p.is_plain else p.unfold(getattr(p.geometry, method)(frame, p.fold(piece)))
            for (p, piece), frame in zip(self._pieces(v), points.frames, strict=True)
        ]
        return self._joined(pieces)

    def gradient(self, points: Points, euclidean: Tensor) -> Tensor:
        return self.apply("gradient", points, euclidean)

    def feasible_direction(self, points: Points, v: Tensor, gradient: Tensor) -> Tensor:
        return self.apply("feasible_direction", points, v, gradient)

    def held(self, points: Points, gradient: Tensor) -> Tensor:
        """The entries on a bound that this gradient does not draw inward."""
        return self.apply("held", points, gradient) != 0

    def start(self) -> Points:
        return self.at(self._joined([part.start for part in self.parts]).clone())

    def at(self, x: Tensor) -> Points:
        pairs = zip(self.parts, self.split(x), strict=True)
        return Points(x, [part.geometry.frame(values) for part, values in pairs])

    def choose(self, which: Tensor, points: Points, others: Points) -> Points:
        """`points` for the members in the mask, and `others` for the rest."""
        x = torch.where(which, points.x, others.x)
        frames = self.split(x)
        for index, part in enumerate(self.parts):
            if part.geometry.has_own_frame or part.geometry.has_bounds:
                frame, other = points.frames[index], others.frames[index]
                mask = which.view((-1, *[1] * frame.ndim)[: frame.ndim])
                frames[index] = torch.where(mask, frame, other)
        return Points(x, frames)

    def extent(self, points: Points) -> Tensor:
        """A distance that is large for each point: 1 on a curved manifold, ‖x‖ in flat space."""
        return safe_row_norm(points.x * self.is_plain).clamp_min_(1)

    # Retractions.

    def move(self, start: Points, direction: Tensor, step: Tensor) -> Arrival:
        """Retract each member by its own multiple of its direction."""
        curves, inverse = self._curves(start, direction * step)
        inverse = inverse.maximum(step * self.tiny**0.5)  # a longer step could overflow
        is_longest = inverse >= 1
        # Only a curve with a limit of its own costs more to make again than a read by the host.
        if all(curve.inverse_max_step is None for curve in curves) or is_longest.any():
            step = step / inverse.clamp_min(1)
            curves, _ = self._curves(start, direction * step)
        ends, is_valid = self._ends(curves), self.full(True)
        if not ends:  # an adapted geometry does not say which of its points have failed

            def ends_of(members: Tensor) -> list[CurvePoint]:
                return self._ends(self._curves(start, (direction * step).where(members, 0))[0])

            is_valid, _ = bisect(is_valid, lambda members: bool(ends_of(members)), MOST_BISECTIONS)
            if not (ends := ends_of(is_valid)):
                return Arrival(start, direction, step, is_longest, self.full(False))
        points = Points(self.join([end.x for end in ends]), [end.frame for end in ends])
        is_valid &= points.x.abs().amax(-1, keepdim=True) < math.inf
        for end in ends:
            if end.valid is not None:
                is_valid &= end.valid.reshape(self.count, -1).all(-1, keepdim=True)
        velocity = self.join([end.velocity for end in ends]) / step
        return Arrival(points, velocity, step, is_longest, is_valid)

    def _curves(self, start: Points, v: Tensor) -> tuple[list[Curve], Tensor]:
        curves, highest = [], self.full(0.0)
        for part, frame, piece in zip(self.parts, start.frames, self.split(v), strict=True):
            curves.append(part.geometry.curve(frame, piece))
            if (inverse := part.inverse_max_step(curves[-1], piece)) is not None:
                highest = highest.maximum(inverse)
        return curves, highest

    def _ends(self, curves: list[Curve]) -> list[CurvePoint]:
        """An empty list if a step has left its manifold."""
        ends = [
            curve.at(1.0, _LONGEST_COMPACT_STEP if part.geometry.is_compact else math.inf)
            for part, curve in zip(self.parts, curves, strict=True)
        ]
        return [end for end in ends if end] if all(ends) else []

    def displacement(self, start: Points, direction: Tensor, arrival: Arrival) -> Tensor:
        """What a step along a unit direction has moved each point by, in coordinates.

        In flat space the chord is exact, even where a bound or rounding has cut the step short. On
        a compact manifold a long tangent vector would overstate the move.
        """
        is_chord = self.is_straight | (self._is_compact & (arrival.step > 1))
        return torch.where(is_chord, arrival.points.x - start.x, direction * arrival.step)

    # Boundaries.

    def lifted(self, which: Tensor, points: Points) -> Points:
        """With these members just inside their bounds. See `Geometry.lifted`."""
        pieces = zip(self.parts, points.frames, self.split(points.x), strict=True)
        x = self.join([p.geometry.lifted(f) if p.geometry.has_bounds else x for p, f, x in pieces])
        return Points(torch.where(which, x, points.x), points.frames)

    def is_lifted(self, points: Points) -> Tensor:
        pieces = zip(self.parts, points.frames, self.split(points.x), strict=True)
        exact = self.join([f if part.geometry.has_bounds else x for part, f, x in pieces])
        return (exact != points.x).any(-1, keepdim=True)

    def free_part(self, start: Points, end: Points, *vectors: Tensor) -> tuple[Tensor, Tensor]:
        """`Geometry.free_part`, for the vectors of `Move.free_part` with the step 1."""
        pieces = zip(self.parts, start.frames, end.frames, *map(self.split, vectors), strict=True)
        free = [
            p.geometry.free_part(y, new, y - x, euclidean) if p.geometry.has_bounds else (v, old)
            for p, x, y, v, euclidean, old, new in pieces
        ]
        displacements, gradients = zip(*free, strict=True)
        return self.join(displacements), self.join(gradients)

    def is_on_wall(self, points: Points) -> Tensor:
        """Who has a point on the wall of a hyperbolic space."""
        on_wall = self.full(False)
        for part, frame in zip(self.parts, points.frames, strict=True):
            if part.geometry.interior:
                on_wall |= ~part.geometry.is_inside(frame).view(self.count, -1).all(-1, True)
        return on_wall

    def is_bent(self, direction: Tensor, velocity: Tensor) -> Tensor:
        """Whether a bound has stopped an entry on its way."""
        return (self.is_straight & (velocity == 0) & (direction != 0)).any(-1, keepdim=True)


def normalized(v: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's unit vector and its norm. A row of zeros stays one."""
    norm = safe_row_norm(v)
    return v / norm.clamp_min(torch.finfo(v.dtype).tiny), norm
