"""The part of `BlockScaling` that acts within a Stiefel matrix x.

A tangent vector is xΩ + K, with Ω skew and xᵀK = 0. The operator maps it to x(W∘Ω) + KM. So each
rotation of two columns has its own scale in W, and M mixes the columns of the part that leaves
their span.
"""

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from ...geometry.base import cast, identity_like, minus_product
from ...geometry.linalg import eigh

# This fraction of the mean square is added to each second moment, which bounds the scales.
_FLOOR = 1e-3
# A single rotation's estimate is very noisy, so its logarithm is shrunk by this much towards what
# its two columns suggest.
_SHRINKAGE = 0.6
# With this many rows for each column, the pairs show how the columns interact. With fewer, M is
# diagonal.
_TALL = 4


def apply(x: Tensor, v: Tensor, w: Tensor, m: Tensor) -> Tensor:
    """x(W∘xᵀv) + (v − xxᵀv)M. A diagonal M is held as one row."""
    x = cast(x, v.dtype)
    mix = torch.mul if m.shape[-2] == 1 else torch.matmul
    inside, mixed = x.mT @ v, mix(v, m)
    return minus_product(mixed, x, mix(inside, m).addcmul_(inside, w, value=-1), out=mixed)


def root(w: Tensor, m: Tensor) -> list[Tensor]:
    """W and M of the operator's square root."""
    if m.shape[-2] == 1:
        return [w.sqrt(), m.sqrt()]
    values, axes = eigh(m)
    return [w.sqrt(), axes * values.abs().sqrt().unsqueeze(-2) @ axes.mT]


class Moments:
    """The sums over s and over y, at the point x, from which W and M are fitted."""

    def __init__(self, x: Tensor) -> None:
        self._x = x
        self._is_tall = x.shape[-2] >= _TALL * x.shape[-1]
        self._sums: list[Tensor] = []

    def add(self, batch: Tensor) -> None:
        """Takes pairs in the shape (2, pairs, *x.shape)."""
        x = self._x = cast(self._x, batch.dtype)
        if not self._sums:
            p = x.shape[-1]
            self._sums = [
                x.new_zeros(2, *x.shape[:-2], n, p) for n in (p, p if self._is_tall else 1)
            ]
        # Large pairs come singly. Taking s and y in turn then halves the temporaries.
        halves = (each.split(min(batch.shape[1], 2)) for each in (batch, *self._sums))
        for parts in zip(*halves, strict=True):
            _add_moments(x, *parts)

    def fit(self) -> list[Tensor]:
        """W and M, up to a common factor. It overwrites the sums."""
        x, is_tall, (within, beyond) = self._x, self._is_tall, self._sums
        n, p = x.shape[-2:]
        squares = beyond.diagonal(0, -2, -1) if is_tall else beyond.squeeze(-2)
        total = within.sum((-2, -1)) + squares.sum(-1)
        mean = (total / (n * p)).clamp_min(torch.finfo(x.dtype).tiny)[..., None, None]
        beyond /= mean * max(n - p, 1)

        if is_tall:
            m = _matrix_root_ratio(*beyond + _FLOOR * identity_like(beyond))
            scales = m.diagonal(0, -2, -1).unsqueeze(-2)
        else:
            m = scales = _root_ratio(*beyond)
        # Unless the pairs say otherwise, a rotation has the mean of its two columns' curvatures.
        expected = 2 / (1 / scales + 1 / scales.mT)
        deviation = (_root_ratio(*within.div_(mean)) / expected).log_()
        w = softshrink(deviation, _SHRINKAGE).exp_().mul_(expected)
        w.diagonal(0, -2, -1).copy_(scales.amin(-1))  # no tangent vector has these entries
        return [w, m]


def sum_over_pairs(batch: Tensor) -> Tensor:
    return batch.sum(1) if batch.shape[1] > 1 else batch[:, 0]


def _add_moments(x: Tensor, v: Tensor, within: Tensor, beyond: Tensor) -> None:
    """Add Ω∘Ω to `within`, and KᵀK or its diagonal to `beyond`."""
    inside = x.mT @ v
    within.add_(sum_over_pairs((inside - inside.mT).square_()), alpha=1 / 4)
    outside = (x @ inside).sub_(v)
    is_diagonal = beyond.shape[-2] == 1
    beyond += sum_over_pairs(
        outside.square_().sum(-2, True) if is_diagonal else outside.mT @ outside
    )


def _root_ratio(ss: Tensor, yy: Tensor) -> Tensor:
    return ((ss + _FLOOR) / (yy + _FLOOR)).sqrt_()


def _matrix_root_ratio(ss: Tensor, yy: Tensor) -> Tensor:
    """The M with M·yy·M = ss. With yy = LLᵀ, it is L⁻ᵀ·(Lᵀ·ss·L)^½·L⁻¹."""
    factor = torch.linalg.cholesky_ex(yy).L
    values, axes = eigh(factor.mT @ ss @ factor)
    values = values.maximum(values[..., -1:] * torch.finfo(values.dtype).eps)
    half = torch.linalg.solve_triangular(factor.mT, axes * values.unsqueeze(-2) ** 0.25, upper=True)
    return half @ half.mT
