"""Symmetric positive definite matrices under the affine-invariant metric."""

import math

import torch
from torch import Tensor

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
        return symmetric(frame.mT @ euclidean @ frame)

    def encode(self, frame: Tensor, u: Tensor) -> Tensor:
        inverse = torch.linalg.inv_ex(frame).inverse
        return inverse @ u @ inverse.mT

    def decode(self, frame: Tensor, v: Tensor) -> Tensor:
        return frame @ v @ frame.mT

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        # A direction that is not finite is refused later; `eigh` would raise on it now.
        exponents, axes = eigh(v.nan_to_num(0.0, 0.0, 0.0))

        def at(t: float, length: float) -> CurvePoint:
            # As an increment, a short step keeps the factor's digits.
            growth = torch.expm1(exponents * (t / 2)).unsqueeze(-2)
            factor = ((frame @ axes).mul_(growth) @ axes.mT).add_(frame)
            y = symmetric(factor @ factor.mT)
            return CurvePoint(y, factor, v, is_safely_definite(y))

        return Curve(at, exponents.abs().amax(-1) / MAX_EXPONENT)


def is_safely_definite(x: Tensor) -> Tensor:
    """For each matrix, whether it stays definite under the rounding of the user's factorization."""
    margin = 2 * x.shape[-1] ** 0.5 * torch.finfo(x.dtype).eps
    factor, failed = torch.linalg.cholesky_ex(torch.addcmul(x, x, identity_like(x), value=-margin))
    return factor.sum((-2, -1)).masked_fill_(failed.bool(), math.inf).abs_() < math.inf
