"""Manifolds that geoopt lacks. Each is a `geoopt.Manifold`, and takes batches of points."""

from .complex_sphere import ComplexSphere
from .orthonormal import ComplexStiefel, Grassmann, Rotations

__all__ = ["ComplexSphere", "ComplexStiefel", "Grassmann", "Rotations"]
