"""Constraints on a module's weights."""

from .constraining import constrain, constrain_spectrum
from .finishing import project, unconstrain

__all__ = ["constrain", "constrain_spectrum", "project", "unconstrain"]
