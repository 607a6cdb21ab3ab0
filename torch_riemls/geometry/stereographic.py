"""The Poincaré ball and the other stereographic models of constant curvature."""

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
# Rounding, in units of the dtype's eps: of a norm, and of a dot product with a gradient.
_NORM_ROUNDING, _PRODUCT_ROUNDING = 4, 8


class _Place(NamedTuple):
    x: Tensor
    scale: Tensor
    """1/λ."""
    farthest: float
    """The largest norm of a point."""
    on_wall: Tensor | None
    """Which points touch the wall, or `None` if none does."""


class Stereographic(Geometry):
    """With curvature k the metric is λ²·I, λ = 2/(1 + k‖x‖²), and u has the coordinates λu.

    The retraction is x + u/√(1 + ρ²), where ρ is 1 if x + u is nine tenths of the way to the
    ball's boundary, and 0 if there is none. So each point slows down by itself. Geodesics take
    more evaluations: they bend outward, to where many losses are nearly flat.

    geoopt keeps the points of a ball within a *wall* just inside its boundary. A point that the
    loss presses against the wall slides along it, so that it does not hold up the others.
    """

    ndim = 1

    def __init__(self, curvature: float, wall: float) -> None:
        self._k = curvature
        self._wall = wall
        self._last: _Place | None = None

    def _place(self, x: Tensor) -> _Place:
        """Remembers the last one: an iteration asks about the same points four times."""
        if self._last is None or self._last.x is not x:
            radius = row_norm(x)
            farthest = radius.amax().item()
            touch = self._wall * (1 - _NORM_ROUNDING * torch.finfo(x.dtype).eps)
            on_wall = radius >= touch if farthest >= touch else None
            scale = radius.square_().mul_(self._k / 2).add_(0.5)
            self._last = _Place(x, scale, farthest, on_wall)
        return self._last

    def encode(self, frame: Tensor, u: Tensor) -> Tensor:
        return u / self._place(frame).scale

    def decode(self, frame: Tensor, v: Tensor) -> Tensor:
        return v * self._place(frame).scale

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        gradient, on_wall = self.decode(frame, euclidean), self._place(frame).on_wall
        if on_wall is None:
            return gradient
        return _along_wall(frame, gradient, on_wall & (row_dot(frame, gradient) < 0))

    def feasible_direction(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        on_wall = self._place(frame).on_wall
        if on_wall is None:
            return v
        # A point may leave the wall only if both the direction and the gradient lead inward.
        rounding = _PRODUCT_ROUNDING * torch.finfo(v.dtype).eps * self._wall * row_norm(gradient)
        leaves = (row_dot(frame, v) < 0) & (row_dot(frame, gradient) > rounding)
        return _along_wall(frame, v, on_wall & ~leaves)

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        scale = self._place(frame).scale
        rate = boundary_rate(frame, v, -self._k, scale) if self._k < 0 else None

        def at(t: float, length: float) -> CurvePoint | None:
            stride = speed = scale
            if rate is not None:
                slowing = (rate * t).square_().add_(1)
                stride = scale / slowing.sqrt()
                speed = stride / slowing
            y = torch.addcmul(frame, stride, v, value=t)
            end = self._place(y)
            if not end.farthest * end.farthest < torch.finfo(y.dtype).max:
                return None
            if end.farthest <= self._wall:
                return CurvePoint(y, y, v * (speed / end.scale))
            radius = row_norm(y)
            shrink = (self._wall / radius).clamp_max(1)
            velocity = _along_wall(y, v * (speed * shrink), radius > self._wall)
            y = y * shrink
            return CurvePoint(y, y, self.encode(y, velocity))

        return Curve(at, None if rate is None else rate / _MOST_SLOWING)


def boundary_rate(x: Tensor, v: Tensor, c: Tensor | float, scale: Tensor) -> Tensor:
    """For each point, 1/t at which x + t·scale·v has gone `FRACTION_TO_BOUNDARY` of the way.

    The boundary is c‖y‖² = 1, and the scale must be 1/λ = (1 − c‖x‖²)/2.
    """
    length = safe_row_norm(v)
    outward = row_dot(x, v).mul_(c)
    root = torch.hypot(outward, length.mul_((scale * (2 * c)).sqrt_()))
    return root.add_(outward).div_(2 * FRACTION_TO_BOUNDARY)


def _along_wall(x: Tensor, v: Tensor, which: Tensor) -> Tensor:
    return torch.where(which, v - x * (row_dot(x, v) / row_dot(x, x)), v)
