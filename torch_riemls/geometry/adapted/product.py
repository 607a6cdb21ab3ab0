"""geoopt's `ProductManifold`, which packs points of several manifolds into one vector."""

from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from .adapter import Adapter


class Product(Adapter):
    """Applies each factor's corrections to its slice."""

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
        """Whether a user's subclass replaces a method, which then runs as it is."""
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

    def rate(self, x: Tensor, u: Tensor) -> Tensor | None:
        rates = [rate for rate in self._each("rate", x, u) if rate is not None]
        return torch.stack(rates).amax() if rates else None
