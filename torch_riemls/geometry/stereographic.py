"""The Poincaré ball and the other stereographic models of constant curvature."""

import math

import torch
from torch import Tensor

from .base import TO_BOUNDARY, Arrival, Curve, Geometry, row_dot, row_norm

_MOST_SLOWING = 4.0  # beyond this ρ a point has all but stopped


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

    def _inverse_factor(self, x: Tensor) -> Tensor:
        return row_dot(x, x).mul_(self._k / 2).add_(0.5)

    def encode(self, frame: Tensor, u: Tensor) -> Tensor:
        return u / self._inverse_factor(frame)

    def decode(self, frame: Tensor, v: Tensor) -> Tensor:
        return v * self._inverse_factor(frame)

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        gradient = self.decode(frame, euclidean)
        on_wall = self._on_wall(frame)
        if on_wall is None:
            return gradient
        return _along_wall(frame, gradient, on_wall & (row_dot(frame, gradient) < 0))

    def steer(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        on_wall = self._on_wall(frame)
        if on_wall is None:
            return v
        # A point may leave the wall only if both the direction and the gradient lead inward.
        rounding = 8 * torch.finfo(v.dtype).eps * self._wall * row_norm(gradient)
        leaves = (row_dot(frame, v) < 0) & (row_dot(frame, gradient) > rounding)
        return _along_wall(frame, v, on_wall & ~leaves)

    def _on_wall(self, x: Tensor) -> Tensor | None:
        """Which points touch the wall, or `None` if none does."""
        if self._k >= 0:
            return None
        touching = row_norm(x) >= self._wall * (1 - 4 * torch.finfo(x.dtype).eps)
        return touching if touching.any() else None

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        u = self.decode(frame, v)
        if self._k >= 0:

            def straight(t: float, length: float) -> Arrival | None:
                y = torch.add(frame, u, alpha=t)
                return Arrival(y, y, self.encode(y, u)) if row_dot(y, y).isfinite().all() else None

            return Curve(straight)
        rate = boundary_rate(frame, u, -self._k)

        def at(t: float, length: float) -> Arrival | None:
            slowed = (rate * t).square_().add_(1).rsqrt_()
            y, velocity = torch.addcmul(frame, slowed, u, value=t), u * slowed.pow(3)
            radius = row_norm(y)
            farthest = radius.amax().item()
            if not math.isfinite(farthest):
                return None
            if farthest > self._wall:
                shrink = (self._wall / radius).clamp_max(1)
                y, velocity = y * shrink, _along_wall(y, velocity, radius > self._wall) * shrink
            return Arrival(y, y, self.encode(y, velocity))

        return Curve(at, rate.amax() / _MOST_SLOWING)


def boundary_rate(x: Tensor, u: Tensor, c: Tensor | float) -> Tensor:
    """For each point, 1/t at which x + tu has gone `TO_BOUNDARY` of the way to c‖y‖² = 1."""
    largest = u.abs().amax().clamp_min(torch.finfo(u.dtype).tiny)  # keeps the squares in range
    u = u / largest
    outward, room = row_dot(x, u).mul_(c), 1 - row_dot(x, x).mul_(c)
    root = torch.addcmul(outward.square(), room, row_dot(u, u).mul_(c)).sqrt_()
    return root.add_(outward).div_(room).mul_(largest / TO_BOUNDARY)


def _along_wall(x: Tensor, v: Tensor, which: Tensor) -> Tensor:
    return torch.where(which, v - x * (row_dot(x, v) / row_dot(x, x)), v)
