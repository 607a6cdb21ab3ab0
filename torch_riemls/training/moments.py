"""Adam's two moments, and the direction that they give.

    m ← β₁m + (1 − β₁)g,    v ← β₂v + (1 − β₂)(|g|² + ε²),    direction = (β₁m + (1 − β₁)g)/√v

(Kingma and Ba, ICLR 2015). The blend of m with g is Nesterov's momentum. m and v are held with
their bias already corrected.
"""

import math

import torch
from torch import Tensor

from ..precision import dot
from ..space.blocks import as_real
from .holders import Holder
from .kinds import Kind


def newest_weight(beta: float, count: int) -> float:
    """With this weight for the count-th term, a running mean has no bias towards its start."""
    return (1 - beta) / (1 - beta**count)


def interval(wanted: int, longest: int) -> int:
    """Steps between two rounds of costly work. It grows by doubling, so that no turn is missed."""
    return min(longest, 2 ** max(wanted.bit_length() - 1, 0))


class Moments:
    """Those of one holder. Gradients and directions are in the basis in which they are held.

    Where v is complex, the two parts of an entry count as two numbers, as in torch's Adam.
    Otherwise they share a second moment, and the direction does not depend on the entry's phase.
    """

    def __init__(self, holder: Holder, betas: tuple[float, float], count: int) -> None:
        self.first, self.second = holder.entry("exp_avg"), holder.entry("exp_avg_sq")
        self._betas, self._count = betas, count

    def update(self, g: Tensor, squares: Tensor | None, epsilon: float) -> None:
        first_weight, second_weight = (newest_weight(beta, self._count) for beta in self._betas)
        self.first.lerp_(g, first_weight)
        v, g = as_real(self.second), self._shaped_like_second(g)
        if squares is None and g.is_complex():
            squares = g.abs().square_().div_(2)
        torch.add(second_weight * epsilon**2, v, alpha=1 - second_weight, out=v)
        if squares is None:
            v.addcmul_(g, g, value=second_weight)
        else:
            v.add_(squares, alpha=second_weight)

    def direction(self, g: Tensor, floor: Tensor | None = None) -> Tensor:
        """Uphill, as a new tensor. `floor` is added to v."""
        blend, v = g.lerp(self.first, self._betas[0]), as_real(self.second)
        self._shaped_like_second(blend).mul_(v.rsqrt() if floor is None else (v + floor).rsqrt_())
        return blend

    def _shaped_like_second(self, tensor: Tensor) -> Tensor:
        return as_real(tensor) if self.second.is_complex() else tensor


def riemannian_squared_norm(kind: Kind, frame: Tensor, g: Tensor) -> Tensor:
    """Of all the holder's gradients together. g is arranged as its geometry expects."""
    lowered = kind.move.geometry.lower(frame, g)
    if g.is_complex():
        return (g.conj() * lowered).real.sum()
    if lowered is g and not g.is_contiguous():
        g = lowered = g.permute(sorted(range(g.ndim), key=g.stride, reverse=True))  # spares a copy
    return dot(g.flatten(), lowered.flatten())


def is_in_range(squared_norm: float, dtype: torch.dtype) -> bool:
    """Whether a sum of squares can be trusted to have neither under- nor overflowed."""
    return torch.finfo(dtype).tiny ** 0.8 < squared_norm < math.inf
