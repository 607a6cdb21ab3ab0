"""A manifold of one's own: complex unitary matrices, and the nearest one to a given matrix."""

import geoopt
import torch

from torch_riemls import check_manifold, minimize


class Unitary(geoopt.Manifold):
    """xᴴx = I, with the metric Re tr(uᴴv). Every method broadcasts over leading axes."""

    name = "Unitary"
    ndim = 2
    reversible = False

    def projx(self, x):
        u, _, vh = torch.linalg.svd(x, full_matrices=False)
        return u @ vh

    def proju(self, x, u):
        inside = x.mH @ u
        return u - x @ (inside + inside.mH) / 2

    egrad2rgrad = proju  # because the metric is the ambient one

    def inner(self, x, u, v=None, *, keepdim=False):
        return (u.conj() * (u if v is None else v)).real.sum((-2, -1), keepdim=keepdim)

    def expmap(self, x, u):
        return x @ torch.matrix_exp(x.mH @ u)

    retr = expmap

    def transp(self, x, y, v):
        return y @ x.mH @ v

    def _check_point_on_manifold(self, x, *, atol=1e-5, rtol=1e-5):
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        ok = torch.allclose(x.mH @ x, identity, atol=atol, rtol=rtol)
        return ok, None if ok else "xᴴx is not the identity"

    def _check_vector_on_tangent(self, x, u, *, atol=1e-5, rtol=1e-5):
        ok = torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol)
        return ok, None if ok else "xᴴu is not skew-Hermitian"


torch.manual_seed(0)
target = torch.randn(6, 6, dtype=torch.complex128)
x = geoopt.ManifoldParameter(torch.eye(6, dtype=torch.complex128), manifold=Unitary())
print(check_manifold(x.manifold, x))

report = minimize(lambda: (x - target).abs().square().sum(), [x])
print(report)
print(f"Against the polar factor: error {(x - x.manifold.projx(target)).norm():.1e}")
