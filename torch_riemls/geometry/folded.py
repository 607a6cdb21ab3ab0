"""Models that were pickled with release 0.1 look for `Folded` here."""

from ..manifolds.folded import Folded as Folded
