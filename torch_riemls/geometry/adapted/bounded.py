"""Boxes and simplices, where they are subclassed or are factors of a product."""

import math
from collections.abc import Callable
from typing import cast

import geoopt
import torch
from torch import Tensor

from ..base import CurvePoint, Geometry
from ..box import Box
from ..simplex import Simplex
from .adapter import Adapter

# A start this near to a bound, relative to the bound's size, may have been rounded in float32.
_BOUND_ROUNDING = 1e-6
# The diagnostics move a point inward by this share of its room, and use as much of what they gain.
_INWARD_SHARE = 0.25


class Polyhedron(Adapter):
    """geoopt's interface cannot describe a boundary, so the native geometry handles that."""

    injectivity_radius = math.inf
    has_boundary = True
    _native: Geometry

    def feasible_direction(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        return self._native.feasible_direction(frame, v, gradient)

    def held(self, frame: Tensor, gradient: Tensor) -> Tensor:
        return self._native.held(frame, gradient)

    def velocity(self, x: Tensor, u: Tensor) -> Callable[[float], Tensor]:
        """Differences would straddle the kinks of the path."""
        curve = self._native.curve(x, u)
        return lambda t: cast(CurvePoint, curve.at(t, math.inf)).velocity


class BoxAdapter(Polyhedron):
    rounding = 0
    tolerances = {"atol": 0.0, "rtol": _BOUND_ROUNDING}

    def __init__(self, manifold: geoopt.Manifold, like: Tensor, *options: str) -> None:
        super().__init__(manifold, like, *options)
        self.manifold = manifold  # it rounds its own bounds, and does so inward
        self._native = Box(*manifold.bounds(like))

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        """Fixed entries count as held, so that every entry has a basis of the same size."""
        return v

    def error(self, x: Tensor) -> Tensor:
        """Relative to each bound, since a box can have any scale."""
        nearest = self.project_point(x)
        error = ((x - nearest) / nearest).abs().where((x != nearest) | x.isinf(), 0).amax()
        return error.where(error <= _BOUND_ROUNDING, math.inf)

    def well_inside(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.manifold.bounds(x)
        margin = _INWARD_SHARE * (upper - lower).minimum(x.abs().clamp_min(1))
        y = x.clamp(lower + margin, upper - margin)
        room = _INWARD_SHARE * (y - lower).minimum(upper - y)
        return y, u.clamp(-room, room)


class SimplexAdapter(Polyhedron):
    _native = Simplex()

    def error(self, x: Tensor) -> Tensor:
        """Any negative entry counts as more than rounding, so that the start is projected."""
        error = (x.sum(-1) - 1).abs().amax().maximum(-x.amin())
        least = 2 * self.rounding * torch.finfo(x.dtype).eps
        return error.where(x.amin() >= 0, error.clamp_min(least))

    def project_point(self, x: Tensor) -> Tensor:
        """`projx` would lift the zeros of a point whose sum is a little below 1."""
        x = x.clamp_min(0)
        return x / x.sum(-1, keepdim=True)

    def nearest(self, x: Tensor) -> Tensor:
        return self.manifold.projx(x)

    def well_inside(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        y = x + _INWARD_SHARE * (1 / x.shape[-1] - x)
        return y, u / ((u / y).abs().amax(-1, keepdim=True) / _INWARD_SHARE).clamp_min(1)
