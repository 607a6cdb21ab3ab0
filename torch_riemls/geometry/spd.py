"""Symmetric positive definite matrices under the affine-invariant metric."""

import math

import torch
from torch import Tensor

from . import small
from .base import MAX_EXPONENT, Curve, CurvePoint, Geometry, identity_like, symmetric
from .linalg import eigh


class PositiveDefinite(Geometry):
    """The frame is a factor L of x = LLᵀ, and u has the coordinates w = L⁻¹uL⁻ᵀ.

    The retraction is the exponential map L·exp(w)·Lᵀ. The factor moves to L·exp(w/2), which
    makes keeping the coordinates the parallel transport.
    """

    ndim = 2
    has_own_frame = True

    def frame(self, x: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(x).L.contiguous()

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        return symmetric(v)

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        if small.are_many_and_small(frame):
            frame, euclidean = map(small.batch_innermost, (frame, euclidean))
            return symmetric(small.product(frame.mT, small.product(euclidean, frame))).contiguous()
        return symmetric(frame.mT @ euclidean @ frame)

    def encode(self, frame: Tensor, u: Tensor) -> Tensor:
        inverse = torch.linalg.inv_ex(frame).inverse
        return inverse @ u @ inverse.mT

    def decode(self, frame: Tensor, v: Tensor) -> Tensor:
        return frame @ v @ frame.mT

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        if small.are_many_and_small(frame):
            return _curve_by_series(frame, v)
        # A direction that is not finite is refused later; `eigh` would raise on it now.
        exponents, axes = eigh(v.nan_to_num(0.0, 0.0, 0.0))

        def at(t: float, length: float) -> CurvePoint:
            # As an increment, a short step keeps the factor's digits.
            growth = torch.expm1(exponents * (t / 2)).unsqueeze(-2)
            factor = ((frame @ axes).mul_(growth) @ axes.mT).add_(frame)
            y = symmetric(factor @ factor.mT)
            return CurvePoint(y, factor, v, is_safely_definite(y))

        return Curve(at, exponents.abs().amax(-1) / MAX_EXPONENT)


def _curve_by_series(frame: Tensor, v: Tensor) -> Curve:
    """The same curve with no `eigh`. The Frobenius norm stands in for the largest exponent."""
    start, w = small.batch_innermost(frame), small.batch_innermost(v)

    def at(t: float, length: float) -> CurvePoint:
        factor = small.product(start, small.expm1(w * (t / 2), length / 2)).add_(start)
        y = symmetric(small.product(factor, factor.mT))
        return CurvePoint(y.contiguous(), factor, v, small.is_definite(_less_margin(y)))

    return Curve(at, torch.linalg.vector_norm(v, dim=(-2, -1)) / MAX_EXPONENT)


def _less_margin(x: Tensor) -> Tensor:
    margin = 2 * x.shape[-1] ** 0.5 * torch.finfo(x.dtype).eps
    return torch.addcmul(x, x, identity_like(x), value=-margin)


def is_safely_definite(x: Tensor) -> Tensor:
    """For each matrix, whether it stays definite under the rounding of the user's factorization."""
    factor, failed = torch.linalg.cholesky_ex(_less_margin(x))
    return factor.sum((-2, -1)).masked_fill_(failed.bool(), math.inf).abs_() < math.inf
