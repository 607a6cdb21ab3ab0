"""Which manifolds have a native geometry."""

import math

import geoopt
import torch
from torch import Tensor

from .. import manifolds
from .adapted.adapter import Adapter
from .base import Geometry
from .box import Box
from .lorentz import WALL, Lorentz
from .simplex import Simplex
from .spd import PositiveDefinite
from .sphere import Sphere
from .stereographic import Ball, Stereographic
from .stiefel import CANONICAL, EUCLIDEAN, GRASSMANN, Stiefel

_STEREOGRAPHIC = (
    *(geoopt.Stereographic, geoopt.PoincareBall, geoopt.SphereProjection),
    *(geoopt.StereographicExact, geoopt.PoincareBallExact, geoopt.SphereProjectionExact),
)


def native_geometry(adapter: Adapter, like: Tensor) -> Geometry | None:
    """The geometry for points like these, or `None` if the manifold needs the adapter.

    It is chosen by exact type, so that the methods of a user's subclass are honoured.
    """
    manifold = adapter.manifold
    cls = type(manifold)
    if cls in (geoopt.Sphere, geoopt.SphereExact, manifolds.ComplexSphere):
        return Sphere(getattr(manifold, "projector", None))
    if cls in (geoopt.CanonicalStiefel, geoopt.EuclideanStiefel, geoopt.EuclideanStiefelExact):
        return Stiefel(CANONICAL if cls is geoopt.CanonicalStiefel else EUCLIDEAN)
    if cls in (manifolds.Rotations, manifolds.ComplexStiefel, manifolds.Grassmann):
        return Stiefel(GRASSMANN if cls is manifolds.Grassmann else EUCLIDEAN)
    if cls is manifolds.Box:
        return Box(*manifold.bounds(like))
    if cls is manifolds.Simplex:
        return Simplex()
    if cls is geoopt.SymmetricPositiveDefinite:
        return PositiveDefinite()
    if cls is geoopt.Lorentz and manifold.k.numel() == 1:
        radius = math.sqrt(k := adapter.constant_values[0])
        return Lorentz(radius, Ball(-1 / k, radius * WALL[like.dtype], like))
    if cls in _STEREOGRAPHIC and manifold.k.numel() == 1:
        k, wall = adapter.constant_values
        if k < 0:
            return Ball(k, wall, like)
        return Stereographic(k, math.sqrt(torch.finfo(like.dtype).max), like)
    return None
