"""What the optimizers need of one manifold, and the arithmetic that the geometries share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..precision import dot

# The share of the way to a boundary that one step may cover.
FRACTION_TO_BOUNDARY = 0.9
# Where a retraction is exponential, one step may scale a point by at most e to this power.
MAX_EXPONENT = 4.0
# From this many entries on, rows of up to these lengths are summed and broadcast by products.
_MANY_ENTRIES, _SHORT_ROW, _SHORTEST_ROW = 2**11, 7, 3

HessianMap = Callable[[Tensor, Tensor], Tensor]
"""Takes the coordinates of u and the Euclidean Hu, and gives the coordinates of Hess f[u]."""


class CurvePoint(NamedTuple):
    x: Tensor
    frame: Tensor
    velocity: Tensor
    """In coordinates. It may have a normal part, since it is only multiplied with gradients."""
    valid: Tensor | None = None
    """For each point, whether rounding has left it on the manifold. `None` if that is certain."""


class Curve(NamedTuple):
    """t ↦ retract(x, t·u)."""

    at: Callable[[float, float], CurvePoint | None]
    """Takes t and a bound on ‖t·u‖, which may be `inf`. A native geometry reads nothing from the
    device here. The adapter does, and returns `None` if the step has left the manifold."""
    inverse_max_step: Tensor | None = None
    """The reciprocal of the largest t allowed, if any. A native geometry has one for each point."""


class Geometry(ABC):
    """A batch of points on one manifold, with tangent vectors held in *coordinates*.

    Coordinates have the shape of the point. A point's *frame* is the tensor that fixes them:
    the point itself, unless `has_own_frame`. The defaults describe a *native* geometry: the metric
    is the dot product of coordinates, and a vector is transported by keeping them, so the
    optimizer's history is never touched. That is the transport by parallelization of Huang, Absil
    and Gallivan, "Intrinsic representation of tangent vectors" (Numer. Math. 136, 2017). On
    spheres and Stiefel manifolds the coordinates are ambient, so it is only approximate: old
    vectors leave the tangent space, and only the direction that is made from them is projected.

    Vectors may have one leading axis more than the point, except in `gradient` and `curve`.
    """

    ndim: int
    """How many trailing axes make one point."""
    is_native = True
    has_own_frame = False
    is_compact = False
    """If so, a long step ends much nearer than its tangent vector says. Frames must be points."""
    has_boundary = False
    """Whether a point can rest on a boundary, such as a bound or the ball's wall."""
    has_bounds = False
    """Whether single entries can rest on bounds."""
    interior: "Geometry | None" = None
    """A cheaper geometry that agrees with this one while every point `is_inside`. Its curves
    mark a point that reaches the wall as not `valid`."""

    def frame(self, x: Tensor) -> Tensor:
        return x

    @abstractmethod
    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        """The Riemannian gradient, less any part that presses the point against a boundary."""

    @abstractmethod
    def curve(self, frame: Tensor, v: Tensor) -> Curve: ...

    def hessian(self, frame: Tensor, euclidean: Tensor) -> HessianMap:
        """The Riemannian Hessian, away from any boundary, where the gradient is g = `euclidean`.

        If geodesics satisfy ẍ = −Γ(ẋ, ẋ), then ⟨Hess f[u], w⟩ = w·Hu − g·Γ(u, w) (Absil, Mahony and
        Sepulchre, Optimization Algorithms on Matrix Manifolds, 2008, chapter 5).
        """
        raise NotImplementedError

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        """The nearest coordinates of a tangent vector."""
        return v

    def feasible_direction(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        """The nearest direction in which the point can move.

        A point is *held* on its boundary unless the projected `gradient` draws it inward. What is
        held does not move, or only along the boundary; all other motion is *free*.
        """
        return self.project(frame, v)

    def encode(self, frame: Tensor, u: Tensor) -> Tensor:
        """The coordinates of geoopt's tangent vector."""
        return u

    def decode(self, frame: Tensor, v: Tensor) -> Tensor:
        """geoopt's tangent vector with these coordinates."""
        return v

    def lower(self, frame: Tensor, v: Tensor) -> Tensor:
        """The covector of v: its dot product with any tangent vector is their inner product."""
        return v

    def transport(self, start: Tensor, end: Tensor, step: Tensor, v: Tensor) -> Tensor:
        """Carry v to the frame `end`, which the tangent vector `step` has led to."""
        return v

    def transport_basis(self, start: Tensor, end: Tensor, step: Tensor, v: Tensor) -> Tensor:
        """As `transport`, but exactly tangent. A native geometry also keeps inner products."""
        return self.transport(start, end, step, v)

    # A geometry that `has_bounds` overrides these four.

    def held(self, frame: Tensor, gradient: Tensor) -> Tensor:
        """1 for each entry that a bound holds, and 0 for any other."""
        return torch.zeros_like(gradient)

    def steps_to_bounds(self, frame: Tensor, v: Tensor) -> Tensor:
        """For each entry that v moves, the step at which it meets a bound; `inf` if it does not."""
        return torch.full_like(v.real, math.inf)

    def free_part(self, frame: Tensor, gradient: Tensor, *vectors: Tensor) -> list[Tensor]:
        """The vectors, projected on the motion that no bound holds at this point."""
        raise NotImplementedError

    def lifted(self, frame: Tensor) -> Tensor:
        """The point, with each entry that is on a bound moved just inside it.

        A loss such as logsumexp(log p + log w) is finite at w = 0, but autograd gives it NaN there.
        The closure then sees this point, and the geometry goes on with the exact one as its frame.
        """
        raise NotImplementedError

    # A geometry with an `interior` overrides these three.

    def is_inside(self, frame: Tensor) -> Tensor:
        """Which points are clear of the wall."""
        raise NotImplementedError

    def within(self, distance: float) -> "Geometry":
        """With the wall at this distance from the origin, in units of the curvature's radius."""
        raise NotImplementedError

    def wall_curvature(self, frame: Tensor) -> Tensor:
        """That of the geodesic sphere about the origin through each point: coth(distance/r)/r."""
        raise NotImplementedError


class Flat(Geometry):
    """Euclidean space, for plain parameters. The retraction is x + u."""

    ndim = 0

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        return euclidean

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        def at(t: float, length: float) -> CurvePoint:
            y = torch.add(frame, v, alpha=t)
            return CurvePoint(y, y, v)

        return Curve(at)


def _has_many_short_rows(a: Tensor) -> bool:
    """On a CPU, torch reduces those up to twenty times as slowly as it multiplies by a vector."""
    return a.numel() >= _MANY_ENTRIES and a.shape[-1] <= _SHORT_ROW and a.is_cpu


def row_sum(a: Tensor) -> Tensor:
    if _has_many_short_rows(a):
        return a @ a.new_ones(a.shape[-1], 1)
    return a.sum(-1, keepdim=True)


def for_each_entry(column: Tensor, rows: Tensor) -> Tensor:
    """One number for each row, ready to broadcast. A CPU broadcasts slowly over the shortest."""
    if rows.shape[-1] <= _SHORTEST_ROW and _has_many_short_rows(rows):
        return column @ column.new_ones(1, rows.shape[-1])
    return column


def row_dot(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product along the last axis."""
    if a.is_complex():
        return (a.conj() * b).real.sum(-1, keepdim=True)
    if a.ndim == b.ndim == 1:
        return dot(a, b)  # one call, and it broadcasts alike
    return row_sum(a * b)


def row_norm(a: Tensor) -> Tensor:
    if _has_many_short_rows(a) and not a.is_complex():
        return row_sum(a * a).sqrt_()
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


def safe_row_norm(a: Tensor) -> Tensor:
    """As `row_norm`, for real entries whose squares may leave the dtype's range."""
    largest = a.abs().amax(-1, keepdim=True).clamp_min_(torch.finfo(a.dtype).tiny)
    return row_norm(a / largest).mul_(largest)


def minus_product(a: Tensor, b: Tensor, c: Tensor, out: Tensor | None = None) -> Tensor:
    """a − bc, where possible without a temporary."""
    if a.ndim == b.ndim == c.ndim <= 3 and a.shape[:-2] == b.shape[:-2]:
        return (torch.addmm if a.ndim == 2 else torch.baddbmm)(a, b, c, alpha=-1, out=out)
    return torch.sub(a, b @ c, out=out)


def symmetric(a: Tensor) -> Tensor:
    return (a + a.mT).div_(2)


def cast(a: Tensor, dtype: torch.dtype) -> Tensor:
    """As `a.to(dtype)`, but with no call into torch if there is nothing to do."""
    return a if a.dtype is dtype else a.to(dtype)


def multiplier(number: float, like: Tensor) -> float:
    """For `alpha=` and `value=`, where torch raises instead of overflowing to infinity."""
    return number * math.inf if abs(number) > torch.finfo(like.dtype).max else number


def identity_like(a: Tensor) -> Tensor:
    return torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)
