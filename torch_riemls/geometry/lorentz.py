"""The hyperboloid model of hyperbolic space."""

import math
from typing import Any

import torch
from torch import Tensor

from .base import Curve, CurvePoint, Geometry, row_dot, row_norm
from .stereographic import Ball, Stereographic

# The wall's radius in the unit ball, as geoopt sets it for its own ball. It is at x₀ = 250·r in
# float32 and 100,000·r in float64. geoopt's distance has the error eps·x₀², and is NaN beyond 1.
WALL = {torch.float32: 1 - 4e-3, torch.float64: 1 - 1e-5}
# A point this many times eps beyond the wall was put there by the user, and not by rounding.
_ROUNDING = 16


class Lorentz(Geometry):
    """The sheet −x₀² + ‖x₁:‖² = −r², x₀ > 0, with the Poincaré ball's retraction and wall.

    The map p = r·x₁:/(r + x₀) is an isometry onto the ball of radius r, and all work is done
    there. The exponential map would carry far points outward at an exponential rate, to where
    geoopt's distance is NaN. The coordinates of u are its parallel transport to the apex
    (r, 0, …, 0), where the first of them is zero; they are also those of its image in the ball.

    Args:
        ball: The geometry of the ball. It sees points p with a first entry of zero.
        wall: The radius of its wall, if it has one.
    """

    ndim = 1

    def __init__(self, radius: float, ball: Stereographic, wall: float = math.inf) -> None:
        self.radius, self._ball, self.wall = radius, ball, wall
        self._last: tuple[Tensor, Tensor] | None = None
        self.has_boundary = ball.has_boundary
        if isinstance(ball.interior, Stereographic):
            self.interior = Lorentz(radius, ball.interior)

    @classmethod
    def with_wall(cls, squared_radius: float, like: Tensor) -> "Lorentz":
        radius = math.sqrt(squared_radius)
        wall = radius * WALL[like.dtype]
        return cls(radius, Ball(-1 / squared_radius, wall, like), wall)

    def within(self, distance: float) -> "Lorentz":
        ball = self._ball.within(distance)
        assert isinstance(ball, Ball)
        return Lorentz(self.radius, ball, self.radius * math.tanh(distance / 2))

    def _in_ball(self, x: Tensor) -> Tensor:
        """Remembers the last one, so that the ball's geometry can do so too."""
        if self._last is None or self._last[0] is not x:
            self._last = x, _spatial(x / (1 + x[..., :1] / self.radius))
        return self._last[1]

    def _on_sheet(self, p: Tensor) -> Tensor:
        x = p * (2 / (1 - row_dot(p, p) / self.radius**2))
        x[..., 0] = self.radius
        x[..., :1] = row_norm(x)  # x₀ from the others, so that the point is on the sheet exactly
        return x

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        return _spatial(v.clone())

    def encode(self, frame: Tensor, u: Tensor) -> Tensor:
        lift = u[..., :1] / (self.radius + frame[..., :1])
        return _spatial(torch.addcmul(u, frame, lift, value=-1))

    def decode(self, frame: Tensor, v: Tensor) -> Tensor:
        return torch.addcmul(v, row_dot(frame, v), self._transport_factor(frame))

    def _transport_factor(self, x: Tensor) -> Tensor:
        """(x + apex) / (r·(r + x₀))."""
        factor = x / (self.radius * (self.radius + x[..., :1]))
        factor[..., 0] = 1 / self.radius
        return factor

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        """The transpose of `decode`, less what presses against the wall."""
        along = row_dot(self._transport_factor(frame), euclidean)
        gradient = _spatial(torch.addcmul(euclidean, along, frame))
        if not self.has_boundary:
            return gradient
        p = self._in_ball(frame)
        return self._ball.gradient(p, self._ball.encode(p, gradient))

    def is_inside(self, frame: Tensor) -> Tensor:
        return self._ball.is_inside(self._in_ball(frame))

    def feasible_direction(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        return self._ball.feasible_direction(self._in_ball(frame), self.project(frame, v), gradient)

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        p = self._in_ball(frame)
        curve = (self._ball_around(p) if self.has_boundary else self._ball).curve(p, v)

        def at(t: float, length: float) -> CurvePoint:
            image = curve.at(t, length)
            assert image is not None
            y = self._on_sheet(image.x)
            return CurvePoint(y, y, image.velocity, image.valid)

        return Curve(at, curve.rate)

    def _ball_around(self, p: Tensor) -> Ball:
        """geoopt allows a start beyond the wall. Such a point has a wall of its own where it is."""
        norms, wall = row_norm(p), self.wall
        walls: Any = norms.where(norms > wall * (1 + _ROUNDING * torch.finfo(p.dtype).eps), wall)
        return Ball(-1 / self.radius**2, walls, p)


def _spatial(v: Tensor) -> Tensor:
    """Zeroes the first coordinate, in place."""
    v[..., 0].zero_()
    return v
