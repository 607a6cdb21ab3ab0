"""Euclidean space: plain parameters and `geoopt.Euclidean`."""

import torch
from torch import Tensor

from .base import Curve, CurvePoint, Geometry


class Flat(Geometry):
    ndim = 0

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        return euclidean

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        def at(t: float, length: float) -> CurvePoint:
            y = torch.add(frame, v, alpha=t)
            return CurvePoint(y, y, v)

        return Curve(at)
