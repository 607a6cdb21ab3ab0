"""Matrices with orthonormal columns, under the Euclidean or the canonical metric."""

import math

import torch
from torch import Tensor

from .base import Curve, CurvePoint, Geometry, identity_like, minus_product

# Cholesky QR loses eps·cond(x + u)² of orthogonality, and cond(x + u)² ≤ 1 + ‖u‖².
_CHOLESKY_REACH = 3.0


class Stiefel(Geometry):
    """A tangent vector xΩ + x⊥K has the coordinates weight·xΩ + x⊥K.

    The weight is 1 for the Euclidean metric and 1/√2 for the canonical one (Edelman, Arias and
    Smith, 1998). The retraction is the Q factor of x + u. For n×p points all costs are O(np²).
    """

    ndim = 2
    is_compact = True

    def __init__(self, canonical: bool) -> None:
        self._weight = math.sqrt(0.5) if canonical else 1.0

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        return _tangent_part(frame, v, 1.0)

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        return _tangent_part(frame, euclidean, 1 / self._weight)

    def encode(self, frame: Tensor, u: Tensor) -> Tensor:
        return _tangent_part(frame, u, self._weight)

    def decode(self, frame: Tensor, v: Tensor) -> Tensor:
        return v if self._weight == 1 else _tangent_part(frame, v, 1 / self._weight)

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        def at(t: float, length: float) -> CurvePoint:
            y, w = _retract(frame, t, self.decode(frame, v), length <= _CHOLESKY_REACH)
            # From ẏR + yṘ = u: ẏ = w − yṘR⁻¹ with w = uR⁻¹. As ṘR⁻¹ is upper triangular and yᵀẏ
            # is skew, yᵀẏ is the skew part of twice the strict lower triangle of yᵀw. The symmetric
            # part is left in: it is normal to the manifold.
            inside = y.mT @ w
            excess = inside.sub_(inside.tril(-1), alpha=2 * self._weight)
            return CurvePoint(y, y, minus_product(w, y, excess, out=w))

        return Curve(at)

    def transport_basis(self, start: Tensor, end: Tensor, step: Tensor, v: Tensor) -> Tensor:
        """Apply two block reflections, whose product is a rotation that takes x to y."""
        both = start + end
        mirror = torch.linalg.solve_ex(both.mT @ start, both.mT).result
        v = v - start @ (2 * start.mT @ v)
        return v - both @ (mirror @ v)


def _tangent_part(x: Tensor, v: Tensor, gain: float) -> Tensor:
    """(I − xxᵀ)v + gain·x·skew(xᵀv)."""
    inside = x.mT @ v
    inside = torch.lerp(inside, inside.mT, gain / 2)
    return minus_product(v, x, inside)


def _retract(x: Tensor, t: float, u: Tensor, well_conditioned: bool) -> tuple[Tensor, Tensor]:
    """Q and uR⁻¹, where QR = x + tu."""
    q, r_inverse = _qr(torch.add(x, u, alpha=t), well_conditioned)
    return q, u @ r_inverse


def _qr(a: Tensor, well_conditioned: bool) -> tuple[Tensor, Tensor]:
    """Q and R⁻¹, where R has a positive diagonal."""
    if well_conditioned:
        r_inverse = _inverse(torch.linalg.cholesky_ex(a.mT @ a).L.mT)
        return a @ r_inverse, r_inverse
    q, r = torch.linalg.qr(a)
    signs = torch.ones_like(r[..., :1, :]).copysign(r.diagonal(0, -2, -1).unsqueeze(-2))
    return q.mul_(signs).contiguous(), _inverse(r).mul_(signs)


def _inverse(r: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(r, identity_like(r), upper=True)
