"""A solver as a layer: the gradient of a minimizer, by the implicit function theorem."""

from .solution import implicit

__all__ = ["implicit"]
