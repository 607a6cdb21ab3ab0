"""What all manifolds share whose metric is that of the surrounding space."""

import geoopt
import torch
from torch import Tensor

Verdict = tuple[bool, str | None]
"""Whether a check has passed, and if not, why."""


class Embedded(geoopt.Manifold):
    """A subset of real or complex arrays with the metric Re Σ conj(u)·v.

    The gradient is then the projection of the Euclidean one, and projection is a transport
    (Absil, Mahony and Sepulchre, 2008, sections 3.6.1 and 8.1.3).
    """

    reversible = False
    is_complex = False

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        products = (u.conj() * (u if v is None else v)).real
        if self.ndim:
            products = products.sum(tuple(range(-self.ndim, 0)), keepdim=keepdim)
        batch = x.shape[: x.ndim - self.ndim] + (1,) * (self.ndim * keepdim)
        return products.expand(torch.broadcast_shapes(products.shape, batch))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def random(
        self, *size: int, dtype: torch.dtype | None = None, device: torch.device | str | None = None
    ) -> geoopt.ManifoldTensor:
        """The nearest point to an array of normally distributed entries."""
        shape = geoopt.utils.size2shape(*size)
        self._assert_check_shape(shape, "size")
        default = torch.get_default_dtype()
        dtype = dtype or (default.to_complex() if self.is_complex else default)
        values = torch.randn(shape, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(self.projx(values), manifold=self)

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float, rtol: float
    ) -> Verdict:
        ok = torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol)
        return ok, None if ok else "the vector differs from its projection"
