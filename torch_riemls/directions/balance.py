"""An initial operator for L-BFGS that evens out the curvature between parts of the problem."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..geometry.base import identity_like
from ..geometry.pools import Pools

PAIRS = 8
"""How many pairs the operator is taken from, and how many it is kept for."""
_FLOOR = 1e-3  # of the mean square: a part that barely moves keeps the common scale
_DOUBT = 0.3  # logarithms of scales shrink by this much, since few pairs give a noisy estimate


def is_due(pairs_seen: int) -> bool:
    return pairs_seen in (2, 4) or pairs_seen % PAIRS == 0


class Balance:
    """The operator D that makes ‖D^−½·s − D^½·y‖ least over the recent pairs, among those with

    - one scale for each pool of coordinates, which comes out as ‖s‖/‖y‖ within the pool;
    - for each tall Stiefel matrix, a p×p matrix M that mixes its columns: M·yᵀy·M = sᵀs.

    A scale for each single entry is too noisy to pay on most problems. A bias beside a weight, or
    the eigenvectors within a subspace, often differ in curvature by orders of magnitude.
    """

    def __init__(self, pools: Pools) -> None:
        self._pools = pools
        self._scales: Tensor | None = None
        self._mixers: list[Tensor] = []
        self._norm: Tensor | None = None

    def refresh(self, pairs: Sequence[Tensor]) -> None:
        """Each pair is its unit s and y, stacked."""
        pools = self._pools
        if pools.count > 1:
            self._scales = _scales(pools, pairs)
        by_block = zip(*map(pools.tall_matrices, pairs), strict=True)
        self._mixers = [_mixer(matrices) for matrices in by_block]

    def normalize(self, y: Tensor) -> None:
        """Make ⟨y,Dy⟩ = 1 for the newest unit y, so that γ = ⟨s,y⟩/⟨y,y⟩ stays the right factor."""
        if self._scales is not None or self._mixers:
            self._norm = torch.dot(y, self._unnormalized(y))

    def apply(self, v: Tensor) -> Tensor:
        return v if self._norm is None else self._unnormalized(v).div_(self._norm)

    def _unnormalized(self, v: Tensor) -> Tensor:
        if self._scales is None:  # then one tall matrix is all there is
            return (self._pools.tall_matrices(v)[0] @ self._mixers[0]).flatten()
        v = v * self._scales
        for matrix, mixer in zip(self._pools.tall_matrices(v), self._mixers, strict=True):
            matrix.copy_(matrix @ mixer)
        return v

    def state(self) -> dict[str, Any]:
        return {"scales": self._scales, "mixers": self._mixers, "norm": self._norm}

    def restore(self, state: dict[str, Any]) -> None:
        self._scales, self._mixers, self._norm = state["scales"], state["mixers"], state["norm"]


def _scales(pools: Pools, pairs: Sequence[Tensor]) -> Tensor:
    squares = pairs[0].square()
    for pair in pairs[1:]:
        squares.addcmul_(pair, pair)
    means = torch.stack([pools.means(row) for row in squares]).double()
    s, y = (means + _FLOOR * (means @ pools.shares)[:, None]).log()
    logs = (s - y) / 2
    logs = torch.nn.functional.softshrink(logs - logs @ pools.shares, _DOUBT)
    return pools.spread(logs.exp().to(squares.dtype))


def _mixer(pairs: Sequence[Tensor]) -> Tensor:
    """With yᵀy = LLᵀ, M = L⁻ᵀ·(Lᵀ·sᵀs·L)^½·L⁻¹. The pool's scale carries the two traces."""
    grams = torch.stack([pair.mT @ pair for pair in pairs]).sum(0).double()
    sizes = grams.diagonal(0, -2, -1).mean(-1).clamp_min(torch.finfo(torch.float64).tiny)
    identity = identity_like(grams)
    ss, yy = grams / sizes[..., None, None] + _FLOOR * identity
    factor = torch.linalg.cholesky_ex(yy).L
    values, axes = torch.linalg.eigh(factor.mT @ ss @ factor)
    half = torch.linalg.solve_triangular(factor.mT, axes * values.unsqueeze(-2) ** 0.25, upper=True)
    return (half @ half.mT).to(pairs[0].dtype)
