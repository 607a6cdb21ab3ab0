"""Symmetric positive definite matrices under the affine-invariant metric."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from . import small
from .base import MAX_EXPONENT, Curve, CurvePoint, Geometry, HessianMap, identity_like, symmetric

# The exponential's series is summed for matrices of at most this norm.
_SERIES_NORM = 0.5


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
        product: Callable[[Tensor, Tensor], Tensor] = torch.matmul
        start, w = frame, v
        if small.are_many_and_small(frame):
            product, start, w = small.product, *map(small.batch_innermost, (frame, v))
        size = w.abs().amax((-2, -1), keepdim=True).clamp_min_(torch.finfo(w.dtype).tiny)
        unit = w / size  # w's own square could leave the dtype's range
        square = product(unit, unit)

        def at(t: float, length: float) -> CurvePoint:
            bound = min(length, MAX_EXPONENT) / 2
            growth = _expm1(unit, square, size * (t / 2), bound, product)
            factor = product(start, growth).add_(start)
            y = symmetric(product(factor, factor.mT))
            return CurvePoint(y.contiguous(), factor, v, is_safely_definite(y))

        # √‖w²‖ bounds the eigenvalues of an n×n matrix w, and is at most n^¼ times too large.
        radius = square.square().sum((-2, -1)).sqrt_().sqrt_().mul_(size[..., 0, 0])
        return Curve(at, radius / MAX_EXPONENT)


def _expm1(
    w: Tensor, square: Tensor, t: Tensor, bound: float, product: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """exp(t·w) − I, given w² and a bound on the eigenvalues of t·w. A short step keeps its digits.

    It scales and squares (Higham, Functions of Matrices, 2008, section 10.3), and sums the series
    by Horner's rule in w². Both `eigh` and `matrix_exp` take two to ten times as long on a batch.
    """
    squarings = max(0, math.frexp(bound / _SERIES_NORM)[1])
    t, bound, degree = t * 0.5**squarings, bound * 0.5**squarings, 2
    while bound ** (degree + 1) / math.factorial(degree + 1) > torch.finfo(w.dtype).eps:
        degree += 2
    a, square = w * t, square * t.square()
    total = (a / math.factorial(degree - 1)).add_(square, alpha=1 / math.factorial(degree))
    for k in range(degree - 2, 0, -2):
        total = product(square, total)
        total.add_(a, alpha=1 / math.factorial(k - 1)).add_(square, alpha=1 / math.factorial(k))
    for _ in range(squarings):
        total = product(total, total).add_(total, alpha=2)
    return total


def is_safely_definite(x: Tensor) -> Tensor:
    """For each matrix, whether it stays definite under the rounding of the user's factorization."""
    margin = 2 * x.shape[-1] ** 0.5 * torch.finfo(x.dtype).eps
    x = torch.addcmul(x, x, identity_like(x), value=-margin)
    if small.are_many_and_small(x):
        return small.is_definite(x)
    factor, failed = torch.linalg.cholesky_ex(x)
    return factor.sum((-2, -1)).masked_fill_(failed.bool(), math.inf).abs_() < math.inf
