"""Any geoopt manifold, through its own methods."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import geoopt
import torch
from torch import Tensor

from ...precision import is_half
from ..base import Curve, CurvePoint, Geometry, HessianMap

# A start farther than this from its manifold is a mistake, and not the trace of rounding.
TOLERANCE = 1e-4
# A point within this many times the dtype's eps is as near as a projection would bring it.
ROUNDING = 32


class Adapter(Geometry):
    """Coordinates are geoopt's tangent vectors, so the metric and the transport cost a call each.

    This class calls the manifold's methods as they are; `corrections` has a subclass for each one
    of geoopt's that needs mending. It also judges and repairs points, for native geometries too.

    Args:
        like: Has the dtype and the device of the points.
        retraction: `"expmap"`, or anything else for `retr`.
        transport: `"manifold"`, `"projection"`, or `"auto"` for the first if it exists.
    """

    is_native = False
    injectivity_radius = 0.0
    """Zero where it is unknown."""
    tolerances = {"atol": TOLERANCE}
    """Those with which the manifold's own check says why a start is refused."""
    rounding = ROUNDING
    """A start whose `error` is within this many times the dtype's eps is left as it is."""
    constants: Sequence[Tensor] = ()
    """Scalars of the manifold that the host must know, such as a curvature."""

    def __init__(
        self, manifold: geoopt.Manifold, like: Tensor, retraction: str, transport: str
    ) -> None:
        self.manifold = _beside(manifold, like)
        self.ndim = manifold.ndim
        self._method = "expmap" if retraction == "expmap" else "retr"
        self._transport = transport

    @cached_property
    def constant_values(self) -> list[float]:
        """A space of many manifolds sets them all from one read."""
        return [constant.item() for constant in self.constants]

    def error(self, x: Tensor) -> Tensor:
        """How far the worst point is from the manifold, relative to its size."""
        if not x.isfinite().all():
            return x.real.new_full((), math.inf)
        error = (self.project_point(x) - x).abs().amax() / x.abs().amax().clamp_min(1)
        valid = self.manifold.check_point_on_manifold(x, atol=10 * TOLERANCE, rtol=10 * TOLERANCE)
        return error if valid or error > TOLERANCE else torch.full_like(error, math.inf)

    def is_valid(self, x: Tensor) -> bool:
        return bool(self.error(x) <= TOLERANCE)

    def project_point(self, x: Tensor) -> Tensor:
        """Remove the rounding error that would otherwise grow from step to step."""
        return self.manifold.projx(x)

    def nearest(self, x: Tensor) -> Tensor:
        """A valid point near any tensor."""
        return self.project_point(x)

    def well_inside(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """For the diagnostics: a point y near x and a vector w like u, with y ± w within bounds."""
        return x, u

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        # The copy is for methods that write to their argument, as Lorentz's does.
        return self.manifold.egrad2rgrad(frame, euclidean.clone())

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        return self.manifold.proju(frame, v)

    def lower(self, frame: Tensor, v: Tensor) -> Tensor:
        # geoopt exposes the metric only as `inner`, which is linear in each vector. It is right
        # on every class only with `keepdim`, and complex on some.
        with torch.enable_grad():
            u = torch.zeros_like(v, requires_grad=True)
            total = self.manifold.inner(frame, u, v.detach(), keepdim=True).real.sum()
            return torch.autograd.grad(total, u)[0].resolve_conj()

    def hessian(self, frame: Tensor, euclidean: Tensor) -> HessianMap:
        """By Koszul's formula and central differences. With the metric m and the gradient G,

        ⟨Hess f[u], w⟩ = m(DG[u], w) + ½(Dm[u](G, w) + Dm[G](u, w) − Dm[w](u, G)).
        """
        x, gradient = frame, self.gradient(frame, euclidean)
        h = torch.finfo(x.dtype).eps ** (1 / 3)

        def derivative(method: Callable[..., Tensor], vector: Tensor, along: Tensor) -> Tensor:
            speed = self.lengths(x, along)
            offset = torch.where(speed > 0, along / speed, 0) * h
            return (method(x + offset, vector) - method(x - offset, vector)) * (speed / (2 * h))

        def apply(u: Tensor, hu: Tensor) -> Tensor:
            christoffel = derivative(self.lower, gradient, u) + derivative(self.lower, u, gradient)
            with torch.enable_grad():
                y = x.detach().clone().requires_grad_()
                inner = self.manifold.inner(y, u, gradient, keepdim=True).real.sum()
                if inner.requires_grad:  # it does not if the metric is the same everywhere
                    christoffel -= torch.autograd.grad(inner, y, materialize_grads=True)[0]
            turning = self.lower(x, derivative(self.gradient, euclidean, u))
            return self.gradient(x, hu + turning + christoffel / 2)

        return apply

    def lengths(self, x: Tensor, u: Tensor) -> Tensor:
        """The Riemannian norm of each point's vector."""
        largest = u.abs().amax().clamp_min(torch.finfo(u.dtype).tiny)  # keeps the squares in range
        u = u / largest
        return largest * self._per_point((u.conj() * self.lower(x, u)).real).clamp_min(0).sqrt()

    def _per_point(self, entries: Tensor) -> Tensor:
        return entries.sum(tuple(range(-self.ndim, 0)), keepdim=True) if self.ndim else entries

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._call(self._method, x, u)

    def inverse_max_step(self, x: Tensor, u: Tensor) -> Tensor | None:
        """See `Curve.inverse_max_step`."""
        return None

    def curve(self, frame: Tensor, v: Tensor) -> Curve:
        velocity = self.velocity(frame, v)

        def at(t: float, length: float) -> CurvePoint | None:
            with suppress(torch.linalg.LinAlgError):
                y = self.project_point(self.retract(frame, t * v))
                if self.is_valid(y):
                    return CurvePoint(y, y, velocity(t))
            return None

        return Curve(at, self.inverse_max_step(frame, v) if v.isfinite().all() else None)

    def velocity(self, x: Tensor, u: Tensor) -> Callable[[float], Tensor]:
        """d/dt retract(x, t·u) by central differences, to about eps^(2/3).

        The transported direction is not this velocity. Automatic differentiation costs ten times
        as much, and gives NaN where an `eigh` or `svd` meets equal values, as at the identity.
        """
        speed = self.lengths(x, u)
        unit = torch.where(speed > 0, u / speed, 0)
        # The retraction bends over a distance of 1, and rounds relative to the size of x.
        size = self._per_point(x.abs().square()) / self._per_point(unit.abs().square())
        h = (torch.finfo(x.dtype).eps * size.nan_to_num(1.0, 1.0).clamp_min(1).sqrt()) ** (1 / 3)

        def velocity(t: float) -> Tensor:
            ahead, behind = (self.retract(x, t * u + side * unit) for side in (h, -h))
            return (ahead - behind) * (speed / (2 * h))

        return velocity

    def transport(self, start: Tensor, end: Tensor, step: Tensor, v: Tensor) -> Tensor:
        if self._transport != "projection":
            try:
                return self._own_transport(start, end, step, v)
            except MissingMethod:
                if self._transport == "manifold":
                    raise
        return self.project(end, v)

    def _own_transport(self, x: Tensor, y: Tensor, u: Tensor, v: Tensor) -> Tensor:
        # Unlike `transp` and `retr_transp`, these exist and broadcast on all of geoopt's classes.
        return self._call(f"transp_follow_{self._method}", x, u, v)

    def _call(self, method: str, *tensors: Tensor) -> Tensor:
        try:
            return getattr(self.manifold, method)(*tensors)
        except NotImplementedError as error:
            option = "transport" if method.startswith("transp") else "retraction"
            raise MissingMethod(
                f"{type(self.manifold).__name__} does not implement "
                f"{'transp or ' if option == 'transport' else ''}{method}. Implement it, or leave "
                f'{option}="auto".'
            ) from error

    def check_methods(self, x: Tensor) -> None:
        """Raise `MissingMethod` now, while no parameter has moved."""
        zero = torch.zeros_like(x)
        self.retract(x, zero)
        self.transport(x, x, zero, zero)


class Product(Adapter):
    """geoopt's `ProductManifold`, which packs points of several manifolds into one vector.

    Each factor's adapter takes its slice, unless a user's subclass overrides the method.
    """

    def __init__(self, manifold: geoopt.Manifold, factors: list[Adapter], *options: Any) -> None:
        super().__init__(manifold, *options)
        self._factors = factors
        self.injectivity_radius = min(f.injectivity_radius for f in self._factors)
        self.has_boundary = any(factor.has_boundary for factor in self._factors)
        self.rounding = min(factor.rounding for factor in self._factors)

    def _each(self, method: str, *tensors: Tensor) -> list[Any]:
        parts = zip(*map(self.manifold.unpack_tensor, tensors), strict=True)
        return [getattr(f, method)(*part) for f, part in zip(self._factors, parts, strict=True)]

    def _packed(self, method: str, *tensors: Tensor) -> Tensor:
        return self.manifold.pack_point(*self._each(method, *tensors))

    def _overrides(self, method: str) -> bool:
        owner = next(cls for cls in type(self.manifold).__mro__ if method in vars(cls))
        return not owner.__module__.startswith("geoopt.")

    def error(self, x: Tensor) -> Tensor:
        return torch.stack(self._each("error", x)).amax()

    def is_valid(self, x: Tensor) -> bool:
        return all(self._each("is_valid", x))

    def project_point(self, x: Tensor) -> Tensor:
        return self._packed("project_point", x)

    def nearest(self, x: Tensor) -> Tensor:
        return self._packed("nearest", x)

    def well_inside(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        points, vectors = zip(*self._each("well_inside", x, u), strict=True)
        return self.manifold.pack_point(*points), self.manifold.pack_point(*vectors)

    def gradient(self, frame: Tensor, euclidean: Tensor) -> Tensor:
        if self._overrides("egrad2rgrad"):
            return super().gradient(frame, euclidean)
        return self._packed("gradient", frame, euclidean)

    def project(self, frame: Tensor, v: Tensor) -> Tensor:
        return self._packed("project", frame, v)

    def feasible_direction(self, frame: Tensor, v: Tensor, gradient: Tensor) -> Tensor:
        return self._packed("feasible_direction", frame, v, gradient)

    def held(self, frame: Tensor, gradient: Tensor) -> Tensor:
        return self._packed("held", frame, gradient)

    def lower(self, frame: Tensor, v: Tensor) -> Tensor:
        if self._overrides("inner"):
            return super().lower(frame, v)
        return self._packed("lower", frame, v)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        if self._overrides(self._method):
            return super().retract(x, u)
        return self._packed("retract", x, u)

    def velocity(self, x: Tensor, u: Tensor) -> Callable[[float], Tensor]:
        if self._overrides(self._method):
            return super().velocity(x, u)
        velocities = self._each("velocity", x, u)
        return lambda t: self.manifold.pack_point(*(velocity(t) for velocity in velocities))

    def _own_transport(self, x: Tensor, y: Tensor, u: Tensor, v: Tensor) -> Tensor:
        if self._overrides("transp"):
            return self._call("transp", x, y, v)
        return self._packed("transport", x, y, u, v)

    def inverse_max_step(self, x: Tensor, u: Tensor) -> Tensor | None:
        found = [each for each in self._each("inverse_max_step", x, u) if each is not None]
        return torch.stack(found).amax() if found else None


class MissingMethod(ValueError, NotImplementedError):
    """An option asks for a method that the manifold lacks."""


def is_rounded_point(x: Tensor, nearest: Tensor) -> bool:
    """Whether no more than the rounding of x's dtype parts it from its nearest valid point."""
    return bool((nearest - x).abs().amax() <= torch.finfo(x.dtype).eps * nearest.abs().amax())


def rounded_from(adapter: Adapter, x: Tensor, dtype: torch.dtype) -> Tensor | None:
    """The point of which x is the rounding to this half precision; `None` if there is none."""
    if not (is_half(dtype) and x.isfinite().all()):
        return None
    nearest = adapter.nearest(x)
    return nearest if is_rounded_point(x.to(dtype), nearest) else None


def own_tensors(manifold: geoopt.Manifold) -> list[Tensor]:
    return [*manifold.parameters(), *manifold.buffers()]


def _beside(manifold: geoopt.Manifold, like: Tensor) -> geoopt.Manifold:
    """The manifold, or a copy whose tensors suit the points: `module.to` leaves them behind."""
    dtype = like.real.dtype

    def suits(tensor: Tensor) -> bool:
        promoted = tensor.ndim == 0 or not tensor.is_floating_point() or tensor.dtype == dtype
        return promoted and tensor.device == like.device

    if all(map(suits, own_tensors(manifold))):
        return manifold
    return copy.deepcopy(manifold).to(like.device, dtype)
