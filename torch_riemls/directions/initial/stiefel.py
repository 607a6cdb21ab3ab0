"""The part of `BlockScaling` that acts within a Stiefel matrix x.

A tangent vector is xΩ + N, with Ω skew and xᵀN = 0. The operator maps it to x(W∘Ω) + NC. So each
rotation of two columns has its own scale in W, and C mixes the columns of the part that leaves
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
# With this many rows for each column, the pairs show how the columns interact. With fewer, C is
# diagonal. A dominant subspace of a tall matrix would then need nearly three times the evaluations.
_TALL = 4


def apply(x: Tensor, v: Tensor, w: Tensor, c: Tensor) -> Tensor:
    """x(W∘xᵀv) + (v − xxᵀv)C. A diagonal C is held as one row."""
    x = cast(x, v.dtype)
    mix = torch.mul if c.shape[-2] == 1 else torch.matmul
    inside, mixed = x.mT @ v, mix(v, c)
    return minus_product(mixed, x, mix(inside, c).addcmul_(inside, w, value=-1), out=mixed)


def root(w: Tensor, c: Tensor) -> list[Tensor]:
    """W and C of the operator's square root."""
    if c.shape[-2] == 1:
        return [w.sqrt(), c.sqrt()]
    values, axes = eigh(c)
    return [w.sqrt(), axes * values.abs().sqrt().unsqueeze(-2) @ axes.mT]


class Moments:
    """The sums over s and over y, at the point x, from which W and C are fitted."""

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
        """W and C, up to a common factor. It overwrites the sums."""
        x, is_tall, (within, beyond) = self._x, self._is_tall, self._sums
        n, p = x.shape[-2:]
        squares = beyond.diagonal(0, -2, -1) if is_tall else beyond.squeeze(-2)
        total = within.sum((-2, -1)) + squares.sum(-1)
        mean = (total / (n * p)).clamp_min(torch.finfo(x.dtype).tiny)[..., None, None]
        beyond /= mean * max(n - p, 1)

        if is_tall:
            c = _matrix_root_ratio(*beyond + _FLOOR * identity_like(beyond))
            scales = c.diagonal(0, -2, -1).unsqueeze(-2)
        else:
            c = scales = _root_ratio(*beyond)
        # Unless the pairs say otherwise, a rotation has the mean of its two columns' curvatures.
        expected = 2 / (1 / scales + 1 / scales.mT)
        deviation = (_root_ratio(*within.div_(mean)) / expected).log_()
        w = softshrink(deviation, _SHRINKAGE).exp_().mul_(expected)
        w.diagonal(0, -2, -1).copy_(scales.amin(-1))  # no tangent vector has these entries
        return [w, c]


def sum_over_pairs(batch: Tensor) -> Tensor:
    return batch.sum(1) if batch.shape[1] > 1 else batch[:, 0]


def _add_moments(x: Tensor, v: Tensor, within: Tensor, beyond: Tensor) -> None:
    """Add Ω∘Ω to `within`, and NᵀN or its diagonal to `beyond`."""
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
    """The C with C·yy·C = ss. With yy = LLᵀ, it is L⁻ᵀ·(Lᵀ·ss·L)^½·L⁻¹."""
    factor = torch.linalg.cholesky_ex(yy).L
    values, axes = eigh(factor.mT @ ss @ factor)
    values = values.maximum(values[..., -1:] * torch.finfo(values.dtype).eps)
    half = torch.linalg.solve_triangular(factor.mT, axes * values.unsqueeze(-2) ** 0.25, upper=True)
    return half @ half.mT
