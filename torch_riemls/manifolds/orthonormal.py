"""Manifolds of matrices with orthonormal columns."""

import torch
from torch import Tensor

from ..precision import full_precision
from .embedded import Embedded, Verdict


class Orthonormal(Embedded):
    """xᴴx = I for the last two axes, with the metric Re tr(uᴴv).

    The formulas are those of Edelman, Arias and Smith, "The geometry of algorithms with
    orthogonality constraints" (SIAM J. Matrix Anal. Appl. 20, 1998).
    """

    ndim = 2

    @full_precision
    def projx(self, x: Tensor) -> Tensor:
        """The polar factor, which is the nearest point."""
        u, _, vh = torch.linalg.svd(x, full_matrices=False)
        return u @ vh

    @full_precision
    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        inside = x.mH @ u
        return u - x @ (inside + inside.mH) / 2

    @full_precision
    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The Q factor of x + u, where R has a positive diagonal."""
        q, r = torch.linalg.qr(x + u)
        return q * r.diagonal(0, -2, -1).sgn().unsqueeze(-2)

    @full_precision
    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """[x u]·exp([[A, −uᴴu], [I, A]])·[I; 0]·exp(−A), with A = xᴴu."""
        x, u = torch.broadcast_tensors(x, u)
        a, p = x.mH @ u, x.shape[-1]
        identity = torch.eye(p, dtype=x.dtype, device=x.device).expand_as(a)
        generator = torch.cat([torch.cat([a, -u.mH @ u], -1), torch.cat([identity, a], -1)], -2)
        return torch.cat([x, u], -1) @ torch.matrix_exp(generator)[..., :p] @ torch.matrix_exp(-a)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        if len(shape) >= 2 and shape[-2] < shape[-1]:
            return False, f"`{name}` needs at least as many rows as columns, not {tuple(shape)}"
        return super()._check_shape(shape, name)

    @full_precision
    def _check_point_on_manifold(self, x: Tensor, *, atol: float, rtol: float) -> Verdict:
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        ok = torch.allclose(x.mH @ x, identity, atol=atol, rtol=rtol)
        return ok, None if ok else "the columns are not orthonormal"


class ComplexStiefel(Orthonormal):
    """Complex n×p matrices with orthonormal columns: xᴴx = I. Square ones are the unitary group.

    Examples:
        >>> x = ComplexStiefel().random(4, 4)
        >>> torch.allclose(x @ x.mH, torch.eye(4, dtype=x.dtype), atol=1e-5)
        True
    """

    name = "ComplexStiefel"
    is_complex = True


class Grassmann(Orthonormal):
    """The p-dimensional subspaces of ℝⁿ, each held as an n×p matrix with orthonormal columns.

    The loss must depend only on the span: f(xQ) = f(x) for every orthogonal Q. Directions are then
    kept orthogonal to the span, so that no work goes into rotations within it. If the loss tells
    the columns apart, use `geoopt.Stiefel`.
    """

    name = "Grassmann"

    @full_precision
    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (x.mH @ u)


class Rotations(Orthonormal):
    """The group SO(n): orthogonal n×n matrices with the determinant +1.

    A square `geoopt.Stiefel` matrix can also be a reflection, from which no path leads to a
    rotation. This manifold refuses a reflection as a start, and `projx` gives the nearest rotation.

    Examples:
        >>> Rotations().projx(torch.diag(torch.tensor([3.0, 2.0, -1.0]))).diagonal()
        tensor([1., 1., 1.])
    """

    name = "Rotations"

    @full_precision
    def projx(self, x: Tensor) -> Tensor:
        """U·diag(1, …, 1, det UVᵀ)·Vᵀ for x = UΣVᵀ (Kabsch, 1976)."""
        u, _, vh = torch.linalg.svd(x)
        sign = torch.linalg.det(u @ vh).sign()[..., None, None]
        return torch.cat([u[..., :-1], sign * u[..., -1:]], -1) @ vh

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        if len(shape) >= 2 and shape[-2] != shape[-1]:
            return False, f"`{name}` must be square, not {tuple(shape)}"
        return super()._check_shape(shape, name)

    @full_precision
    def _check_point_on_manifold(self, x: Tensor, *, atol: float, rtol: float) -> Verdict:
        ok, reason = super()._check_point_on_manifold(x, atol=atol, rtol=rtol)
        if ok and not (torch.linalg.det(x) > 0).all():
            return False, "it is a reflection, with the determinant −1"
        return ok, reason
