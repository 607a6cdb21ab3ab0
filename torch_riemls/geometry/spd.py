"""Symmetric positive definite matrices under the affine-invariant metric."""

import math

import torch
from torch import Tensor

from . import exponential, small
from .base import MAX_EXPONENT, Curve, CurvePoint, Geometry, HessianMap, identity_like, symmetric

# With fewer entries in all, the series' many calls into torch take longer than `eigh`.
_FEWEST_FOR_SERIES = 2**11


class PositiveDefinite(Geometry):
    """The metric is tr(x⁻¹ux⁻¹v). The frame is a factor L of x = LLᵀ, and u has the coordinates
    w = L⁻¹uL⁻ᵀ.

    The retraction is the exponential map L·exp(w)·Lᵀ. The factor moves to L·exp(w/2), which
    makes keeping the coordinates the parallel transport. See Pennec, Fillard and Ayache, "A
    Riemannian framework for tensor computing" (Int. J. Comput. Vis. 66, 2006).
    """

    ndim = 2
    has_own_frame = True

    def frame(self, x: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(x).L.contiguous()

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        if small.are_many_and_small(frame):
            return symmetric(small.batch_innermost(v)).contiguous()
        return symmetric(v)

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        if small.are_many_and_small(frame):
            frame, euclidean = map(small.batch_innermost, (frame, euclidean))
            return symmetric(small.product(frame.mT, small.product(euclidean, frame))).contiguous()
        return symmetric(frame.mT @ euclidean @ frame)

    def hessian(self, frame: Tensor, euclidean: Tensor) -> HessianMap:
        gradient = self.gradient(frame, euclidean)
        return lambda v, hu: self.gradient(frame, hu) + symmetric(gradient @ v)

    def encode(self, frame: Tensor, u: Tensor) -> Tensor:
        inverse = torch.linalg.inv_ex(frame).inverse
        return inverse @ u @ inverse.mT

    def decode(self, frame: Tensor, v: Tensor) -> Tensor:
        return frame @ v @ frame.mT

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        product: exponential.Product = torch.matmul
        start, w = frame, v
        if small.are_many_and_small(frame):
            product, start, w = small.product, *map(small.batch_innermost, (frame, v))
        is_large = v.numel() >= _FEWEST_FOR_SERIES
        exp = exponential.by_series(w, product) if is_large else exponential.by_eigenvalues(w)

        def at(t: float, length: float) -> CurvePoint:
            growth = exp.minus_identity(t / 2, min(length, MAX_EXPONENT) / 2)
            factor = product(start, growth).add_(start)
            y = symmetric(product(factor, factor.mT))
            return CurvePoint(y.contiguous(), factor, v, is_safely_definite(y))

        return Curve(at, exp.radius / MAX_EXPONENT)


def is_safely_definite(x: Tensor) -> Tensor:
    """For each matrix, whether it stays definite under the rounding of the user's factorization."""
    margin = 2 * x.shape[-1] ** 0.5 * torch.finfo(x.dtype).eps
    x = torch.addcmul(x, x, identity_like(x), value=-margin)
    if small.are_many_and_small(x):
        return small.is_definite(x)
    factor, failed = torch.linalg.cholesky_ex(x)
    return factor.sum((-2, -1)).masked_fill_(failed.bool(), math.inf).abs_() < math.inf
