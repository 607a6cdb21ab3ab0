"""Turns the Euclidean Hessian into the Riemannian one, which includes the manifold's curvature.

If geodesics satisfy ẍ = −Γ(ẋ, ẋ), and the loss has the Euclidean gradient g and Hessian H, then

    ⟨Hess f[u], w⟩ = w·Hu − g·Γ(u, w).

See Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix Manifolds" (2008), chapter 5.
"""

from collections.abc import Callable

import geoopt
import torch
from torch import Tensor

from .adapted.adapter import Adapter
from .base import Geometry, row_dot, symmetric
from .lorentz import Lorentz
from .spd import PositiveDefinite
from .sphere import Sphere
from .stereographic import Stereographic
from .stiefel import Stiefel

HessianMap = Callable[[Tensor, Tensor], Tensor]
"""Takes the coordinates of u and the Euclidean Hu, and gives the coordinates of Hess f[u]."""


def hessian_map(
    geometry: Geometry, adapter: Adapter, frame: Tensor, euclidean: Tensor
) -> HessianMap:
    """For a curved geometry with no boundary, at a point where the gradient is `euclidean`."""
    if isinstance(geometry, Sphere):
        normal = row_dot(frame, euclidean)
        return lambda v, hu: geometry.gradient(frame, torch.addcmul(hu, normal, v, value=-1))
    if isinstance(geometry, Stiefel):
        if isinstance(adapter.manifold, geoopt.CanonicalStiefel):
            return _on_canonical_stiefel(geometry, frame, euclidean)
        inside = frame.mH @ euclidean
        normal = (inside + inside.mH) / 2
        return lambda v, hu: geometry.gradient(frame, hu - v @ normal)
    if isinstance(geometry, PositiveDefinite):
        gradient = geometry.gradient(frame, euclidean)
        return lambda v, hu: geometry.gradient(frame, hu) + symmetric(gradient @ v)
    if isinstance(geometry, Lorentz):
        normal = row_dot(frame, euclidean) / adapter.numbers[0]
        return lambda v, hu: geometry.gradient(frame, hu) + normal * v
    if isinstance(geometry, Stereographic):
        return _on_stereographic(geometry, adapter.numbers[0], frame, euclidean)
    assert isinstance(geometry, Adapter), "each tuned geometry needs a formula here"
    return _from_metric(geometry, frame, euclidean)


def _on_canonical_stiefel(geometry: Geometry, x: Tensor, euclidean: Tensor) -> HessianMap:
    """Γ(u, u) = uuᵀx + xuᵀ(I − xxᵀ)u (Edelman, Arias and Smith, 1998)."""
    normal = symmetric(x.mT @ euclidean)

    def apply(v: Tensor, hu: Tensor) -> Tensor:
        u = geometry.decode(x, v)
        turn = x.mT @ u
        bend = (x @ (euclidean.mT @ u) + euclidean @ turn) / 2 + (u - x @ turn) @ normal
        return geometry.gradient(x, hu - bend)

    return apply


def _on_stereographic(geometry: Geometry, k: float, x: Tensor, euclidean: Tensor) -> HessianMap:
    """The metric is λ²·I, so Γ(u, u) = 2(a·u)u − ‖u‖²a, with a = ∇log λ = −kλx."""
    g, kx = geometry.gradient(x, euclidean), k * x
    outward = row_dot(g, kx)
    return lambda v, hu: (
        geometry.gradient(x, hu) + row_dot(kx, v) * g + row_dot(g, v) * kx - outward * v
    )


def _from_metric(adapter: Adapter, x: Tensor, euclidean: Tensor) -> HessianMap:
    """Koszul's formula, for a manifold that has only geoopt's methods.

    With the metric m and the Riemannian gradient G,

        ⟨Hess f[u], w⟩ = m(DG[u], w) + ½(Dm[u](G, w) + Dm[G](u, w) − Dm[w](u, G)).
    """
    gradient = adapter.gradient(x, euclidean)
    step = torch.finfo(x.dtype).eps ** (1 / 3)

    def derivative(function: Callable[[Tensor], Tensor], along: Tensor) -> Tensor:
        speed = adapter.lengths(x, along)
        offset = torch.where(speed > 0, along / speed, 0) * step
        return (function(x + offset) - function(x - offset)) * (speed / (2 * step))

    def metric_gradient(u: Tensor) -> Tensor:
        with torch.enable_grad():
            y = x.detach().clone().requires_grad_()
            total = adapter.manifold.inner(y, u, gradient, keepdim=True).real.sum()
            if not total.requires_grad:
                return torch.zeros_like(x)
            return torch.autograd.grad(total, y, materialize_grads=True)[0].resolve_conj()

    def apply(u: Tensor, hu: Tensor) -> Tensor:
        turning = derivative(lambda y: adapter.gradient(y, euclidean), u)
        stretching = (
            derivative(lambda y: adapter.lower(y, gradient), u)
            + derivative(lambda y: adapter.lower(y, u), gradient)
            - metric_gradient(u)
        )
        return adapter.gradient(x, hu + adapter.lower(x, turning) + stretching / 2)

    return apply
