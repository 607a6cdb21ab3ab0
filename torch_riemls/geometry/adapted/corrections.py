"""Where geoopt 0.5's geometry is not consistent enough for a line search, and the fix.

Each class corrects one of geoopt's and its subclasses. geoopt itself is never changed.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from ... import manifolds
from ...manifolds.embedded import Embedded
from ..base import FRACTION_TO_BOUNDARY, MAX_EXPONENT, identity_like, row_dot, row_norm, symmetric
from ..linalg import eigh, orthonormality_error
from ..spd import PositiveDefinite, is_safely_definite
from ..stereographic import inverse_step_to_boundary
from .adapter import Adapter, Product
from .bounded import BoxAdapter, SimplexAdapter

# `constrain` raises an SPD matrix's eigenvalues, and a Birkhoff matrix's entries, to these shares
# of the largest, so that the start is well inside the manifold.
_LEAST_EIGENVALUE, _LEAST_ENTRY = 1e-3, 1e-2
# Twice the floor that geoopt puts under a Lorentz vector's squared norm.
_LORENTZ_FLOOR = 2e-8
# Sinkhorn's iteration converges within this many rounds if no entry grows by more than e³.
_SINKHORN_ROUNDS, _SINKHORN_EXPONENT = 1000, 3


def _infinite_unless(valid: Tensor, error: Tensor) -> Tensor:
    return error.where(valid.all(), math.inf)


class _Euclidean(Adapter):
    injectivity_radius = math.inf

    def velocity(self, x: Tensor, u: Tensor) -> Callable[[float], Tensor]:
        if type(self.manifold) is geoopt.Euclidean:  # differences would cancel for a large x
            return lambda t: u
        return super().velocity(x, u)


class _Sphere(Adapter):
    injectivity_radius = math.pi

    def __init__(self, manifold: geoopt.Manifold, *options: Any) -> None:
        super().__init__(manifold, *options)
        p = getattr(self.manifold, "projector", None)
        if self.manifold is not manifold and p is not None:
            # A projector made in float32 is not one in float64. McWeeny's iteration restores it.
            for _ in range(2):
                p = symmetric(3 * p @ p - 2 * p @ p @ p)
            self.manifold.projector = p

    def error(self, x: Tensor) -> Tensor:
        return row_norm(self.project_point(x) - x).amax()


class _Stiefel(Adapter):
    def error(self, x: Tensor) -> Tensor:
        return orthonormality_error(x).amax()


class _Rotations(_Stiefel):
    def error(self, x: Tensor) -> Tensor:
        return _infinite_unless(torch.linalg.det(x) > 0, super().error(x))


class _CanonicalStiefel(_Stiefel):
    _doubles_rotation: bool | None = None

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        """geoopt's `proju` is the gradient map, which doubles the part along x."""
        return v - frame @ symmetric(frame.mT @ v)

    def _halved(self, x: Tensor, u: Tensor) -> Tensor:
        """The Cayley retraction starts with the velocity u + xxᵀu, unless a subclass mends it."""
        if self._doubles_rotation is None:
            skew = torch.ones_like(x.mT @ x).triu(1) / x.shape[-1]
            turn = x @ (skew - skew.mT) / 100
            moved = super().retract(x, turn) - x
            self._doubles_rotation = bool(moved.norm() > 1.5 * turn.norm())
        return u - x @ (x.mT @ u) / 2 if self._doubles_rotation else u

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return super().retract(x, self._halved(x, u))

    def _own_transport(self, x: Tensor, y: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return super()._own_transport(x, y, self._halved(x, u), v)


class _PositiveDefinite(Adapter):
    injectivity_radius = math.inf

    def error(self, x: Tensor) -> Tensor:
        """geoopt's check accepts singular matrices."""
        asymmetry = (x - x.mT).abs().amax((-2, -1)) / x.abs().amax((-2, -1))
        return _infinite_unless(torch.linalg.cholesky_ex(x).info == 0, asymmetry.amax())

    def is_valid(self, x: Tensor) -> bool:
        return bool(is_safely_definite(x).all())

    def project_point(self, x: Tensor) -> Tensor:
        """`projx` passes through eigenvalues, which costs the small ones their digits."""
        return symmetric(x)

    def nearest(self, x: Tensor) -> Tensor:
        """`projx` reflects negative eigenvalues, and keeps zero ones."""
        values, axes = eigh(symmetric(x))
        floor = _LEAST_EIGENVALUE * values.abs().amax(-1, keepdim=True)
        values = values.maximum(floor.where(floor > 0, 1.0))
        return symmetric(axes * values.unsqueeze(-2) @ axes.mT)

    def inverse_max_step(self, x: Tensor, u: Tensor) -> Tensor:
        """`expmap` overflows, and `retr` turns back where an eigenvalue of x⁻¹u passes −1."""
        native = PositiveDefinite()
        values = eigh(native.encode(native.frame(x), u))[0]
        inverse = values.abs().amax() / MAX_EXPONENT
        if self._method == "expmap":
            return inverse
        return inverse.maximum(-values.amin() / FRACTION_TO_BOUNDARY)


class _Stereographic(Adapter):
    def __init__(self, manifold: geoopt.Manifold, like: Tensor, *options: str) -> None:
        """The constants are the largest curvature, and the norm to which `projx` cuts a point."""
        super().__init__(manifold, like, *options)
        k = self.manifold.k.detach().max()
        outside = (2 * k.abs().rsqrt()).to(like.device, like.dtype).view(1)
        self.constants = [k, self.manifold.projx(outside).detach().max()]

    @property
    def injectivity_radius(self) -> float:  # type: ignore[override]
        curvature = self.constant_values[0]
        return math.pi / math.sqrt(curvature) if curvature > 0 else math.inf

    def error(self, x: Tensor) -> Tensor:
        """geoopt's check accepts the boundary itself."""
        error = row_norm(self.project_point(x) - x).amax() / row_norm(x).amax().clamp_min(1)
        return _infinite_unless(1 + self.manifold.k * row_dot(x, x) > 0, error)

    def inverse_max_step(self, x: Tensor, u: Tensor) -> Tensor:
        """Both retractions are clipped near the ball's boundary, and flat from there on."""
        k = self.manifold.k.to(x.dtype)
        if self._method == "retr" and type(self.manifold).retr is geoopt.Stereographic.retr:
            c = (-k).clamp_min(0)
            scale = (1 - c * row_dot(x, x)) / 2
            return inverse_step_to_boundary(x, u / scale, c, scale).amax()
        # A geodesic of more than one radius of curvature can end far out, where the loss is flat.
        return (self.lengths(x, u) * k.abs().sqrt()).amax()


class _Lorentz(Adapter):
    injectivity_radius = math.inf

    def __init__(self, manifold: geoopt.Manifold, *options: Any) -> None:
        super().__init__(manifold, *options)
        self.constants = [self.manifold.k.detach().max()]

    def error(self, x: Tensor) -> Tensor:
        """geoopt's check is absolute, so it fails on exact points far out; it admits x₀ < 0."""
        projected = self.project_point(x)
        return ((projected - x)[..., 0].abs() / projected[..., 0]).amax()

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        """geoopt floors ‖u‖ at 1e-4, which ruins short steps. Those use the Taylor series here."""
        squared = self.manifold.inner(x, u, keepdim=True)
        angle = squared / self.manifold.k
        series = (1 + angle / 2 + angle.square() / 24) * x + (1 + angle / 6) * u
        return torch.where(squared < _LORENTZ_FLOOR, series, super().retract(x, u))

    def _own_transport(self, x: Tensor, y: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """geoopt's formula divides by that floored length. Short steps use an equivalent one."""
        moved = super()._own_transport(x, y, u, v)
        inner = self.manifold.inner
        gap = self.manifold.k - inner(x, x, y, keepdim=True)
        closed_form = v + inner(x, y, v, keepdim=True) / gap * (x + y)
        short = inner(x, u, keepdim=True) < torch.finfo(x.dtype).eps ** 0.25
        return torch.where(short, closed_form, moved)

    def inverse_max_step(self, x: Tensor, u: Tensor) -> Tensor:
        """A long step would overflow cosh and sinh."""
        angles = self.lengths(x, u) / self.manifold.k.sqrt()
        return angles.amax() / MAX_EXPONENT


class _Birkhoff(Adapter):
    def __init__(self, manifold: geoopt.Manifold, like: Tensor, *options: Any) -> None:
        super().__init__(manifold, like, *options)
        # Sinkhorn's default tolerance leaves the retraction too rough to search along.
        self.manifold = copy.copy(self.manifold)
        self.manifold.tol = min(manifold.tol, 4 * torch.finfo(like.dtype).eps)
        self.manifold.max_iter = max(manifold.max_iter, _SINKHORN_ROUNDS)
        self.manifold.eps = 0.0

    def error(self, x: Tensor) -> Tensor:
        """geoopt's check accepts entries that are negative, or zero, where the metric is not."""
        return _infinite_unless(x > 0, (torch.cat([x.sum(-1), x.sum(-2)]) - 1).abs().amax())

    def nearest(self, x: Tensor) -> Tensor:
        floor = _LEAST_ENTRY * x.abs().amax((-2, -1), keepdim=True)
        return self.project_point(x.maximum(floor.where(floor > 0, 1.0)))

    def _scaled(self, linear: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        """`proju` fixes one multiplier at 1, beside which a small vector loses its digits."""
        size = v.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(v.dtype).tiny)
        return size * linear(v / size)

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        """`inner` has a factor 1/n that the gradient lacks."""
        n = frame.shape[-1]
        return n * self._scaled(lambda g: self.manifold.egrad2rgrad(frame, g), euclidean)

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        """geoopt's `proju` multiplies its argument by x, so it is divided first."""
        return self._scaled(lambda w: self.manifold.proju(frame, w), v / frame)

    def _own_transport(self, x: Tensor, y: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """Keeps v/√x, and so the norm. Keeping v itself would drive a small entry to zero."""
        return self._scaled(lambda w: self.manifold.transp(x, y, w), v / (x * y).sqrt())

    def inverse_max_step(self, x: Tensor, u: Tensor) -> Tensor:
        """Entries are multiplied by exp(u/x), and Sinkhorn's iteration crawls near a vertex."""
        return (u / x).abs().amax() / _SINKHORN_EXPONENT


class _Siegel(Adapter):
    injectivity_radius = math.inf

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        """geoopt's `proju` is the gradient map."""
        return symmetric(v)

    def inverse_max_step(self, x: Tensor, u: Tensor) -> Tensor:
        """x + u is clipped at the boundary, which is at least 1 away in the local metric."""
        return self.lengths(x, u).amax() / FRACTION_TO_BOUNDARY

    def _metric_factor(self, x: Tensor) -> Tensor:
        """The A of the metric tr(A⁻¹·u·conj(A⁻¹·v)). It is singular on the boundary."""
        return x.imag.to(x.dtype)

    def _own_transport(self, x: Tensor, y: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """geoopt's is the identity, under which old steps keep their size and hit the boundary.

        With A = LLᴴ, this one keeps L⁻¹vL⁻ᵀ, and so is isometric.
        """
        if self._transport != "auto" or not self.manifold.transp.__module__.startswith("geoopt."):
            return super()._own_transport(x, y, u, v)
        old, new = (torch.linalg.cholesky_ex(self._metric_factor(z)).L for z in (x, y))
        change = torch.linalg.solve_triangular(old, new, upper=False, left=False)
        return change @ v @ change.mT


class _BoundedDomain(_Siegel):
    def _metric_factor(self, x: Tensor) -> Tensor:
        return identity_like(x) - x.conj() @ x

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        """geoopt's gradient belongs to another metric than its `inner`."""
        a = self._metric_factor(frame)
        return a @ symmetric(euclidean) @ a.mT

    def inverse_max_step(self, x: Tensor, u: Tensor) -> Tensor:
        """The boundary can be as near as 1/2 in this metric."""
        return 2 * super().inverse_max_step(x, u)


_CORRECTIONS: dict[type, type[Adapter]] = {
    geoopt.Euclidean: _Euclidean,
    geoopt.Sphere: _Sphere,
    geoopt.Stiefel: _Stiefel,
    geoopt.CanonicalStiefel: _CanonicalStiefel,
    geoopt.SymmetricPositiveDefinite: _PositiveDefinite,
    geoopt.Stereographic: _Stereographic,
    geoopt.Lorentz: _Lorentz,
    geoopt.BirkhoffPolytope: _Birkhoff,
    geoopt.UpperHalf: _Siegel,
    geoopt.BoundedDomain: _BoundedDomain,
    manifolds.Box: BoxAdapter,
    manifolds.Simplex: SimplexAdapter,
    manifolds.ComplexSphere: _Sphere,
    manifolds.ComplexStiefel: _Stiefel,
    manifolds.Grassmann: _Stiefel,
    manifolds.Rotations: _Rotations,
}
_REAL_ONLY = (_Sphere, _Stiefel, _PositiveDefinite, _Stereographic, _Lorentz, _Birkhoff)


def unscaled(manifold: geoopt.Manifold) -> geoopt.Manifold:
    """`Scaled` divides a step by its scale, but keeps its base's metric and gradient.

    The retraction that agrees with those is the base's own.
    """
    return unscaled(manifold.base) if isinstance(manifold, geoopt.Scaled) else manifold


def adapt(
    manifold: geoopt.Manifold, like: Tensor, retraction: str = "auto", transport: str = "auto"
) -> Adapter:
    """The manifold with its corrections. See `Adapter` for the arguments."""
    manifold = unscaled(manifold)
    if isinstance(manifold, geoopt.ProductManifold):
        factors = [adapt(factor, like, retraction, transport) for factor in manifold.manifolds]
        return Product(manifold, factors, like, retraction, transport)
    cls = next((_CORRECTIONS[c] for c in type(manifold).__mro__ if c in _CORRECTIONS), Adapter)
    name, is_ours = type(manifold).__name__, isinstance(manifold, Embedded)
    if like.is_complex() and (not manifold.is_complex if is_ours else issubclass(cls, _REAL_ONLY)):
        raise ValueError(
            f"{name} is a manifold of real tensors, but its point is {like.dtype}. Use a real "
            "parameter, or ComplexSphere or ComplexStiefel from torch_riemls.manifolds."
        )
    if is_ours and manifold.is_complex and not like.is_complex():
        raise ValueError(
            f"{name} is a manifold of complex tensors, but its point is {like.dtype}. Use a "
            "complex parameter, or geoopt's Sphere or Stiefel."
        )
    if manifold.ndim is None:
        raise ValueError(
            f"{name} must set ndim, the number of trailing axes that make one point: "
            "1 for a vector, 2 for a matrix, and 0 if each entry is a point."
        )
    return cls(manifold, like, retraction, transport)
