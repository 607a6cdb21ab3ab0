"""Entries between bounds."""

from typing import NamedTuple

import torch
from torch import Tensor

from .base import Curve, CurvePoint, Geometry


class _Place(NamedTuple):
    x: Tensor
    on_lower: Tensor
    on_upper: Tensor
    inside: Tensor


class Box(Geometry):
    """Each entry is a point of its own. The retraction clamps x + u to the bounds."""

    ndim = 0
    has_boundary = has_bounds = True

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self._lower, self._upper = lower, upper
        self._last: _Place | None = None

    def _place(self, x: Tensor) -> _Place:
        """Remembers the last one: an iteration asks about the same point three times."""
        if self._last is None or self._last.x is not x:
            on_lower, on_upper = x <= self._lower, x >= self._upper
            self._last = _Place(x, on_lower, on_upper, ~(on_lower | on_upper))
        return self._last

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        place = self._place(frame)
        is_held = place.on_lower & (euclidean > 0) | place.on_upper & (euclidean < 0)
        return _select(_mask(~is_held, frame), euclidean)

    def feasible_direction(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        place = self._place(frame)
        leads_inward = place.on_upper ^ (v > 0)
        return _select(_mask(place.inside | leads_inward & gradient.bool(), frame), v)

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        def at(t: float, length: float) -> CurvePoint:
            unclamped = torch.add(frame, v, alpha=t)
            y = unclamped.clamp_min(self._lower).clamp_max_(self._upper)
            return CurvePoint(y, y, unclamped.eq_(y).mul_(v))

        return Curve(at)

    def held(self, frame: Tensor, gradient: Tensor) -> Tensor:
        return (~self._is_free(frame, gradient)).to(frame.dtype)

    def _is_free(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self._place(x).inside | gradient.bool()

    def steps_to_bounds(self, frame: Tensor, v: Tensor) -> Tensor:
        return torch.where(v > 0, self._upper - frame, frame - self._lower).div_(v.abs())

    def lifted(self, frame: Tensor) -> Tensor:
        place = self._place(frame)
        # At a bound of 0 the units are unknown. There the lift is about the least whose square
        # and reciprocal stay in range.
        limits = torch.finfo(frame.dtype)
        lift = (frame.abs() * limits.eps).clamp_min_(limits.tiny**0.5)
        inside = frame + lift * place.on_lower - lift * place.on_upper
        return inside.clamp_min_(self._lower).clamp_max_(self._upper)

    def free_part(self, frame: Tensor, gradient: Tensor, *vectors: Tensor) -> list[Tensor]:
        is_free = self._is_free(frame, gradient)
        return [_select(_mask(is_free, frame), v) for v in vectors]


def _mask(keep: Tensor, like: Tensor) -> Tensor:
    """Ones and zeros, as integers of as many bits as the entries have."""
    return keep.to(torch.int32 if like.dtype is torch.float32 else torch.int64)


def _select(mask: Tensor, v: Tensor) -> Tensor:
    """v where the mask is 1, and 0 elsewhere. It overwrites the mask.

    It multiplies the entries' bits. `where` is four times as slow on a CPU, and a product of
    floats would turn an infinite slope, such as that of √x at 0, into NaN.
    """
    return mask.mul_(v.view(mask.dtype)).view(v.dtype)
