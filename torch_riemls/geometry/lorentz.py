"""The hyperboloid model of hyperbolic space."""

import math

import torch
from torch import Tensor

from .base import MAX_EXPONENT, Curve, CurvePoint, Geometry, row_dot, row_norm


class Lorentz(Geometry):
    """The sheet −x₀² + ‖x₁:‖² = −r², x₀ > 0. The retraction is the exponential map.

    The coordinates of u are its parallel transport to the apex (r, 0, …, 0), where the first of
    them is zero. No length is taken from the Minkowski form, which cancels far from the apex.
    """

    ndim = 1

    def __init__(self, squared_radius: float) -> None:
        self._radius = math.sqrt(squared_radius)

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        return _spatial(v.clone())

    def encode(self, frame: Tensor, u: Tensor) -> Tensor:
        lift = u[..., :1] / (self._radius + frame[..., :1])
        return _spatial(torch.addcmul(u, frame, lift, value=-1))

    def decode(self, frame: Tensor, v: Tensor) -> Tensor:
        lever = self._lever(frame)
        return torch.addcmul(v, row_dot(frame, v), lever)

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        """The transpose of `decode`."""
        return _spatial(torch.addcmul(euclidean, row_dot(self._lever(frame), euclidean), frame))

    def _lever(self, x: Tensor) -> Tensor:
        """(x + apex) / (r·(r + x₀))."""
        lever = x / (self._radius * (self._radius + x[..., :1]))
        lever[..., 0] = 1 / self._radius
        return lever

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        speed = row_norm(v).clamp_min_(torch.finfo(v.dtype).tiny ** 0.5) / self._radius

        def at(t: float, length: float) -> CurvePoint:
            u = self.decode(frame, v)
            cosh, sinh = torch.cosh(speed * t), torch.sinh(speed * t)
            y = (cosh * frame).addcmul_(sinh / speed, u)
            y[..., 0] = self._radius
            y[..., :1] = row_norm(y)
            velocity = self.encode(y, u.mul_(cosh).addcmul_(sinh * speed, frame))
            return CurvePoint(y, y, velocity, y[..., 0].square() < math.inf)

        return Curve(at, speed / MAX_EXPONENT)


def _spatial(v: Tensor) -> Tensor:
    """Zeroes the first coordinate, in place."""
    v[..., 0].zero_()
    return v
