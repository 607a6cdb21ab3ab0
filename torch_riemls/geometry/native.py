"""Which manifolds have a tuned geometry."""

import math

import geoopt
import torch
from torch import Tensor

from .. import manifolds
from .adapted.adapter import Adapter
from .base import Geometry
from .box import Box
from .lorentz import Lorentz
from .simplex import Simplex
from .spd import PositiveDefinite
from .sphere import Sphere
from .stereographic import Ball, Stereographic
from .stiefel import CANONICAL, EUCLIDEAN, GRASSMANN, Stiefel

_STEREOGRAPHIC = (
    geoopt.Stereographic,
    geoopt.StereographicExact,
    geoopt.PoincareBall,
    geoopt.PoincareBallExact,
    geoopt.SphereProjection,
    geoopt.SphereProjectionExact,
)


def native_geometry(adapter: Adapter, like: Tensor) -> Geometry | None:
    """The geometry for points like these, or `None` if the manifold needs the adapter.

    It is chosen by exact type, so that a subclass's overrides are honoured.
    """
    manifold = adapter.manifold
    cls = type(manifold)
    if cls in (geoopt.Sphere, geoopt.SphereExact):
        return Sphere(manifold.projector)
    if cls in (geoopt.CanonicalStiefel, geoopt.EuclideanStiefel, geoopt.EuclideanStiefelExact):
        return Stiefel(CANONICAL if cls is geoopt.CanonicalStiefel else EUCLIDEAN)
    if cls in (manifolds.Rotations, manifolds.ComplexStiefel):
        return Stiefel(EUCLIDEAN)
    if cls is manifolds.Grassmann:
        return Stiefel(GRASSMANN)
    if cls is manifolds.ComplexSphere:
        return Sphere(None)
    if cls is manifolds.Box:
        return Box(*manifold.bounds(like))
    if cls is manifolds.Simplex:
        return Simplex()
    if cls is geoopt.SymmetricPositiveDefinite:
        return PositiveDefinite()
    if cls is geoopt.Lorentz and manifold.k.numel() == 1:
        return Lorentz.with_wall(adapter.numbers[0], like)
    if cls in _STEREOGRAPHIC and manifold.k.numel() == 1:
        curvature, wall = adapter.numbers
        if curvature < 0:
            return Ball(curvature, wall, like)
        return Stereographic(curvature, math.sqrt(torch.finfo(like.dtype).max), like)
    return None
