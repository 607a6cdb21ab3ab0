"""Entries between bounds."""

from functools import lru_cache, partial

import torch
from torch import Tensor

from .base import Curve, CurvePoint, Geometry


class Box(Geometry):
    """Each entry is a point of its own, with the Euclidean metric, so no transport is needed.

    The retraction clamps x + u to the bounds. See Bertsekas, "Projected Newton methods for
    optimization problems with simple constraints" (SIAM J. Control Optim. 20, 1982).
    """

    ndim = 0
    has_boundary = has_bounds = True

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower_bound, self.upper_bound = lower, upper
        # An iteration asks about the same point three times.
        self._contacts = lru_cache(1)(partial(_contacts, lower, upper))

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        on_lower, on_upper, _ = self._contacts(frame)
        return _select(~(on_lower & (euclidean > 0) | on_upper & (euclidean < 0)), euclidean)

    def feasible_direction(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        _, on_upper, is_inside = self._contacts(frame)
        leads_inward = on_upper ^ (v > 0)
        return _select(is_inside | leads_inward & gradient.bool(), v)

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        def at(t: float, length: float) -> CurvePoint:
            unclamped = torch.add(frame, v, alpha=t)
            y = unclamped.clamp_min(self.lower_bound).clamp_max_(self.upper_bound)
            return CurvePoint(y, y, unclamped.eq_(y).mul_(v))

        return Curve(at)

    def _is_free(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self._contacts(x)[2] | gradient.bool()

    def held(self, frame: Tensor, gradient: Tensor) -> Tensor:
        return (~self._is_free(frame, gradient)).to(frame.dtype)

    def steps_to_bounds(self, frame: Tensor, v: Tensor) -> Tensor:
        return torch.where(v > 0, self.upper_bound - frame, frame - self.lower_bound).div_(v.abs())

    def free_part(self, frame: Tensor, gradient: Tensor, *vectors: Tensor) -> list[Tensor]:
        is_free = self._is_free(frame, gradient)
        return [_select(is_free, v) for v in vectors]

    def lifted(self, frame: Tensor) -> Tensor:
        """By eps·|x|, but far enough from a bound of 0 that x² and 1/x stay in range."""
        (on_lower, on_upper, _), limits = self._contacts(frame), torch.finfo(frame.dtype)
        lift = (frame.abs() * limits.eps).clamp_min_(limits.tiny**0.5)
        return (frame + lift * on_lower - lift * on_upper).clamp(self.lower_bound, self.upper_bound)


def _contacts(lower: Tensor, upper: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Which entries are on their lower bound, on their upper one, and on neither."""
    on_lower, on_upper = x <= lower, x >= upper
    return on_lower, on_upper, ~(on_lower | on_upper)


def _select(keep: Tensor, v: Tensor) -> Tensor:
    """`v.where(keep, 0)`, which is four times as slow on a CPU, by multiplying the entries' bits.

    A product of floats would turn an infinite slope, such as that of √x at 0, into NaN.
    """
    bits = torch.int32 if v.dtype is torch.float32 else torch.int64
    return keep.to(bits).mul_(v.view(bits)).view(v.dtype)
