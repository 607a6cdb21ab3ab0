"""Complex unit vectors."""

import torch
from torch import Tensor

from .embedded import Embedded, Verdict


class ComplexSphere(Embedded):
    """Complex vectors of norm 1 along the last axis. If it has one entry, these are phases e^(iθ).

    It is the real sphere of twice the dimension, with the metric Re uᴴv.

    Examples:
        >>> ComplexSphere().projx(torch.tensor([[3 + 4j], [-2j]]))
        tensor([[0.6000+0.8000j],
                [-0.0000-1.0000j]])
    """

    name = "ComplexSphere"
    ndim = 1
    is_complex = True

    def projx(self, x: Tensor) -> Tensor:
        return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x * self.inner(x, x, u, keepdim=True)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(x + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        angle = torch.linalg.vector_norm(u, dim=-1, keepdim=True)
        return angle.cos() * x + torch.sinc(angle / torch.pi) * u

    def _check_point_on_manifold(self, x: Tensor, *, atol: float, rtol: float) -> Verdict:
        norms = torch.linalg.vector_norm(x, dim=-1)
        ok = torch.allclose(norms, torch.ones_like(norms), atol=atol, rtol=rtol)
        return ok, None if ok else "the norm is not 1"
