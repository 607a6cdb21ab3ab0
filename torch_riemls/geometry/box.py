"""Entries between bounds."""

import torch
from torch import Tensor

from .base import Curve, CurvePoint, Geometry


class Box(Geometry):
    """Each entry is a point of its own. The retraction clamps x + u to the bounds."""

    ndim = 0
    has_boundary = True

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self._lower, self._upper = lower, upper

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        below = (frame <= self._lower) & (euclidean > 0)
        return euclidean.masked_fill(below | (frame >= self._upper) & (euclidean < 0), 0)

    def feasible_direction(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        below = (frame <= self._lower) & ((v < 0) | (gradient == 0))
        return v.masked_fill(below | (frame >= self._upper) & ((v > 0) | (gradient == 0)), 0)

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        def at(t: float, length: float) -> CurvePoint:
            unclamped = torch.add(frame, v, alpha=t)
            y = unclamped.clamp(self._lower, self._upper)
            return CurvePoint(y, y, v.where(y == unclamped, 0))

        return Curve(at)
