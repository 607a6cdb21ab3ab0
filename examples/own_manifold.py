"""A manifold of one's own: the ellipsoid xᵀBx = 1, for a generalized eigenvalue problem."""

import geoopt
import torch

from torch_riemls import check_manifold, minimize


class Ellipsoid(geoopt.Manifold):
    """xᵀBx = 1, with the metric uᵀv. Every method broadcasts over leading axes."""

    name = "Ellipsoid"
    ndim = 1
    reversible = False

    def __init__(self, b):
        super().__init__()
        self.register_buffer("b", b)

    def inner(self, x, u, v=None, *, keepdim=False):
        return (u * (u if v is None else v)).sum(-1, keepdim=keepdim)

    def projx(self, x):
        return x / self.inner(x, x, x @ self.b, keepdim=True).sqrt()

    def proju(self, x, u):
        normal = torch.nn.functional.normalize(x @ self.b, dim=-1)
        return u - normal * self.inner(x, normal, u, keepdim=True)

    egrad2rgrad = proju  # because the metric is that of the surrounding space

    def retr(self, x, u):
        return self.projx(x + u)

    def expmap(self, x, u):
        raise NotImplementedError  # geodesics have no closed form, and the optimizers need none

    def _check_point_on_manifold(self, x, *, atol=1e-5, rtol=1e-5):
        ok = torch.allclose(self.projx(x), x, atol=atol, rtol=rtol)
        return ok, None if ok else "xᵀBx is not 1"

    def _check_vector_on_tangent(self, x, u, *, atol=1e-5, rtol=1e-5):
        ok = torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol)
        return ok, None if ok else "uᵀBx is not 0"


torch.manual_seed(0)
a, b = (factor @ factor.T for factor in torch.randn(2, 6, 12, dtype=torch.float64))
ellipsoid = Ellipsoid(b)
x = geoopt.ManifoldParameter(ellipsoid.projx(a[0]), manifold=ellipsoid)
print(check_manifold(ellipsoid, x))

report = minimize(lambda: x @ a @ x, [x])
print(report)
least = torch.linalg.eigvals(torch.linalg.solve(b, a)).real.min()
print(f"Against the least eigenvalue of B⁻¹A: error {abs(report.loss - least):.1e}")
