"""The units of each entry, from its size and from its *scale* D = √|Hᵢᵢ|.

All vectors here are constant on each point of a curved manifold, whose size counts as 1. So a
product with one keeps a tangent vector tangent.
"""

import math

import torch
from torch import Tensor

from ..geometry.base import safe_row_norm
from ..space.face import Face

# An entry near zero may change the loss by as much as this share of the most influential one would.
_LEAST_INFLUENCE = 1e-2
# Until the scale is known, an entry counts as at least this share of the largest.
_LEAST_SIZE = 1e-3
# A coupling this many times stronger than a definite matrix allows discredits the diagonal.
_STRONG_COUPLING = 10


def _is_plain(face: Face) -> Tensor:
    return face.space.plain_part(torch.ones_like(face.here.point.x)).bool()


def sizes(face: Face) -> Tensor:
    return face.here.point.x.abs().where(_is_plain(face), 1)


def diagonal_of(matrix: Tensor) -> Tensor:
    """The squared scale: |Hᵢᵢ|, raised where that hides a strong coupling |Hᵢⱼ| ≫ √|HᵢᵢHⱼⱼ|.

    Beside the saddle of a product u·v the diagonal vanishes, though neither factor is free to move
    far. The softer of the two is raised first, which keeps them in balance.
    """
    entries = matrix.abs()
    diagonal = entries.diagonal()
    if not len(diagonal):
        return diagonal
    roots = diagonal.sqrt()
    is_strong = entries > _STRONG_COUPLING * roots.outer(roots)
    needed = entries * (entries / entries.maximum(diagonal))
    return diagonal.maximum(needed.where(is_strong, 0).amax(1))


def positive(scale: Tensor) -> Tensor:
    """An entry in which the loss is straight takes the largest scale, as the cautious guess."""
    largest = scale.amax()
    return scale.where(scale > 0, largest.where(largest > 0, 1))


def relative_widths(face: Face, scale: Tensor, least_influence: float = 0.0) -> Tensor:
    """A long move for each entry: its own size, or what its scale allows if it is near zero.

    An entry of exactly zero says nothing of its size, so its own Newton step stands in.
    """
    scale, size = positive(scale), sizes(face)
    newton = face.lengths(face.here.gradient) / scale / scale
    influence = (size.maximum(newton) * scale).amax().clamp_min(least_influence)
    least = _LEAST_INFLUENCE * influence.where(influence > 0, 1) / scale
    return size.where(size > 0, newton).maximum(least).where(_is_plain(face), 1)


def balanced_widths(face: Face, scale: Tensor) -> Tensor:
    """Widths in proportion to 1/D, which precondition. A step of norm 1 is as long as the point."""
    scale, shares = positive(scale), point_shares(face)
    size = safe_row_norm(shares * sizes(face) * scale)
    slope = safe_row_norm(shares * face.lengths(face.here.gradient) / scale)
    influence = size.maximum(slope)
    return influence.where(influence > 0, 1) / scale


def point_shares(face: Face) -> Tensor:
    """The weights with which each point counts once in a norm."""
    return face.sum_by_point(torch.ones_like(face.here.point.x)).rsqrt()


class Spacing:
    """How far a difference of gradients may move each entry.

    The loss keeps its shape over a *reach* of at most the entry's width, and at most the distance
    at which it changes by `loss_scale`. The step balances that against the entry's `rounding`,
    which is given as a share of the reach.
    """

    def __init__(self, face: Face, scale: Tensor, loss_scale: float) -> None:
        size, self._eps = sizes(face), face.space.eps
        self.reach = size.maximum(_LEAST_SIZE * size.amax()).where(size > 0, 1)
        if scale.any():
            # If all entries are near zero, the loss's scale is the only one there is.
            widths = relative_widths(face, scale, math.sqrt(loss_scale))
            natural = (loss_scale or math.inf) ** 0.5 / positive(scale)
            self.reach = natural.clamp(self._eps ** (2 / 3) * widths, widths)
        self.rounding = self._eps * (size / self.reach).clamp_min(1)

    def speed(self, lengths: Tensor, is_central: bool) -> Tensor:
        """A direction with these lengths is divided by this. Its coarsest entry sets the step."""
        rounding = self.rounding.where(lengths > 0, self._eps).amax()
        return (lengths / self.reach).amax() / rounding ** (1 / 3 if is_central else 1 / 2)
