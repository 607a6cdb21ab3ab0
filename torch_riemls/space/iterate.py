"""An evaluated point, and the move from one to the next: the vectors that directions see."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..precision import dot
from .product import Point, Space

Preconditioner = Callable[[Point, Tensor], Tensor]

# A float32 dot product outside this range may have under- or overflowed on the way.
_SAFE_PRODUCTS = 1e-30, 1e30
_SMALLEST_PIECE, _MOST_PIECES = 2**14, 8


def read(pairs: Sequence[tuple[Tensor, Tensor]], scalars: Sequence[Tensor] = ()) -> list[float]:
    """The dot products of the pairs, then the scalars, in one transfer to the host."""
    values = torch.stack([dot(u, v) for u, v in pairs] + list(scalars)).tolist()
    if pairs[0][0].dtype is torch.float32:
        # Squares leave float32's range long before the vectors do.
        least, most = _SAFE_PRODUCTS
        lost = [i for i in range(len(pairs)) if not least < abs(values[i]) < most]
        if lost:
            again = torch.stack([_scaled_dot(*pairs[i]) for i in lost]).tolist()
            for i, factors in zip(lost, again, strict=True):
                values[i] = math.prod(factors)
    return values


def _scaled_dot(u: Tensor, v: Tensor) -> Tensor:
    """Three numbers whose product is the dot product. Pieces keep the temporaries small."""
    tiny, size = torch.finfo(u.dtype).tiny, max(_SMALLEST_PIECE, len(u) // _MOST_PIECES)
    a, b = (torch.linalg.vector_norm(each, math.inf).clamp_min_(tiny) for each in (u, v))
    pieces = zip(u.split(size), v.split(size), strict=True)
    return torch.stack([a, b, torch.stack([dot(p / a, q / b) for p, q in pieces]).sum()])


def root(square: float) -> float:
    """A norm from its square, which rounding can make negative in an indefinite ambient metric."""
    return math.sqrt(abs(square))


@dataclass
class Iterate:
    """A point with its loss and gradient. Vectors are flat, in the geometry's coordinates."""

    space: Space
    point: Point
    loss: float
    euclidean: Tensor
    gradient: Tensor
    covector: Tensor
    """Its dot product with a direction is the slope along it."""
    grad_norm: float

    @classmethod
    def at(
        cls,
        space: Space,
        point: Point,
        loss: Tensor | float,
        euclidean: Tensor,
        velocity: Tensor | None = None,
        scalars: Sequence[Tensor] = (),
    ) -> tuple["Iterate", float, list[float]]:
        """The iterate, the slope along `velocity` and the scalars' values, with one host read.

        Without a velocity, the slope is that along the gradient.
        """
        gradient = space.gradient(point, euclidean)
        covector = space.lower(point, gradient)
        pairs = [(covector, gradient)] + ([] if velocity is None else [(covector, velocity)])
        if isinstance(loss, Tensor):
            loss = loss if loss.device == gradient.device else loss.to(gradient.device)
            *values, loss = read(pairs, [*scalars, loss])
        else:
            values = read(pairs, scalars)
        iterate = cls(space, point, loss, euclidean, gradient, covector, root(values[0]))
        return iterate, values[len(pairs) - 1], values[len(pairs) :]

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.grad_norm)

    def lower(self, v: Tensor) -> Tensor:
        return self.space.lower(self.point, v)

    def products(self, u: Tensor, v: Tensor) -> list[float]:
        """⟨u,u⟩, ⟨u,v⟩ and ⟨v,v⟩."""
        lowered = self.lower(v)
        return read([(u, self.lower(u)), (u, lowered), (v, lowered)])


class Move:
    """A step along a direction, with its vectors carried to where it ends.

    The curvature pair is s = step·T(direction) and y = gradient₊/β − T(gradient). The locking
    factor β = ‖direction‖/‖velocity‖ is 1 unless `velocity` is given. After a step longer than 1
    on a native sphere or Stiefel manifold, s is the chord: the tangent vector would overstate the
    move, and so understate the curvature.

    With bounds the pair is *restricted* to the motion that is free at the step's end: s is the
    true displacement of the free entries, y is the change of their unprojected gradient, and β is
    1. Quasi-Newton updates then fit the Hessian of the free entries alone, whose inverse is what
    the next step needs.

    Attributes:
        direction: T(direction).
        length: The direction's norm.
        mean_velocity: s/step.
        turn: If the space consists of unit vectors and s is a chord, the root mean square of the
            step's length for each; else 0.
    """

    def __init__(
        self,
        start: Iterate,
        end: Iterate,
        direction: Tensor,
        length: float,
        step: float,
        velocity: Tensor | None = None,
    ) -> None:
        self.start, self.end, self.step, self.length = start, end, step, length
        self.original_direction = direction
        space = end.space
        mean_velocity, old_gradient = direction, start.gradient
        self.turn = 0.0
        if step * length > 1 and space.is_native and any(g.is_compact for g in space.geometries):
            if space.unit_vectors:
                self.turn = step * length / math.sqrt(space.unit_vectors)
            parts = self._parts(direction)
            chords = [(y - x).div_(step) if g.is_compact else v for g, x, y, v in parts]
            mean_velocity = space.join(chords)
        self.is_restricted = space.has_bounds
        if self.is_restricted:
            mean_velocity, old_gradient = self.free_part(mean_velocity)
        if not space.is_native:
            vectors = torch.stack([direction, mean_velocity, old_gradient])
            direction, mean_velocity, old_gradient = self.carry(vectors)
        self.direction, self.mean_velocity = direction, mean_velocity
        self.old_gradient = old_gradient
        self.locking = 1.0
        if velocity is not None and not (space.flat or self.is_restricted):
            velocity = space.project(end.point, velocity)
            self.locking = length / (root(*read([(velocity, end.lower(velocity))])) or length)
        self._y: Tensor | None = None

    def _parts(self, *vectors: Tensor) -> Iterator[tuple[Any, ...]]:
        """For each block: its geometry, its frames at both ends, and its part of each vector."""
        space, frames = self.end.space, (self.start.point.frames, self.end.point.frames)
        return zip(space.geometries, *frames, *map(space.split, vectors), strict=True)

    def free_part(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The restricted mean velocity and old gradient, at the start. v serves without bounds."""
        parts = self._parts(v, self.start.euclidean, self.start.gradient, self.end.gradient)
        free = [
            g.free_part(y, new, (y - x).div_(self.step), euclidean) if g.has_bounds else (u, old)
            for g, x, y, u, euclidean, old, new in parts
        ]
        velocity, gradient = map(self.end.space.join, zip(*free, strict=True))
        return velocity, gradient

    def carry(self, vectors: Tensor) -> Tensor:
        """Transport a stack of vectors in one call."""
        space, step = self.end.space, self.step * self.original_direction
        return space.transport(self.start.point, self.end.point, step, vectors)

    @property
    def y(self) -> Tensor:
        if self._y is None:
            gradient = self.end.gradient
            self._y = torch.sub(gradient, self.old_gradient, alpha=self.locking)
            if self.locking != 1:
                self._y /= self.locking
        return self._y

    def ypy(self, precondition: Preconditioner) -> float:
        """⟨y, Py⟩."""
        return read([(self.end.lower(self.y), precondition(self.end.point, self.y))])[0]
