"""Checks of a gradient and of a manifold, for when a search fails."""

from .gradient import GradientCheck, check_gradient
from .manifold import ManifoldFindings, check_manifold

__all__ = ["GradientCheck", "ManifoldFindings", "check_gradient", "check_manifold"]
