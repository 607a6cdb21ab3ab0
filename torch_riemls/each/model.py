"""Each member's own L-BFGS model of the inverse Hessian."""

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from ..geometry.base import row_dot
from .history import LatestPairs, Pair, RecentPairs
from .space import BatchSpace, normalized

# By default a member with at most this many unknowns keeps up to 100 pairs, and a larger one this
# many, which take the same memory. The number of members has no say, or their results would depend
# on it.
_DEFAULT_SIZE = 32

# In the scale of each parameter, a pair counts this much less than the next.
_FADING = 0.8
# A parameter that barely moves keeps the common scale: this share of the overall mean square is
# added to its own.
_FLOOR = 1e-3
# Few pairs give a noisy estimate, so the logarithm of each scale is shrunk towards 0 by this much.
_SHRINKAGE = 0.3


class Model:
    """Learns from curvature pairs (s, y), and proposes the direction −Hg.

    H₀ has one scale for each parameter, as in `minimize`: ‖s‖/‖y‖ within that parameter, over
    the recent pairs. A common factor then makes ⟨y,H₀y⟩ = ⟨s,y⟩ for the newest pair.

    Attributes:
        pairs: How many each member has learnt since it last forgot them.
    """

    def __init__(self, space: BatchSpace, history_size: int | None) -> None:
        self._space = space
        self._history: RecentPairs | LatestPairs
        if history_size is None and space.size <= _DEFAULT_SIZE:
            self._history = RecentPairs(space)
        else:
            self._history = LatestPairs(space, history_size or _DEFAULT_SIZE)
        self.pairs = space.full(0)
        self._initial = space.full(1.0)
        self._units: Tensor | None = None  # √D, once a member has been rescaled
        self._squares = self._initial.new_zeros(2, space.count, len(space.parts))  # of s and y

    def learn(self, which: Tensor, s: Tensor, y: Tensor) -> None:
        """Add a pair for each of these members, unless its curvature is not clearly positive."""
        if self._units is not None:
            s, y = s / self._units, y * self._units
        (s, s_norm), (y, y_norm) = normalized(s), normalized(y)
        pair = Pair(s, y, s_norm / y_norm, row_dot(s, y))
        which = which & (pair.cosine > self._space.eps) & pair.ratio.isfinite()
        self._history.add(which, pair, self.pairs)
        initial = pair.ratio * pair.cosine
        if len(self._space.parts) > 1:
            scales = self._fit_scales(which, pair)
            initial = scales.mul_(initial / row_dot(y, scales * y))
        self._initial = torch.where(which, initial, self._initial)
        self.pairs = self.pairs + which

    def forget(self, which: Tensor) -> None:
        self.pairs = self.pairs.masked_fill(which, 0)

    def rescale(self, which: Tensor, units: Tensor) -> None:
        """Start these members again, with the preconditioner D = units² in front of H₀."""
        self._units = units.where(which, 1.0 if self._units is None else self._units)
        self.forget(which)

    def direction(self, gradient: Tensor) -> Tensor:
        """−Hg, or −Dg for a member with no pairs."""
        if self._units is not None:
            gradient = gradient * self._units
        product = self._history.apply(gradient, self._initial, self.pairs)
        product = torch.where(self.pairs > 0, product, gradient).neg_()
        return product if self._units is None else product.mul_(self._units)

    def _fit_scales(self, which: Tensor, pair: Pair) -> Tensor:
        """For each entry, its parameter's scale."""
        sizes = self._space.sizes
        pieces = torch.stack([pair.s, pair.y]).square_().split_with_sizes(sizes, -1)
        newest = torch.stack([piece.mean(-1) for piece in pieces], -1)
        squares = newest.addcmul_(self._squares, self.pairs > 0, value=_FADING)
        self._squares = torch.where(which, squares, self._squares)
        s, y = (self._squares + _FLOOR * self._squares.mean(-1, keepdim=True)).log_()
        logs = (s - y) / 2
        scales = softshrink(logs - logs.mean(-1, keepdim=True), _SHRINKAGE).exp_().split(1, -1)
        return torch.cat([each.expand(-1, n) for each, n in zip(scales, sizes, strict=True)], -1)
