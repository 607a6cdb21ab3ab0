"""The Poincaré ball and the other stereographic models of constant curvature."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .base import (
    FRACTION_TO_BOUNDARY,
    Curve,
    CurvePoint,
    Geometry,
    row_dot,
    row_norm,
    safe_row_norm,
)

_MOST_SLOWING = 4.0  # beyond this ρ a point has all but stopped
_NORM_ROUNDING = 16  # in units of the dtype's eps, with room for the hyperboloid's map


class _Place(NamedTuple):
    x: Tensor
    scale: Tensor
    """1/λ."""
    radius: Tensor
    is_within_limit: Tensor
    normal: Tensor | None = None
    """In a `Ball`, the wall's outward unit normal for a point on it, and zero for any other."""


class Stereographic(Geometry):
    """With curvature k the metric is λ²·I, λ = 2/(1 + k‖x‖²), and u has the coordinates λu.

    The retraction is x + u/√(1 + ρ²), where ρ is 1 if x + u is nine tenths of the way to the
    ball's boundary, and 0 if there is none. So each point slows down by itself. Geodesics would
    bend outward, to where many losses are nearly flat.

    Args:
        limit: A point is valid if its norm is less than this.
    """

    ndim = 1

    def __init__(self, curvature: float, limit: float, like: Tensor) -> None:
        self._k = curvature
        self._limit = limit
        self._half = torch.full((), 0.5, dtype=like.dtype, device=like.device)
        self._last: _Place | None = None

    def _place(self, x: Tensor) -> _Place:
        """Remembers the last one: an iteration asks about the same points four times."""
        if self._last is None or self._last.x is not x:
            self._last = self._measure(x)
        return self._last

    def _measure(self, x: Tensor) -> _Place:
        radius = row_norm(x)
        scale = torch.addcmul(self._half, radius, radius, value=self._k / 2)
        return _Place(x, scale, radius, radius < self._limit)

    def encode(self, frame: Tensor, u: Tensor) -> Tensor:
        return u / self._place(frame).scale

    def decode(self, frame: Tensor, v: Tensor) -> Tensor:
        return v * self._place(frame).scale

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        return self.decode(frame, euclidean)

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        scale = self._place(frame).scale
        rate = boundary_rate(frame, v, -self._k, scale) if self._k < 0 else None

        def at(t: float, length: float) -> CurvePoint:
            reach = speed = scale
            if rate is not None:
                slowing = (rate * t).square_().add_(1)
                reach = scale / slowing.sqrt()
                speed = reach / slowing
            return self._arrive(torch.addcmul(frame, reach, v, value=t), v, speed)

        return Curve(at, None if rate is None else rate / _MOST_SLOWING)

    def _arrive(self, y: Tensor, v: Tensor, speed: Tensor) -> CurvePoint:
        """The curve's point y, where its ambient velocity is speed·v."""
        end = self._place(y)
        return CurvePoint(y, y, v * (speed / end.scale), end.is_within_limit)


class Ball(Stereographic):
    """geoopt keeps the points of a ball within a *wall* just inside its boundary.

    The wall is a bound on the norm. A point that the loss presses against it slides along it, so
    that it does not hold up the others. Its curvature pairs are left whole: restricted to their
    `free_part`, they give worse embeddings.
    """

    has_boundary = True

    def __init__(self, curvature: float, wall: float, like: Tensor) -> None:
        eps = torch.finfo(like.dtype).eps
        super().__init__(curvature, wall * (1 - _NORM_ROUNDING * eps), like)
        self.interior = Stereographic(curvature, self._limit, like)
        self.radius = 1 / math.sqrt(-curvature)
        # What is left of a gradient holds the rounding of the far larger part that pressed outward.
        self.wall, self._rounding = wall, math.sqrt(eps)

    def within(self, distance: float) -> "Ball":
        return Ball(self._k, math.tanh(distance / 2) / math.sqrt(-self._k), self._half)

    def _measure(self, x: Tensor) -> _Place:
        place = super()._measure(x)
        reciprocal = place.radius.reciprocal().masked_fill_(place.is_within_limit, 0)
        return _Place(x, place.scale, place.radius, place.is_within_limit, x * reciprocal)

    def _normal(self, x: Tensor) -> Tensor:
        normal = self._place(x).normal
        assert normal is not None
        return normal

    def is_inside(self, frame: Tensor) -> Tensor:
        return row_norm(frame) < self._limit  # `_place` would keep a normal for each point

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        gradient, normal = self.decode(frame, euclidean), self._normal(frame)
        return gradient.addcmul_(normal, row_dot(normal, gradient).clamp_max(0), value=-1)

    def feasible_direction(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        normal = self._normal(frame)
        outward = row_dot(normal, v)
        is_held = row_dot(normal, gradient) <= row_norm(gradient).mul_(self._rounding)
        blocked = outward.where(is_held, outward.clamp_min(0))
        return torch.addcmul(v, normal, blocked, value=-1)

    def _arrive(self, y: Tensor, v: Tensor, speed: Tensor) -> CurvePoint:
        shrink = (self.wall / row_norm(y)).clamp_max_(1)
        end = self._place(y.mul_(shrink))
        normal = self._normal(y)
        velocity = torch.addcmul(v, normal, row_dot(normal, v), value=-1)
        velocity.mul_(shrink.mul_(speed).div_(end.scale))
        return CurvePoint(y, y, velocity, end.radius < math.inf)


def boundary_rate(x: Tensor, v: Tensor, c: Tensor | float, scale: Tensor) -> Tensor:
    """For each point, 1/t at which x + t·scale·v has gone `FRACTION_TO_BOUNDARY` of the way.

    The boundary is c‖y‖² = 1, and the scale must be 1/λ = (1 − c‖x‖²)/2.
    """
    length = safe_row_norm(v)
    outward = row_dot(x, v).mul_(c)
    root = torch.hypot(outward, length.mul_((scale * (2 * c)).sqrt_()))
    return root.add_(outward).div_(2 * FRACTION_TO_BOUNDARY)
