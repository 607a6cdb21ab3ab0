"""Probability vectors."""

import math

import torch
from torch import Tensor

from ..manifolds.simplex import keeping_zeros, nearest_direction, nearest_on_simplex
from .base import Curve, CurvePoint, Geometry


class Simplex(Geometry):
    """The metric is the Euclidean one, so no transport is needed. The retraction is the nearest
    point to x + u. See Calamai and Moré, "Projected gradient methods for linearly constrained
    problems" (Math. Program. 39, 1987).
    """

    ndim = 1
    has_boundary = has_bounds = True

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        return v - v.mean(-1, keepdim=True)

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        return nearest_direction(frame, -euclidean).neg_()

    def feasible_direction(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        return nearest_direction(frame, v.masked_fill(_held(frame, gradient), -math.inf))

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        start = keeping_zeros(frame, v)

        def at(t: float, length: float) -> CurvePoint:
            y = nearest_on_simplex(torch.add(start, v, alpha=t))
            return CurvePoint(y, y, centered(v, y == 0))

        return Curve(at)

    def held(self, frame: Tensor, gradient: Tensor) -> Tensor:
        return _held(frame, gradient).to(frame.dtype)

    def steps_to_bounds(self, frame: Tensor, v: Tensor) -> Tensor:
        return (frame / -v).where(v < 0, math.inf)

    def lifted(self, frame: Tensor) -> Tensor:
        """By as much as the sum's rounding hides, since an entropy is steeper nearer to zero."""
        return frame.masked_fill(frame == 0, torch.finfo(frame.dtype).eps / frame.shape[-1])

    def free_part(self, frame: Tensor, gradient: Tensor, *vectors: Tensor) -> list[Tensor]:
        held = _held(frame, gradient)
        return [centered(v, held) for v in vectors]


def _held(x: Tensor, gradient: Tensor) -> Tensor:
    return (x == 0) & (gradient == 0)


def centered(v: Tensor, held: Tensor) -> Tensor:
    """The nearest vector that sums to zero, and is zero in the held entries."""
    v = v.masked_fill(held, 0)
    return (v - v.sum(-1, keepdim=True) / (~held).sum(-1, keepdim=True)).masked_fill_(held, 0)
