"""Manifolds that geoopt lacks. Each is a `geoopt.Manifold`, and takes batches of points."""

from .box import Box
from .complex_sphere import ComplexSphere
from .orthonormal import ComplexStiefel, Grassmann, Rotations
from .simplex import Simplex

__all__ = ["Box", "ComplexSphere", "ComplexStiefel", "Grassmann", "Rotations", "Simplex"]
