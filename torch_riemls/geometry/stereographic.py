"""The Poincaré ball and the other stereographic models of constant curvature."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .base import (
    FRACTION_TO_BOUNDARY,
    Curve,
    CurvePoint,
    Geometry,
    HessianMap,
    row_dot,
    row_norm,
    safe_row_norm,
)

# The rounding of a point's norm in units of eps, with room for the map from the hyperboloid.
NORM_ROUNDING = 16
# Beyond this ρ, a longer step hardly moves the point any further.
_LARGEST_RHO = 4.0


class _Measures(NamedTuple):
    x: Tensor
    scale: Tensor
    """1/λ."""
    norm: Tensor
    is_within_limit: Tensor
    normal: Any
    """In a `Ball`, the wall's outward unit normal for a point on it, and zero for any other."""


class Stereographic(Geometry):
    """With curvature k the metric is λ²·I, λ = 2/(1 + k‖x‖²), and u has the coordinates λu.

    So transport rescales a vector by λ(x)/λ(y). For the model, see Bachmann, Bécigneul and Ganea,
    "Constant curvature graph convolutional networks" (ICML 2020).

    The retraction is x + u/√(1 + ρ²), where ρ is 1 if x + u is nine tenths of the way to the
    ball's boundary, and 0 if there is none. So each point slows down by itself. Geodesics would
    bend outward, to where many losses are nearly flat.

    Args:
        limit: A point is valid if its norm is less than this.
    """

    ndim = 1

    def __init__(self, curvature: float, limit: float, like: Tensor) -> None:
        self._k, self._limit = curvature, limit
        self._half = torch.full((), 0.5, dtype=like.dtype, device=like.device)
        self._last: _Measures | None = None

    def _measure(self, x: Tensor) -> _Measures:
        """Remembers the last result, since an iteration asks about the same points four times."""
        if self._last is None or self._last.x is not x:
            norm = row_norm(x)
            scale = torch.addcmul(self._half, norm, norm, value=self._k / 2)
            is_within = norm < self._limit
            normal = x * norm.reciprocal().masked_fill_(is_within, 0) if self.has_boundary else None
            self._last = _Measures(x, scale, norm, is_within, normal)
        return self._last

    def encode(self, frame: Tensor, u: Tensor) -> Tensor:
        return u / self._measure(frame).scale

    def decode(self, frame: Tensor, v: Tensor) -> Tensor:
        return v * self._measure(frame).scale

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        return self.decode(frame, euclidean)

    def hessian(self, frame: Tensor, euclidean: Tensor) -> HessianMap:
        """Γ(u, u) = 2(a·u)u − ‖u‖²a, with a = ∇log λ = −kλx."""
        g, kx = self.decode(frame, euclidean), self._k * frame
        outward = row_dot(g, kx)
        return lambda v, hu: (
            self.decode(frame, hu) + row_dot(kx, v) * g + row_dot(g, v) * kx - outward * v
        )

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        scale = self._measure(frame).scale
        inverse = inverse_step_to_boundary(frame, v, -self._k, scale) if self._k < 0 else None

        def at(t: float, length: float) -> CurvePoint:
            reach = speed = scale
            if inverse is not None:
                slowing = (inverse * t).square_().add_(1)
                reach = scale / slowing.sqrt()
                speed = reach / slowing
            return self._arrive(torch.addcmul(frame, reach, v, value=t), v, speed)

        return Curve(at, None if inverse is None else inverse / _LARGEST_RHO)

    def _arrive(self, y: Tensor, v: Tensor, speed: Tensor) -> CurvePoint:
        """The curve's point y, where its ambient velocity is speed·v."""
        end = self._measure(y)
        return CurvePoint(y, y, v * (speed / end.scale), end.is_within_limit)


class Ball(Stereographic):
    """The Poincaré ball, with a *wall*: a bound on the norm, just inside the ball's boundary.

    A point that the loss presses against the wall slides along it, so that it does not hold up the
    others. Its curvature pairs are left whole: restricted as in a box, they give worse embeddings.
    """

    has_boundary = True

    def __init__(self, curvature: float, wall: float, like: Tensor) -> None:
        self._eps = torch.finfo(like.dtype).eps
        super().__init__(curvature, wall * (1 - NORM_ROUNDING * self._eps), like)
        self.radius, self.wall = 1 / math.sqrt(-curvature), wall
        self.interior = Stereographic(curvature, self._limit, like)

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        gradient, normal = self.decode(frame, euclidean), self._measure(frame).normal
        return gradient.addcmul_(normal, row_dot(normal, gradient).clamp_max(0), value=-1)

    def feasible_direction(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        normal = self._measure(frame).normal
        outward = row_dot(normal, v)
        # The projected gradient still holds the rounding of the far larger part that was removed.
        is_held = row_dot(normal, gradient) <= row_norm(gradient).mul_(math.sqrt(self._eps))
        return torch.addcmul(v, normal, outward.where(is_held, outward.clamp_min(0)), value=-1)

    def _arrive(self, y: Tensor, v: Tensor, speed: Tensor) -> CurvePoint:
        shrink = (self.wall / row_norm(y)).clamp_max_(1)
        end = self._measure(y.mul_(shrink))
        velocity = torch.addcmul(v, end.normal, row_dot(end.normal, v), value=-1)
        velocity.mul_(shrink.mul_(speed).div_(end.scale))
        return CurvePoint(y, y, velocity, end.norm < math.inf)

    def is_inside(self, frame: Tensor) -> Tensor:
        return row_norm(frame) < self._limit  # `_measure` would keep a normal for each point

    def within(self, distance: float) -> "Ball":
        return Ball(self._k, math.tanh(distance / 2) / math.sqrt(-self._k), self._half)

    def wall_curvature(self, frame: Tensor) -> Tensor:
        return (1 - self._k * row_dot(frame, frame)) / (2 * row_norm(frame))


def inverse_step_to_boundary(x: Tensor, v: Tensor, c: Tensor | float, scale: Tensor) -> Tensor:
    """For each point, 1/t at which x + t·scale·v has gone `FRACTION_TO_BOUNDARY` of the way.

    The boundary is c‖y‖² = 1, and the scale must be 1/λ = (1 − c‖x‖²)/2.
    """
    outward = row_dot(x, v).mul_(c)
    root = torch.hypot(outward, safe_row_norm(v).mul_((scale * (2 * c)).sqrt_()))
    return root.add_(outward).div_(2 * FRACTION_TO_BOUNDARY)
