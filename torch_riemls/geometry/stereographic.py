"""The Poincaré ball and the other stereographic models of constant curvature."""

import math

import torch
from torch import Tensor

from .base import Arrival, Curve, Geometry, hyperbolic_reach, row_dot, row_norm


class Stereographic(Geometry):
    """With curvature k the metric is λ²·I, λ = 2/(1 + k‖x‖²), and u has the coordinates λu.

    The retraction is the exponential map x ⊕ τw, where ⊕ is Möbius addition, w the coordinates
    and τ = tan_k(‖w‖/2)/‖w‖ (Bachmann, Bécigneul and Ganea, 2020).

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
        k, x, root = self._k, frame, math.sqrt(abs(self._k))
        if k == 0:
            return Curve(lambda t, length: Arrival(y := torch.add(x, v, alpha=t / 2), y, v))
        speed = row_norm(v).clamp_min_(torch.finfo(v.dtype).tiny ** 0.5).mul_(root)
        kxx, kxv, kvv = row_dot(x, x).mul_(k), row_dot(x, v).mul_(k), speed.square()
        kvv = kvv if k > 0 else -kvv
        tan = torch.tan if k > 0 else torch.tanh

        def at(t: float, length: float) -> Arrival | None:
            tau = tan(speed * (t / 2)).div_(speed)
            bend = tau * kvv
            near, far = 1 - tau * kxv, tau * bend * kxx
            denominator = 2 * near - 1 + far
            y = torch.addcmul(x, (1 + kxx) * tau / denominator, torch.addcmul(v, bend, x, value=-1))
            velocity = torch.addcmul((1 - far) * v, bend * near, x, value=-2).div_(denominator)
            radius = row_norm(y)
            farthest = radius.amax().item()
            if not math.isfinite(farthest):
                return None
            if farthest > self._wall:
                # Radial projection scales the tangential velocity; the factor λ changes too.
                shrink = (self._wall / radius).clamp_max(1)
                beyond, outside = radius > self._wall, y
                y = y * shrink
                gain = shrink * self._inverse_factor(outside) / self._inverse_factor(y)
                velocity = _along_wall(y, velocity, beyond) * gain
            return Arrival(y, y, velocity)

        reach = math.pi / 2 if k > 0 else hyperbolic_reach(v.dtype) / 2
        return Curve(at, speed.amax() / reach)


def _along_wall(x: Tensor, v: Tensor, which: Tensor) -> Tensor:
    return torch.where(which, v - x * (row_dot(x, v) / row_dot(x, x)), v)
