"""The units of each entry, from its size |xᵢ| and from its *scale* Dᵢ = √|Hᵢᵢ|.

D is the diagonal scaling of Moré's trust region (1978). The *scaled size* Dᵢ·|xᵢ| has the units of
the loss's root, so it compares entries whose own units differ.

All vectors here are constant on each point of a curved manifold, whose size counts as 1. So a
product with one keeps a tangent vector tangent.
"""

import math

import torch
from torch import Tensor

from ..geometry.base import safe_row_norm
from ..space.face import Face

# An entry near zero may move as if its scaled size were this fraction of the largest.
_LEAST_SCALED_SIZE = 1e-2
# Until the scale is known, an entry's size counts as at least this fraction of the largest.
_LEAST_SIZE = 1e-3
# The diagonal is not trusted beside an entry that is this many times larger than it could be in a
# positive definite matrix.
_STRONG_COUPLING = 10


def sizes(face: Face) -> Tensor:
    return face.here.point.x.abs().where(face.space.is_plain, 1)


def diagonal_of(matrix: Tensor) -> Tensor:
    """D², which is |Hᵢᵢ|, but raised where that hides a coupling |Hᵢⱼ| ≫ √|HᵢᵢHⱼⱼ|.

    Beside the saddle of a product u·v the diagonal vanishes, though neither factor is free to move
    far. The smaller of the two diagonal entries is raised first, which keeps them in balance.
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
    """The scale without zeros. An entry with no curvature takes the largest, which is cautious."""
    largest = scale.amax()
    return scale.where(scale > 0, largest.where(largest > 0, 1))


def relative_widths(face: Face, scale: Tensor, floor: float = 0.0) -> Tensor:
    """A typical long move for each entry: its own size, or what its scale allows near zero.

    An entry of exactly zero says nothing of its size, so its own Newton step stands in. The largest
    scaled size counts as at least `floor`.
    """
    scale, size = positive(scale), sizes(face)
    newton = face.lengths(face.here.gradient) / scale / scale
    largest = (size.maximum(newton) * scale).amax().clamp_min(floor)
    least = _LEAST_SCALED_SIZE * largest.where(largest > 0, 1) / scale
    return size.where(size > 0, newton).maximum(least).where(face.space.is_plain, 1)


def balanced_widths(face: Face, scale: Tensor) -> Tensor:
    """Widths in proportion to 1/D, as Jacobi's preconditioner has, about as long as the point."""
    scale, weights = positive(scale), point_weights(face)
    size = safe_row_norm(weights * sizes(face) * scale)
    slope = safe_row_norm(weights * face.lengths(face.here.gradient) / scale)
    length = size.maximum(slope)
    return length.where(length > 0, 1) / scale


def point_weights(face: Face) -> Tensor:
    """The weights with which each point counts once in a norm."""
    return face.sum_by_point(torch.ones_like(face.here.point.x)).rsqrt()


class Spacing:
    """The step of a finite difference, which balances truncation against rounding.

    Attributes:
        reach: For each entry, the distance over which the curvature may change. It is at most the
            entry's width, and at most the distance at which the loss changes by `loss_scale`.
        rounding: Each entry's rounding error, as a fraction of its reach.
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

    def divisor(self, lengths: Tensor, is_central: bool) -> Tensor:
        """What a vector with these lengths is divided by, to give the step of a difference."""
        rounding = self.rounding.where(lengths > 0, self._eps).amax()
        return (lengths / self.reach).amax() / rounding ** (1 / 3 if is_central else 1 / 2)
