"""Matrices with orthonormal columns, real or complex, and the subspaces that they span."""

import math

import torch
from torch import Tensor

from .base import Curve, CurvePoint, Geometry, HessianMap, minus_product
from .linalg import cholesky_qr

EUCLIDEAN, CANONICAL, GRASSMANN = 1.0, math.sqrt(0.5), 0.0
"""The weight that each metric gives to a rotation of the columns within their span."""


class Stiefel(Geometry):
    """A tangent vector xΩ + x⊥K has the coordinates weight·xΩ + x⊥K.

    The weight is 1 for the Euclidean metric and 1/√2 for the canonical one (Edelman, Arias and
    Smith, 1998). With the weight 0, directions have no part xΩ, and this is the Grassmann manifold.

    The retraction is the Q factor of x + u. It keeps the sign of a square matrix's determinant, so
    a rotation stays one. Transport keeps coordinates, and only the direction is projected. For n×p
    points all costs are O(np²).
    """

    ndim = 2
    is_compact = True

    def __init__(self, weight: float) -> None:
        self._weight = weight
        self._inverse_weight = 1 / weight if weight else 0.0

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        return _tangent_part(frame, v, 1.0 if self._weight else 0.0)

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        return _tangent_part(frame, euclidean, self._inverse_weight)

    def hessian(self, frame: Tensor, euclidean: Tensor) -> HessianMap:
        """Γ(u, u) is xuᴴu in the Euclidean metric, and uuᵀx + xuᵀ(I − xxᵀ)u in the canonical."""
        x, inside = frame, frame.mH @ euclidean
        normal = (inside + inside.mH) / 2
        if self._weight != CANONICAL:
            return lambda v, hu: self.gradient(x, hu - v @ normal)

        def apply(v: Tensor, hu: Tensor) -> Tensor:
            u = self.decode(x, v)
            turn = x.mT @ u
            gamma = (x @ (euclidean.mT @ u) + euclidean @ turn) / 2 + (u - x @ turn) @ normal
            return self.gradient(x, hu - gamma)

        return apply

    def encode(self, frame: Tensor, u: Tensor) -> Tensor:
        return _tangent_part(frame, u, self._weight)

    def decode(self, frame: Tensor, v: Tensor) -> Tensor:
        if self._weight in (EUCLIDEAN, GRASSMANN):
            return v
        return _tangent_part(frame, v, self._inverse_weight)

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        def at(t: float, length: float) -> CurvePoint:
            u, condition = self.decode(frame, v), math.hypot(1, length)  # bounds that of x + tu
            y, r_inverse, valid = cholesky_qr(torch.add(frame, u, alpha=t), condition)
            w = u @ r_inverse
            # From ẏR + yṘ = u: ẏ = w − yṘR⁻¹ with w = uR⁻¹. As ṘR⁻¹ is upper triangular with a real
            # diagonal, and yᴴẏ is skew, yᴴẏ is the skew part of yᴴw's diagonal and of twice its
            # strict lower triangle. The symmetric part is left in: it is normal to the manifold.
            inside = y.mH @ w
            if inside.is_complex():
                inside.diagonal(0, -2, -1).imag.mul_(1 - self._weight)
            excess = inside.sub_(inside.tril(-1), alpha=2 * self._weight)
            return CurvePoint(y, y, minus_product(w, y, excess, out=w), valid)

        return Curve(at)

    def transport_basis(self, start: Tensor, end: Tensor, step: Tensor, v: Tensor) -> Tensor:
        """Apply two block reflections, whose product is a rotation that takes x to y."""
        both = start + end
        mirror = torch.linalg.solve_ex(both.mH @ start, both.mH).result
        v = v - start @ (2 * start.mH @ v)
        return v - both @ (mirror @ v)


def _tangent_part(x: Tensor, v: Tensor, gain: float) -> Tensor:
    """(I − xxᴴ)v + gain·x·skew(xᴴv)."""
    inside = x.mH @ v
    if gain:
        inside = torch.lerp(inside, inside.mH, gain / 2)
    return minus_product(v, x, inside)
