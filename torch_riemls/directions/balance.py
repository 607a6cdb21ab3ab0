"""An initial operator for L-BFGS that evens out the curvature between parts of the problem."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from ..geometry.base import cast, identity_like, minus_product
from ..geometry.pools import Pools
from ..geometry.space import Point

PAIRS = 8
"""How many pairs the operator is taken from, and how many it is kept for."""
_FLOOR = 1e-3  # of the mean square: a part that barely moves keeps the common scale
# Logarithms of scales shrink by this much, since few pairs give a noisy estimate.
_POOL_DOUBT, _ENTRY_DOUBT = 0.3, 0.6
_TALL = 4  # rows for each column, from which the pairs show how the columns interact


def is_due(pairs_seen: int) -> bool:
    return pairs_seen in (2, 4) or pairs_seen % PAIRS == 0


class Balance:
    """The operator D that makes ‖D^−½·s − D^½·y‖ least over the recent pairs, among those with

    - one scale for each pool of coordinates, which comes out as ‖s‖/‖y‖ within the pool;
    - at a Stiefel matrix x, the form xΩ + K ↦ x(W∘Ω) + KM, where xᵀK = 0. Each rotation of two
      columns has a scale in W, and M mixes the columns of the part that leaves their span.

    A scale for each single entry is too noisy to pay on most problems. But a bias beside a weight,
    or the rotations within a subspace, often differ in curvature by orders of magnitude.
    """

    def __init__(self, pools: Pools) -> None:
        self._pools = pools
        self._scales: Tensor | None = None
        self._columns: list[list[Tensor]] = []  # W and M, for each Stiefel block
        self._norm: Tensor | None = None

    def refresh(self, point: Point, pairs: Sequence[Tensor]) -> None:
        """Takes batches of unit pairs, each of the shape (2, pairs, size)."""
        pools = self._pools
        if pools.count > 1:
            self._scales = _scales(pools, pairs)
        by_block = zip(pools.stiefel_points(point), *map(pools.stiefel_parts, pairs), strict=True)
        self._columns = [_fit_columns(x.to(parts[0].dtype), parts) for x, *parts in by_block]

    def normalize(self, point: Point, y: Tensor) -> None:
        """Make ⟨y,Dy⟩ = 1 for the newest unit y, so that γ = ⟨s,y⟩/⟨y,y⟩ stays the right factor."""
        if self._scales is not None or self._columns:
            self._norm = torch.dot(y, self._unnormalized(point, y))

    def apply(self, point: Point, v: Tensor) -> Tensor:
        return v if self._norm is None else self._unnormalized(point, v).div_(self._norm)

    def _unnormalized(self, point: Point, v: Tensor) -> Tensor:
        if self._scales is None:  # then one Stiefel matrix is all there is
            (x,) = self._pools.stiefel_points(point)
            return _apply_columns(x, v.view_as(x), *self._columns[0]).flatten()
        scales = self._scales
        v = v * scales if scales.ndim == 1 else (v.view_as(scales) * scales).flatten()
        if self._columns:
            points, parts = self._pools.stiefel_points(point), self._pools.stiefel_parts(v)
            for x, part, fit in zip(points, parts, self._columns, strict=True):
                part.copy_(_apply_columns(x, part, *fit))
        return v

    def state(self) -> dict[str, Any]:
        scales = None if self._scales is None else self._scales.flatten()
        return {"scales": scales, "columns": self._columns, "norm": self._norm}

    def restore(self, state: dict[str, Any]) -> None:
        self._scales, self._columns, self._norm = state["scales"], state["columns"], state["norm"]


def _scales(pools: Pools, pairs: Sequence[Tensor]) -> Tensor:
    means = torch.stack([pools.means(row) for row in _sum_of_squares(pairs)]).double()
    s, y = (means + _FLOOR * (means @ pools.shares)[:, None]).log()
    logs = (s - y) / 2
    logs = softshrink(logs - logs @ pools.shares, _POOL_DOUBT)
    return pools.spread(logs.exp().to(pairs[0].dtype))


def _sum_of_squares(tensors: Sequence[Tensor]) -> Tensor:
    total = tensors[0].square()
    for tensor in tensors[1:]:
        total.addcmul_(tensor, tensor)
    return _total(total)


def _total(batch: Tensor) -> Tensor:
    return batch.sum(1) if batch.shape[1] > 1 else batch[:, 0]


def _apply_columns(x: Tensor, v: Tensor, spins: Tensor, mixer: Tensor) -> Tensor:
    """x(W∘xᵀv) + (v − xxᵀv)M. A diagonal M is held as one row."""
    x = cast(x, v.dtype)
    mix = torch.mul if mixer.shape[-2] == 1 else torch.matmul
    inside, mixed = x.mT @ v, mix(v, mixer)
    return minus_product(mixed, x, mix(inside, mixer).addcmul_(inside, spins, value=-1), out=mixed)


def _fit_columns(x: Tensor, pairs: Sequence[Tensor]) -> list[Tensor]:
    """W and M. The pool's scale carries the ratio of the mean squares of s and y."""
    n, p = x.shape[-2:]
    is_tall = n >= _TALL * p
    within = x.new_zeros(2, *x.shape[:-2], p, p)
    beyond = x.new_zeros(2, *x.shape[:-2], p if is_tall else 1, p)
    for pair in pairs:
        # Large pairs come singly. Taking s and y in turn then halves the temporaries.
        halves = (each.split(min(pair.shape[1], 2)) for each in (pair, within, beyond))
        for parts in zip(*halves, strict=True):
            _add_moments(x, *parts)
    squares = beyond.diagonal(0, -2, -1) if is_tall else beyond.squeeze(-2)
    total = within.sum((-2, -1)) + squares.sum(-1)
    mean = (total / (n * p)).clamp_min(torch.finfo(x.dtype).tiny)[..., None, None]
    beyond /= mean * max(n - p, 1)

    if is_tall:
        mixer = _matrix_root_ratio(*beyond.double() + _FLOOR * identity_like(beyond)).to(x.dtype)
        scales = mixer.diagonal(0, -2, -1).unsqueeze(-2)
    else:
        mixer = scales = _root_ratio(*beyond)
    # Unless the pairs say otherwise, a rotation has the mean of its two columns' curvatures.
    expected = 2 / (1 / scales + 1 / scales.mT)
    surprise = (_root_ratio(*within.div_(mean)) / expected).log_()
    spins = softshrink(surprise, _ENTRY_DOUBT).exp_().mul_(expected)
    spins.diagonal(0, -2, -1).copy_(scales.amin(-1))  # no tangent vector has these entries
    return [spins, mixer]


def _add_moments(x: Tensor, v: Tensor, within: Tensor, beyond: Tensor) -> None:
    """Add Ω∘Ω, and KᵀK or its diagonal."""
    inside = x.mT @ v
    within.add_(_total((inside - inside.mT).square_()), alpha=1 / 4)
    outside = (x @ inside).sub_(v)
    is_diagonal = beyond.shape[-2] == 1
    beyond += _total(outside.square_().sum(-2, True) if is_diagonal else outside.mT @ outside)


def _root_ratio(ss: Tensor, yy: Tensor) -> Tensor:
    return ((ss + _FLOOR) / (yy + _FLOOR)).sqrt_()


def _matrix_root_ratio(ss: Tensor, yy: Tensor) -> Tensor:
    """The M with M·yy·M = ss. With yy = LLᵀ, it is L⁻ᵀ·(Lᵀ·ss·L)^½·L⁻¹."""
    factor = torch.linalg.cholesky_ex(yy).L
    values, axes = torch.linalg.eigh(factor.mT @ ss @ factor)
    half = torch.linalg.solve_triangular(factor.mT, axes * values.unsqueeze(-2) ** 0.25, upper=True)
    return half @ half.mT
