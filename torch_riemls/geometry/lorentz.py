"""The hyperboloid model of hyperbolic space."""

import math
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from .base import Curve, CurvePoint, Geometry, HessianMap, row_dot, row_norm
from .stereographic import NORM_ROUNDING, Ball, Stereographic

# The wall's radius in the unit ball, as geoopt sets it for its own ball. It is at x₀ = 250·r in
# float32 and 100,000·r in float64. geoopt's distance has the error eps·x₀², and is NaN beyond 1.
WALL = {torch.float32: 1 - 4e-3, torch.float64: 1 - 1e-5}


class Lorentz(Geometry):
    """The sheet −x₀² + ‖x₁:‖² = −r², x₀ > 0, with the metric −u₀v₀ + u₁:·v₁:.

    The map p = r·x₁:/(r + x₀) is an isometry onto the Poincaré ball of radius r (Nickel and Kiela,
    ICML 2018), whose retraction, transport and wall are used. The exponential map would carry far
    points out to where geoopt's distance is NaN. The coordinates of u are its parallel transport to
    the apex (r, 0, …, 0), where the first is zero; they are also those of its image in the ball.

    Args:
        ball: The geometry of the ball. It sees points p with a first entry of zero.
    """

    ndim = 1

    def __init__(self, radius: float, ball: Stereographic) -> None:
        self.radius, self._ball = radius, ball
        self.wall = ball.wall if isinstance(ball, Ball) else math.inf
        self.has_boundary = ball.has_boundary
        if isinstance(ball.interior, Stereographic):
            self.interior = Lorentz(radius, ball.interior)
        # The same tensor for the same point, so that the ball finds what it has remembered.
        self._in_ball = lru_cache(1)(partial(_in_ball, radius))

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

    def hessian(self, frame: Tensor, euclidean: Tensor) -> HessianMap:
        normal = row_dot(frame, euclidean) / self.radius**2
        return lambda v, hu: self.gradient(frame, hu) + normal * v

    def feasible_direction(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        return self._ball.feasible_direction(self._in_ball(frame), self.project(frame, v), gradient)

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        p, ball = self._in_ball(frame), self._ball
        if self.has_boundary:  # geoopt allows a start beyond the wall; it then goes no farther out
            norms, rounding = row_norm(p), NORM_ROUNDING * torch.finfo(p.dtype).eps
            walls: Any = norms.where(norms > self.wall * (1 + rounding), self.wall)
            ball = Ball(-1 / self.radius**2, walls, p)
        curve = ball.curve(p, v)

        def at(t: float, length: float) -> CurvePoint:
            image = curve.at(t, length)
            assert image is not None
            y = self._on_sheet(image.x)
            return CurvePoint(y, y, image.velocity, image.valid)

        return Curve(at, curve.inverse_max_step)

    def is_inside(self, frame: Tensor) -> Tensor:
        return self._ball.is_inside(self._in_ball(frame))

    def within(self, distance: float) -> "Lorentz":
        assert isinstance(self._ball, Ball)
        return Lorentz(self.radius, self._ball.within(distance))

    def wall_curvature(self, frame: Tensor) -> Tensor:
        return frame[..., :1] / (row_norm(frame[..., 1:]) * self.radius)


def _in_ball(radius: float, x: Tensor) -> Tensor:
    return _spatial(x / (1 + x[..., :1] / radius))


def _spatial(v: Tensor) -> Tensor:
    """Zeroes the first coordinate, in place."""
    v[..., 0].zero_()
    return v
